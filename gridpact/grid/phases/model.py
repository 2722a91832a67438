"""A feeder by phase, and its linear model.

A branch has an impedance Z₁ to currents that sum to nothing, and Z₀ to those that return through the neutral. So
currents I on its three phases change the voltage on phase p by

    Z₁·Iₚ + (Z₀ − Z₁)/3 · ΣI

The second term couples the phases: a load on one lowers its own voltage, and raises that of another.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gridpact.arrays import Complexes, Floats, Ints
from gridpact.grid.feeder import Feeder
from gridpact.grid.radial_grid import Grid

# The direction of each phase's voltage at the source.
ANGLES = np.exp(-2j * np.pi / 3 * np.arange(3))


@dataclass(frozen=True, eq=False)
class PhaseGrid:
    """Only the buses at which something is connected, or at which the ways to those part. They are its nodes.

    Lines in a row become one branch, with the name and the rating of the weakest. Branch n feeds node n.
    """

    feeder: Feeder
    buses: list[str]
    branches: list[str]
    parent: Ints
    positive_ohm: Complexes
    zero_ohm: Complexes
    rating_a: Floats
    region: Ints  # a number for each branch off the busbar
    node: Ints  # for each bus of the whole grid that is one

    @staticmethod
    def of(grid: Grid, buses: Ints) -> "PhaseGrid":
        return _reduced(grid, frozenset(buses.tolist()))

    def __len__(self) -> int:
        return len(self.buses)

    @property
    def phase_v(self) -> float:
        """The rated voltage between a phase and the neutral."""
        return self.feeder.voltage_v / math.sqrt(3)

    @cached_property
    def carries(self) -> Floats:
        """1 where a branch carries what a node puts in."""
        carries = np.eye(len(self))
        for node in range(len(self) - 1, 0, -1):
            carries[self.parent[node]] += carries[node]
        return carries

    def rise_pu(self, nodes: Ints, power_va: Complexes | Floats) -> Floats:
        """By node, phase and injection: how far each raises the voltage. An injection has a node, and three powers."""
        current_a, (own_ohm, common_ohm) = self._current_a(power_va), self._shared_ohm
        rise_v = own_ohm[:, None, nodes] * current_a.T + common_ohm[:, None, nodes] * current_a.sum(axis=1)
        return np.asarray((rise_v / ANGLES[:, None]).real / self.phase_v)

    def total_rise_pu(self, node_va: Complexes) -> Floats:
        """By node and phase."""
        current_a, (own_ohm, common_ohm) = self._current_a(node_va), self._shared_ohm
        rise_v = own_ohm @ current_a + common_ohm @ current_a.sum(axis=1, keepdims=True)
        return np.asarray((rise_v / ANGLES).real / self.phase_v)

    def loss_w(self, nodes: Ints, power_va: Complexes) -> Floats:
        """The matrix L, such that multiples x of these injections lose xᵀ·L·x."""
        current_a, (own_ohm, common_ohm) = self._current_a(power_va), self._shared_ohm
        neutral_a, pairs = current_a.sum(axis=1), np.ix_(nodes, nodes)
        own, common = current_a @ current_a.conj().T, np.outer(neutral_a, neutral_a.conj())
        return np.asarray(own_ohm[pairs].real * own.real + common_ohm[pairs].real * common.real)

    def by_node(self, nodes: Ints, power_va: Complexes) -> Complexes:
        total_va = np.zeros((len(self), 3), dtype=complex)
        np.add.at(total_va, nodes, power_va)
        return total_va

    def _current_a(self, power_va: Complexes | Floats) -> Complexes:
        return np.asarray(np.conj(power_va / (self.phase_v * self.feeder.source_pu * ANGLES)))

    @cached_property
    def _shared_ohm(self) -> tuple[Complexes, Complexes]:
        """Both terms' impedances, over the way to the source that two nodes have in common."""
        carries = self.carries
        own, common = ((carries.T * ohm) @ carries for ohm in (self.positive_ohm, self.zero_ohm - self.positive_ohm))
        return own, common / 3


# The homes that report change only when one goes offline or comes back.
@lru_cache(maxsize=8)
def _reduced(grid: Grid, buses: frozenset[int]) -> PhaseGrid:
    parent, ways_down = grid.parent.tolist(), [0] * len(grid)
    for bus in range(len(grid) - 1, 0, -1):
        if bus in buses or ways_down[bus]:
            ways_down[parent[bus]] += 1
    kept = [bus for bus in range(len(grid)) if not bus or bus in buses or ways_down[bus] > 1]
    node = np.full(len(grid), -1)
    node[kept] = np.arange(len(kept))

    rows = [[bus] for bus in kept]  # of the lines from each node up to the next
    for row in rows[1:]:
        while node[parent[row[-1]]] < 0:
            row.append(parent[row[-1]])
    weakest = [row[int(grid.rating_a[row].argmin())] for row in rows]
    positive_ohm = grid.resistance_ohm + 1j * grid.reactance_ohm
    return PhaseGrid(
        grid.feeder,
        buses=[grid.buses[bus] for bus in kept],
        branches=[grid.branches[branch] for branch in weakest],
        parent=np.array([-1, *(node[parent[row[-1]]] for row in rows[1:])]),
        positive_ohm=np.array([positive_ohm[row].sum() for row in rows]),
        zero_ohm=np.array([grid.zero_sequence_ohm[row].sum() for row in rows]),
        rating_a=grid.rating_a[weakest],
        region=np.unique([grid.region[bus] for bus in kept], return_inverse=True)[1],
        node=node,
    )
