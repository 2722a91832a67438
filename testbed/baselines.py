"""What the market is compared with: the same site with no market, and with each home planning alone."""

from collections.abc import Mapping

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gridpact.arrays import Complexes, Floats
from gridpact.devices.readings import Command
from gridpact.errors import InputError, SolverError
from gridpact.market.settlement import Prices
from gridpact.member.machine import Member
from gridpact.planning.forecast import Forecaster, Foresight
from gridpact.planning.price_outlook import outlooks
from gridpact.protocol.machine import Now, Tick
from gridpact.protocol.messages import Open
from gridpact.protocol.wire import LocalMessage
from gridpact.site import PCC
from gridpact.units import iso
from testbed.house import House
from testbed.lockstep import simulated_home
from testbed.run_folder import SlotPhysics
from testbed.scenario import Scenario
from testbed.world import Commands, World


def unsteered_va(scenario: Scenario) -> Complexes:
    """The homes' powers with no market: by tick, home and phase."""
    world, ticks_va = World(scenario), []
    for now, power_w in scenario.ticks():
        ticks = world.sense(now, power_w, {})
        if scenario.start <= now < scenario.end:
            ticks_va.append(world.by_phase_va(ticks))
        world.advance(now, power_w, {})
    return np.array(ticks_va)


class SideBySide:
    """The site under the market, and beside it the same site under plain self-consumption."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.market, self._baseline = World(scenario), World(scenario)
        self.foresights = {name: Foresight() for name in scenario.site.customer if scenario.foresight}
        self._alone = HomesAlone(scenario, self.foresights) if scenario.site.control.plans else None
        # Other homes do alone what they do with no market. Flexible loads can stampede, so then the grid is measured.
        site = scenario.site
        able = site.planners | (site.controlled if site.control.curtail and site.control.plans else frozenset())
        self._world_alone = World(scenario, None if any(site.customer[name].flexible for name in able) else able)

    def sense(self, time: float, power_w: Floats, commands: Commands) -> dict[str, Tick]:
        """What the market's nodes read."""
        return self.market.with_voltages(self.market.sense(time, power_w, commands))

    def look_ahead(self, time: float) -> None:
        """Under `--foresight`, show each home its future from this tick on."""
        if self.foresights:
            futures_w = self._scenario.future_w(time).tolist()
            for foresight, future_w in zip(self.foresights.values(), futures_w, strict=True):
                foresight.time, foresight.future_w = time, future_w

    def advance(self, time: float, power_w: Floats, commands: Commands) -> SlotPhysics | None:
        """Let one tick pass, and return the slot that it completes, if it does."""
        site, timing = self._scenario.site, self._scenario.site.timing
        self.market.advance(time, power_w, commands)
        self._baseline.advance(time, power_w, {})
        if alone := self._alone:
            alone.tick(time, self._world_alone.sense(time, power_w, alone.commands))
            self._world_alone.advance(time, power_w, alone.commands)
        if (time + timing.tick_seconds) % timing.slot_s:
            return None

        slot = timing.slot_of(time)
        try:
            market, baseline = self.market.measure(), self._baseline.measure()
            grid_alone = self._world_alone.measure() if self._world_alone.is_whole else None
        except SolverError as error:
            raise InputError(
                f"site {site.id} at {iso(slot)}: {error}; check the lines and the profiles' units"
            ) from None
        prices = site.prices(slot, self._scenario.price_files)
        baseline_bills = {name: house.bill(prices.get(name)) for name, house in self._baseline.houses.items()}
        alone_bills = {
            name: house.bill(self._alone_prices(house, prices.get(name)))
            for name, house in self._world_alone.houses.items()
        }
        physics = SlotPhysics(
            slot=slot,
            market=market,
            baseline=baseline,
            alone=grid_alone,
            baseline_bills={name: baseline_bills[name] for name in prices},
            alone_bills=alone_bills if self._alone else None,
            battery_credits=self._battery_credits(self.market.houses, prices),
            alone_credits=self._battery_credits(self._world_alone.houses, prices) if self._alone else None,
        )
        return physics if slot in self._scenario.slots else None

    def _alone_prices(self, house: House, prices: Prices | None) -> Prices | None:
        """A home that may shed its PV never pays to export."""
        if prices and self._scenario.site.control.curtail and house.customer.is_controlled:
            return Prices(prices.retail_micro, max(prices.feed_in_micro, 0))
        return prices

    def _battery_credits(self, houses: Mapping[str, House], prices: Mapping[str, Prices]) -> dict[str, int]:
        return {
            name: round(house.worth(prices[name]) - self._baseline.houses[name].worth(prices[name]))
            for name, house in houses.items()
            if (house.customer.battery or house.appliances) and name in prices
        }


class HomesAlone:
    def __init__(self, scenario: Scenario, forecasters: Mapping[str, Forecaster]) -> None:
        site, key = scenario.site, Ed25519PrivateKey.generate()
        self._scenario = scenario
        self.nodes: dict[str, Member] = {
            name: simulated_home(site, name, key, forecasters.get(name)) for name in sorted(site.planners)
        }
        self.commands: dict[str, Command | None] = {}

    def tick(self, time: float, ticks: Mapping[str, Tick]) -> None:
        site, files, now = self._scenario.site, self._scenario.price_files, Now(time, time)
        for name, node in self.nodes.items():
            self.commands[name] = node.handle(ticks[name], now).commands[-1]

        coming = site.timing.slot_of(time) + site.timing.slot_s
        if time + site.timing.lead_s == coming:
            prices = {name: own for name, own in site.prices(coming, files).items() if name in self.nodes}
            for name, outlook in outlooks(site, files, coming, time, prices).items():
                opening = Open(slot=coming, prices=prices[name], outlook=outlook)
                self.nodes[name].handle(LocalMessage(PCC, name, opening, b""), now)
