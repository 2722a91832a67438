"""The simulated physical site: homes with their devices and meters on an AC grid."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np

from gridpact.arrays import Complexes, Floats
from gridpact.customer import Customer
from gridpact.devices.readings import Command, InverterReading, LoadReading, MeterReading
from gridpact.errors import InputError, SolverError
from gridpact.market.settlement import Prices
from gridpact.planning.forecast import Foresight
from gridpact.protocol.machine import Tick
from gridpact.units import HOUR_S, MICRO, iso
from gridpact.wiring import DevicePowers
from testbed.alone import HomesAlone
from testbed.appliances import Appliance
from testbed.feeders import BalancedFeeder, PhasedFeeder
from testbed.run_folder import GridState, SlotPhysics
from testbed.scenario import Scenario

Commands = Mapping[str, Command | None]


class House:
    def __init__(self, customer: Customer, appliances: Mapping[str, Appliance] | None = None) -> None:
        self.customer, self._is_controlled = customer, customer.is_controlled
        self._wiring = customer.wiring
        self.appliances, self.time = appliances or {}, 0.0
        self._loads: dict[str, LoadReading] = {}  # as they were last sensed
        self.import_wh = self.export_wh = self.stored_wh = self._discharged_wh = 0.0
        self._billed_wh, self.serial = (0, 0), customer.id

    def sense(
        self, power_w: list[float], command: Command | None, hours: float
    ) -> tuple[MeterReading, InverterReading]:
        load_w, load_var, sun_w = power_w
        if self.appliances:
            wanted_w = command.loads_w if command else {}
            self._loads = {
                name: each.read(self.time, wanted_w.get(name), hours) for name, each in self.appliances.items()
            }
            load_w += sum(reading.power_w for reading in self._loads.values())

        battery = self.customer.battery
        if not (command and self._is_controlled):
            pv_w, var = sun_w, 0.0
            battery_w = battery.possible_w(load_w - pv_w, self.stored_wh, hours) if battery else 0.0
        else:
            pv_w = sun_w if command.pv_limit_w is None else min(sun_w, max(command.pv_limit_w, 0))
            battery_w = battery.possible_w(command.battery_w, self.stored_wh, hours) if battery else 0.0
            most_var = math.sqrt(max((1000 * self.customer.inverter_kva) ** 2 - (pv_w + battery_w) ** 2, 0))
            var = min(max(command.reactive_var, -most_var), most_var)

        meter = MeterReading(
            self.import_wh, self.export_wh, pv_w + battery_w - load_w, var - load_var, serial=self.serial
        )
        return meter, InverterReading(pv_w, sun_w - pv_w, battery_w, self.stored_wh if battery else None, var)

    def tick(self, time: float, power_w: list[float], command: Command | None, hours: float) -> Tick:
        """What its node reads. The house stays at this time until the next."""
        self.time = time
        return Tick(*self.sense(power_w, command, hours), self._loads)

    def by_phase_va(self, meter: MeterReading, inverter: InverterReading) -> list[complex]:
        """Of what was last sensed."""
        wiring, loads_w = self._wiring, {name: reading.power_w for name, reading in self._loads.items()}
        house_w = inverter.pv_w + inverter.battery_w - sum(loads_w.values()) - meter.active_w
        watts = wiring.by_phase(DevicePowers(house_w, inverter.pv_w, inverter.battery_w, loads_w))
        own_var, house_var = inverter.reactive_var, meter.reactive_var - inverter.reactive_var
        return [complex(watts[n], house_var * wiring.house[n] + own_var * wiring.inverter[n]) for n in range(3)]

    def metered_v(self, voltages_v: list[float]) -> tuple[float, ...]:
        """A home that is all on one phase has a meter for that one."""
        wiring = self._wiring
        return (voltages_v[wiring.house.index(1)],) if 1 in wiring.house and not wiring.is_mixed else (*voltages_v,)

    def bill(self, prices: Prices | None) -> int:
        """Read the meter, and return what it has counted since the last time, at the tariff."""
        (import_wh, export_wh), self._billed_wh = self._billed_wh, (round(self.import_wh), round(self.export_wh))
        imported_wh, exported_wh = self._billed_wh[0] - import_wh, self._billed_wh[1] - export_wh
        return imported_wh * prices.retail_micro - exported_wh * prices.feed_in_micro if prices else 0

    def advance(self, meter: MeterReading, inverter: InverterReading, hours: float) -> None:
        if meter.active_w > 0:
            self.export_wh += meter.active_w * hours
        else:
            self.import_wh -= meter.active_w * hours
        for name, reading in self._loads.items():
            self.appliances[name].advance(reading, hours)
        if battery := self.customer.battery:
            self.stored_wh = battery.stored_after(inverter.battery_w, self.stored_wh, hours)
            self._discharged_wh += max(inverter.battery_w, 0) * hours

    def worth(self, prices: Prices) -> float:
        """What its battery holds, at the middle of its two prices and less its wear, and what its loads have had."""
        worth = sum(each.ahead_wh for each in self.appliances.values()) * prices.retail_micro
        if battery := self.customer.battery:
            middle_micro = (prices.retail_micro + prices.feed_in_micro) / 2
            worth += battery.efficiency * self.stored_wh * middle_micro
            worth -= self._discharged_wh * battery.wear_price * MICRO
        return worth


class World:
    """Batteries start empty, so every kWh that they give was first put in."""

    def __init__(self, scenario: Scenario, names: Collection[str] | None = None) -> None:
        """With only some of the homes, it cannot be measured."""
        site = scenario.site
        self._hours = site.timing.tick_seconds / HOUR_S
        self._columns = [column for column, name in enumerate(site.customer) if names is None or name in names]
        customers = [site.customers[column] for column in self._columns]
        self.houses = {each.id: House(each, scenario.appliances(each)) for each in customers}
        self.is_whole = len(customers) == len(site.customers)
        self._phased = PhasedFeeder(site) if site.has_phases and self.is_whole else None
        self._feeder = self._phased or BalancedFeeder(site)

        self._ticks_va: list[Complexes] = []  # since the grid was last measured
        self._shed_wh = self._missed_wh = 0.0

    def sense(self, time: float, power_w: Floats, commands: Commands) -> dict[str, Tick]:
        return {
            name: house.tick(time, own_w, commands.get(name), self._hours)
            for (name, house), own_w in zip(self.houses.items(), power_w.T[self._columns].tolist(), strict=True)
        }

    def with_voltages(self, ticks: dict[str, Tick]) -> dict[str, Tick]:
        """Where the site has phases, its meters give them."""
        if self._phased:
            with suppress(SolverError):  # `measure` will say so
                for name, own_v in zip(ticks, self._phased.voltages_v(self.by_phase_va(ticks)).tolist(), strict=True):
                    if meter := ticks[name].meter:
                        meter.voltages_v = self.houses[name].metered_v(own_v)
        return ticks

    def by_phase_va(self, ticks: Mapping[str, Tick]) -> Complexes:
        read = ((self.houses[name], it.meter, it.inverter) for name, it in ticks.items() if it.meter and it.inverter)
        return np.array([house.by_phase_va(meter, inverter) for house, meter, inverter in read])

    def advance(self, time: float, power_w: Floats, commands: Commands) -> None:
        """Let one tick pass."""
        powers_va, shed_w = list[complex | list[complex]](), []
        for (name, house), own_w in zip(self.houses.items(), power_w.T[self._columns].tolist(), strict=True):
            house.time = time
            meter, inverter = house.sense(own_w, commands.get(name), self._hours)
            house.advance(meter, inverter, self._hours)
            shed_w.append(inverter.shed_w)
            powers_va.append(
                house.by_phase_va(meter, inverter) if self._phased else complex(meter.active_w, meter.reactive_var)
            )

        if self.is_whole:
            self._ticks_va.append(np.array(powers_va))
            self._shed_wh += float(np.sum(shed_w)) * self._hours

    def measure(self) -> GridState:
        """Return what the grid has been through since the last call."""
        state = self._feeder.measure(np.array(self._ticks_va), self._hours)
        appliances = (each for house in self.houses.values() for each in house.appliances.values())
        missed_before_wh, self._missed_wh = self._missed_wh, sum(wh for each in appliances for _, wh in each.missed)
        state.curtailed_wh, state.missed_wh = self._shed_wh, self._missed_wh - missed_before_wh
        state.stored_wh = sum(house.stored_wh for house in self.houses.values())
        self._ticks_va, self._shed_wh = [], 0.0
        return state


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
            name: house.bill(self._alone_prices(prices.get(name))) for name, house in self._world_alone.houses.items()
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

    def _alone_prices(self, prices: Prices | None) -> Prices | None:
        """A home that may shed its PV never pays to export."""
        if prices and self._scenario.site.control.curtail:
            return Prices(prices.retail_micro, max(prices.feed_in_micro, 0))
        return prices

    def _battery_credits(self, houses: Mapping[str, House], prices: Mapping[str, Prices]) -> dict[str, int]:
        return {
            name: round(house.worth(prices[name]) - self._baseline.houses[name].worth(prices[name]))
            for name, house in houses.items()
            if (house.customer.battery or house.appliances) and name in prices
        }
