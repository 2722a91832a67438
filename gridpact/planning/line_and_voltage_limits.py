"""The limits of lines and voltages, as linear bounds on the power that buses put into the grid."""

import math
from dataclasses import dataclass

import numpy as np

from gridpact.arrays import Floats, Ints
from gridpact.grid.phases.model import PhaseGrid
from gridpact.grid.radial_grid import Grid

# A plan uses this share of each rating and of the voltage band. The rest is for reactive power, and for the
# peaks within a step.
USABLE = 0.95


@dataclass(frozen=True)
class Limit:
    """In one step, `weights` times the buses' kW must not exceed `most_kw`."""

    step: int
    name: str
    weights: Floats
    most_kw: float


def usable_kw(grid: Grid) -> Floats:
    """For each branch, of which the first is the transformer."""
    return np.asarray(USABLE * math.sqrt(3) * grid.feeder.voltage_v * grid.rating_a / 1000)


def worst_limits(grid: Grid, bus_kw: Floats) -> list[Limit]:
    """Given power by bus and step: in each step and each region, the line and the voltage that are worst broken."""
    feeder, upward_kw = grid.feeder, grid.carried(bus_kw)
    pu_a_kw = 1000 * grid.resistance_ohm / (feeder.voltage_v**2 * feeder.source_pu)
    rise_pu = grid.along_paths(pu_a_kw[:, None] * upward_kw)

    most_kw = usable_kw(grid)
    loading = np.abs(upward_kw) / most_kw[:, None]
    loading[0] = 0  # the plan always holds the transformer
    limits = []
    for branch, step in _worst(grid, loading - 1):
        sign = math.copysign(1, upward_kw[branch, step])
        limits.append(Limit(step, f"{grid.branches[branch]} {sign:+}", sign * _below(grid, branch), most_kw[branch]))

    for sign, edge_pu in (1, feeder.max_pu), (-1, feeder.min_pu):
        room_pu = USABLE * sign * (edge_pu - feeder.source_pu)
        for bus, step in _worst(grid, sign * rise_pu - room_pu):
            rises = _rise_at(grid, bus, pu_a_kw)
            limits.append(
                Limit(step, f"at {grid.buses[bus]} {sign:+}", sign * rises / rises[bus], room_pu / rises[bus])
            )
    return limits


class PhaseLimits:
    """The same by phase. Here weights are on homes, since two on one bus may be on different phases."""

    def __init__(self, whole: Grid, buses: Ints, giving: Floats, taking: Floats) -> None:
        """For each home, the shares on each phase of what it gives and of what it takes."""
        self._grid = grid = PhaseGrid.of(whole, buses)
        feeder, nodes = grid.feeder, grid.node[buses]
        # By direction, quantity, node, phase and home: the pu of rise and the kW upward, for a kW of export.
        self._effects = np.array(
            [[grid.rise_pu(nodes, 1000 * way), grid.carries[:, None, nodes] * way.T] for way in (giving, taking)]
        )
        most_kw = (grid.phase_v * grid.rating_a / 1000)[:, None, None]
        self._rooms: dict[tuple[int, int], Floats | float] = {
            (0, 1): USABLE * (feeder.max_pu - feeder.source_pu),
            (0, -1): USABLE * (feeder.source_pu - feeder.min_pu),
            (1, 1): USABLE * most_kw,
            (1, -1): USABLE * most_kw,
        }

    def __call__(self, home_kw: Floats) -> list[Limit]:
        giving, taking = self._effects
        totals, limits = giving @ home_kw.clip(0) + taking @ home_kw.clip(max=0), []
        for (quantity, sign), room in self._rooms.items():
            excess = sign * totals[quantity] - room
            worst: dict[tuple[int, int, int], int] = {}
            for node, phase, step in sorted(np.argwhere(excess > 0).tolist(), key=lambda at: excess[tuple(at)]):
                worst[self._grid.region[node], phase, step] = node
            for (_, phase, step), node in worst.items():
                weights = sign * np.where(home_kw[:, step] > 0, *self._effects[:, quantity, node, phase])
                if (unit := np.abs(weights).max()) > 0:
                    most_kw = float(np.broadcast_to(room, excess.shape)[node, phase, step] / unit)
                    limits.append(Limit(step, f"{quantity} {node} {phase} {sign:+}", weights / unit, most_kw))
        return limits


def _worst(grid: Grid, excess: Floats) -> list[tuple[int, int]]:
    worst: dict[tuple[str, int], int] = {}
    for bus, step in np.argwhere(excess > 0).tolist():
        rival = worst.setdefault((grid.region[bus], step), bus)
        if excess[bus, step] > excess[rival, step]:
            worst[grid.region[bus], step] = bus
    return [(bus, step) for (_, step), bus in worst.items()]


def _below(grid: Grid, branch: int) -> Floats:
    """1 for each bus that the branch feeds."""
    weights = np.zeros(len(grid))
    weights[branch] = 1
    for bus, above in list(enumerate(grid.parent.tolist()))[branch + 1 :]:
        weights[bus] = weights[above]
    return weights


def _rise_at(grid: Grid, bus: int, pu_a_kw: Floats) -> Floats:
    """How far a kW at each bus raises the voltage at this one, through the branches that their paths share."""
    parent, rises = grid.parent.tolist(), np.zeros(len(grid))
    while bus >= 0:
        rises[bus], bus = pu_a_kw[bus], parent[bus]
    for each in range(1, len(grid)):
        rises[each] += rises[parent[each]]
    return rises
