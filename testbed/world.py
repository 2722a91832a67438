"""The simulated physical site: homes with their devices and meters on an AC grid."""

from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np

from gridpact.arrays import Complexes, Floats
from gridpact.devices.readings import Command
from gridpact.errors import SolverError
from gridpact.protocol.machine import Tick
from gridpact.units import HOUR_S
from testbed.grid_measurements import BalancedFeeder, PhasedFeeder
from testbed.house import House
from testbed.run_folder import GridState
from testbed.scenario import Scenario

Commands = Mapping[str, Command | None]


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
