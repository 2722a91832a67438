"""The simulated physical site: homes with their devices and meters on an AC grid."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridpact.arrays import Complexes, Floats
from gridpact.devices.readings import Command, InverterReading, MeterReading
from gridpact.errors import SolverError
from gridpact.protocol.machine import Tick
from gridpact.units import HOUR_S
from testbed.grid_measurements import BalancedFeeder, PhasedFeeder
from testbed.house import House
from testbed.run_folder import GridState
from testbed.scenario import Scenario

Commands = Mapping[str, Command | None]
Readings = Mapping[str, tuple[MeterReading, InverterReading]]


class World:
    """Batteries start empty, so every kWh that they give was first put in."""

    def __init__(self, scenario: Scenario, names: Collection[str] | None = None) -> None:
        """With only some of the homes, it cannot be measured."""
        site, self._scenario = scenario.site, scenario
        self._hours = site.timing.tick_seconds / HOUR_S
        self._columns = [column for column, name in enumerate(site.customer) if names is None or name in names]
        customers = [site.customers[column] for column in self._columns]
        self.houses = {each.id: House(each, scenario.appliances(each)) for each in customers}
        self.is_whole = len(customers) == len(site.customers)
        self._phased = PhasedFeeder(site) if site.has_phases and self.is_whole else None
        self._feeder = self._phased or BalancedFeeder(site)

        self._ticks_va: list[Complexes] = []  # since the grid was last measured
        self._unshed_va: list[Complexes] = []  # the same, had no PV been shed at a negative price
        self._shed_wh = self._shed_at_negative_wh = self._missed_wh = 0.0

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
        readings: dict[str, tuple[MeterReading, InverterReading]] = {}
        for (name, house), own_w in zip(self.houses.items(), power_w.T[self._columns].tolist(), strict=True):
            house.time = time
            meter, inverter = readings[name] = house.sense(own_w, commands.get(name), self._hours)
            house.advance(meter, inverter, self._hours)

        if self.is_whole:
            self._ticks_va.append(self._powers_va(readings))
            self._note_shed(time, readings)

    def _powers_va(self, readings: Readings) -> Complexes:
        if self._phased:
            return np.array([self.houses[name].by_phase_va(*each) for name, each in readings.items()])
        return np.array([complex(meter.active_w, meter.reactive_var) for meter, _ in readings.values()])

    def _note_shed(self, time: float, readings: Readings) -> None:
        site = self._scenario.site
        shed_w = {name: inverter.shed_w for name, (_, inverter) in readings.items() if inverter.shed_w}
        prices = site.prices(site.timing.slot_of(time), self._scenario.price_files) if shed_w else {}
        at_negative = [name for name in shed_w if name in prices and prices[name].feed_in_micro < 0]

        self._shed_wh += sum(shed_w.values()) * self._hours
        self._shed_at_negative_wh += sum(shed_w[name] for name in at_negative) * self._hours
        unshed = {name: _unshed(*readings[name]) for name in at_negative}
        self._unshed_va.append(self._powers_va({**readings, **unshed}) if unshed else self._ticks_va[-1])

    def measure(self) -> GridState:
        """Return what the grid has been through since the last call."""
        state = self._feeder.measure(np.array(self._ticks_va), self._hours)
        appliances = (each for house in self.houses.values() for each in house.appliances.values())
        missed_before_wh, self._missed_wh = self._missed_wh, sum(wh for each in appliances for _, wh in each.missed)
        state.curtailed_wh, state.missed_wh = self._shed_wh, self._missed_wh - missed_before_wh
        state.stored_wh = sum(house.stored_wh for house in self.houses.values())
        state.curtailed_for_price_wh = self._shed_for_price_wh(state) if self._shed_at_negative_wh else 0
        self._ticks_va, self._unshed_va, self._shed_wh, self._shed_at_negative_wh = [], [], 0.0, 0.0
        return state

    def _shed_for_price_wh(self, state: GridState) -> float:
        """What was shed at a negative price, less what the limits would have shed of it at any price."""
        try:
            unshed = self._feeder.measure(np.array(self._unshed_va), self._hours)
        except SolverError:  # the grid could not have carried it
            return 0
        for_limits_wh = max((unshed.to_shed_wh or 0) - (state.to_shed_wh or 0), 0)
        return max(self._shed_at_negative_wh - for_limits_wh, 0)


def _unshed(meter: MeterReading, inverter: InverterReading) -> tuple[MeterReading, InverterReading]:
    shed_w = inverter.shed_w
    return replace(meter, active_w=meter.active_w + shed_w), replace(inverter, pv_w=inverter.pv_w + shed_w, shed_w=0)
