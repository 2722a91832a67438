"""The simulated physical site: homes, batteries and meters on an AC grid."""

from collections.abc import Mapping

import numpy as np

from gridpact.arrays import Floats
from gridpact.devices.readings import Command, InverterReading, MeterReading
from gridpact.errors import InputError, SolverError
from gridpact.grid.power_flow import power_flow
from gridpact.site import Customer, Site
from gridpact.units import HOUR_S, iso
from testbed.results import GridState, SlotPhysics
from testbed.scenario import Scenario

Commands = Mapping[str, Command | None]


class House:
    def __init__(self, customer: Customer) -> None:
        self.customer = customer
        self.import_wh = self.export_wh = self.stored_wh = 0.0

    def sense(
        self, power_w: list[float], command: Command | None, hours: float
    ) -> tuple[MeterReading, InverterReading]:
        load_w, load_var, sun_w = power_w
        battery, rating_va = self.customer.battery, 1000 * self.customer.inverter_kva
        command = command if self.customer.is_controlled else None

        pv_w = sun_w if not command or command.pv_limit_w is None else min(sun_w, max(command.pv_limit_w, 0))
        wanted_w = command.battery_w if command else load_w - pv_w
        battery_w = battery.possible_w(wanted_w, self.stored_wh, hours) if battery else 0.0
        most_var = max(rating_va**2 - (pv_w + battery_w) ** 2, 0) ** 0.5
        var = min(max(command.reactive_var, -most_var), most_var) if command else 0.0

        meter = MeterReading(self.import_wh, self.export_wh, pv_w + battery_w - load_w, var - load_var)
        return meter, InverterReading(pv_w, sun_w - pv_w, battery_w, self.stored_wh if battery else None, var)

    def advance(self, meter: MeterReading, inverter: InverterReading, hours: float) -> None:
        self.import_wh += max(-meter.active_w, 0) * hours
        self.export_wh += max(meter.active_w, 0) * hours
        if battery := self.customer.battery:
            self.stored_wh = battery.stored_after(inverter.battery_w, self.stored_wh, hours)


class World:
    """Batteries start empty, so every kWh that they give was first put in."""

    def __init__(self, site: Site) -> None:
        self._grid, self._hours = site.tree, site.timing.tick_seconds / HOUR_S
        self._bus = np.array(list(site.bus.values()))
        self.houses = {customer.id: House(customer) for customer in site.customers}
        self.state = GridState()

    def sense(self, power_w: Floats, commands: Commands) -> dict[str, tuple[MeterReading, InverterReading]]:
        return {
            name: house.sense(own_w, commands.get(name), self._hours)
            for (name, house), own_w in zip(self.houses.items(), power_w.T.tolist(), strict=True)
        }

    def registers_wh(self) -> dict[str, tuple[int, int]]:
        return {name: (round(house.import_wh), round(house.export_wh)) for name, house in self.houses.items()}

    def advance(self, power_w: Floats, commands: Commands) -> None:
        """Let one tick pass."""
        readings, grid = self.sense(power_w, commands), self._grid
        for name, (meter, inverter) in readings.items():
            self.houses[name].advance(meter, inverter, self._hours)

        watts, var = np.array([(meter.active_w, meter.reactive_var) for meter, _ in readings.values()]).T
        flow = power_flow(grid, grid.by_bus(self._bus, watts), grid.by_bus(self._bus, var))
        tick = GridState(
            loss_wh=flow.loss_w * self._hours,
            curtailed_wh=sum(inverter.shed_w for _, inverter in readings.values()) * self._hours,
            peak_import_w=flow.exchange_w,
            peak_export_w=-flow.exchange_w,
            min_pu=flow.voltage_pu.min(),
            max_pu=flow.voltage_pu.max(),
            max_loading=(flow.current_a / grid.rating_a).max(),
            stored_wh=sum(house.stored_wh for house in self.houses.values()),
        )
        self.state = self.state.then(tick)


class SideBySide:
    """The site under the market, and beside it the same site under plain self-consumption."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.market, self._baseline = World(scenario.site), World(scenario.site)
        self._billed_wh = self._baseline.registers_wh()

    def advance(self, time: float, power_w: Floats, commands: Commands) -> SlotPhysics | None:
        """Let one tick pass, and return the slot that it completes, if it does."""
        site, timing = self._scenario.site, self._scenario.site.timing
        try:
            self.market.advance(power_w, commands)
            self._baseline.advance(power_w, {})
        except SolverError as error:
            raise InputError(
                f"site {site.id} at {iso(time)}: {error}; check the lines and the profiles' units"
            ) from None
        if (time + timing.tick_seconds) % timing.slot_s:
            return None

        slot, before, self._billed_wh = timing.slot_of(time), self._billed_wh, self._baseline.registers_wh()
        bills = {
            name: (self._billed_wh[name][0] - before[name][0]) * prices.retail_micro
            - (self._billed_wh[name][1] - before[name][1]) * prices.feed_in_micro
            for name, prices in site.prices(slot, self._scenario.price_files).items()
        }
        physics = SlotPhysics(slot=slot, market=self.market.state, baseline=self._baseline.state, baseline_bills=bills)
        self.market.state = self._baseline.state = GridState()
        return physics if slot in self._scenario.slots else None
