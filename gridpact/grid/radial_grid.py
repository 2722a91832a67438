"""A radial feeder as arrays."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridpact.arrays import Complexes, Floats, Ints
from gridpact.grid.feeder import Feeder

# An ideal link would make the equations singular, so every branch has at least this resistance.
_LEAST_OHM = 1e-7


@dataclass(frozen=True, eq=False)
class Grid:
    """Buses are numbered parents first. Branch n feeds bus n; branch 0 is the transformer, to the busbar."""

    feeder: Feeder
    buses: list[str]
    branches: list[str]
    parent: Ints
    resistance_ohm: Floats
    reactance_ohm: Floats
    rating_a: Floats

    @classmethod
    def of(cls, feeder: Feeder) -> "Grid":
        number, branches, parent = {feeder.busbar: 0}, ["transformer"], [-1]
        rows = [(0.0, 0.0, math.inf)]
        if transformer := feeder.transformer:
            rating_a = 1000 * transformer.rating_kva / (math.sqrt(3) * feeder.voltage_v)
            rows = [(transformer.resistance_ohm, transformer.reactance_ohm, rating_a)]

        for bus, above, line in feeder.walk():
            number[bus] = len(number)
            branches.append(line.id)
            parent.append(number[above])
            km = line.length_m / 1000
            rows.append((line.resistance_ohm_per_km * km, line.reactance_ohm_per_km * km, line.rating_a or math.inf))

        resistance, reactance, rating = np.array(rows).T
        return cls(feeder, list(number), branches, np.array(parent), resistance.clip(_LEAST_OHM), reactance, rating)

    def __len__(self) -> int:
        return len(self.buses)

    @cached_property
    def number(self) -> dict[str, int]:
        return {bus: position for position, bus in enumerate(self.buses)}

    @cached_property
    def zero_sequence_ohm(self) -> Complexes:
        transformer = self.feeder.transformer.zero_sequence_ohm if self.feeder.transformer else 0j
        ohm = np.array([transformer, *(line.zero_sequence_ohm for _, _, line in self.feeder.walk())])
        return np.asarray(ohm.real.clip(_LEAST_OHM) + 1j * ohm.imag)

    @cached_property
    def depth_ohm(self) -> list[float]:
        """The resistance between each bus and the busbar."""
        return list(map(float, self.along_paths(np.append(0, self.resistance_ohm[1:]))))

    @cached_property
    def region(self) -> list[str]:
        """For each bus, the first bus of its branch off the busbar."""
        heads = [self.buses[0]]
        for bus, above in zip(self.buses[1:], self.parent[1:].tolist(), strict=True):
            heads.append(heads[above] if above else bus)
        return heads

    def along_paths(self, by_branch: Floats) -> Floats:
        """For each bus, the sum over the branches between it and the utility. Each entry may be a row."""
        sums = list(by_branch.copy())
        for bus, above in enumerate(self.parent[1:].tolist(), 1):
            sums[bus] += sums[above]
        return np.array(sums)

    def carried(self, by_bus: Floats) -> Floats:
        """For each branch, the sum over the buses that it feeds. Each entry may be a row."""
        sums, parent = list(by_bus.copy()), self.parent.tolist()
        for bus in range(len(self) - 1, 0, -1):
            sums[parent[bus]] += sums[bus]
        return np.array(sums)

    def by_bus(self, bus: Ints, amounts: Floats) -> Floats:
        return np.bincount(bus, amounts, len(self)).astype(float)
