"""Operating envelopes: for each home an import and an export limit, such that the grid holds whatever all do inside.

Each limit of the grid has its own worst case. For the highest voltage on one phase, the homes on it export all that
they may, while some on the others import all that they may. Those cases are linear in the envelopes, and are
calibrated by the AC power flow. Reactive power has no envelope, so each home's is at the worse end of its range.

What is firm, a home always gets. Of the rest, planned power goes first, and each home gives up a like share.
One that weighs more on the limit gives up more.
"""

from dataclasses import dataclass

import numpy as np

from gridpact.arrays import Complexes, Floats, Ints
from gridpact.errors import SolverError
from gridpact.grid.phases.flow import phase_flows
from gridpact.grid.phases.model import PhaseGrid
from gridpact.qp import minimise_dense

# The last kW that is taken from a plan costs this many times the last that is taken from what lies beyond it.
_PLANNED_WORTH = 20
# Each pass adds the worst case of every region, phase and kind, or calibrates them all.
_MOST_PASSES = 20
# A case may exceed its limit by this share of the room: 0.0005 pu, of a band of 0.1.
_TOLERANCE = 0.005
# Below this share of the room, the linear model is not wrong enough to matter.
_CERTAIN = 0.6
# A source that is itself at a limit leaves this much.
_LEAST_ROOM_PU = 1e-3
_IMPORT, _EXPORT = range(2)
# The kinds of limit: on the voltage, and on the current in either direction.
_HIGH, _LOW, _UPWARD, _DOWNWARD = range(4)


@dataclass(frozen=True)
class Wishes:
    """Arrays are shaped (import or export, home), in W."""

    firm_w: Floats
    planned_w: Floats
    most_w: Floats


class Envelopes:
    def __init__(self, grid: PhaseGrid, nodes: Ints, shares: Floats, reactive_var: Floats) -> None:
        """`shares` is by way, home and phase. A home's power may go any of three ways, which are mostly the same.

        `reactive_var` is by end of its range, home and phase.
        """
        self._grid, self._nodes, self._shares, self._reactive_var = grid, nodes, shares, reactive_var
        feeder = grid.feeder
        self._room_pu = np.array([feeder.max_pu - feeder.source_pu, feeder.source_pu - feeder.min_pu])
        self._room_pu = self._room_pu.clip(_LEAST_ROOM_PU)

        # By way, kind of limit, node, phase and home: the share of the room that a W of export takes.
        rating_w = grid.rating_a * grid.phase_v * feeder.source_pu
        rises = [grid.rise_pu(nodes, way) for way in shares]
        loads = [(grid.carries[:, nodes] / rating_w[:, None])[:, None] * way.T for way in shares]
        taken = np.array(
            [[up / self._room_pu[0], -up / self._room_pu[1], on, -on] for up, on in zip(rises, loads, strict=True)]
        ).reshape(len(shares), -1, len(nodes))
        self._worst_way = np.stack([taken.argmin(axis=0), taken.argmax(axis=0)], axis=1).astype(np.int8)
        self._weights = np.stack([-taken.min(axis=0), taken.max(axis=0)], axis=1).clip(0)

        # The same for reactive power, by end. It hardly adds to a current but through the voltage.
        rises = [grid.rise_pu(nodes, 1j * end) for end in reactive_var]
        taken = np.array([[up / self._room_pu[0], -up / self._room_pu[1], 0 * up, 0 * up] for up in rises])
        taken = taken.reshape(len(reactive_var), -1, len(nodes))
        self._worst_end, self._by_reactive = taken.argmax(axis=0).astype(np.int8), taken.max(axis=0).sum(axis=1)

        kind, node, phase = np.indices((4, len(grid), 3)).reshape(3, -1)
        self._group = np.unique([kind, grid.region[node], phase], axis=1, return_inverse=True)[1]
        self._error = np.zeros(self._group.max() + 1)  # of the linear model, in each group's worst case
        self._cases: set[int] = set()

    def limits_w(self, wishes: Wishes) -> Floats:
        limits_w = wishes.most_w
        for _ in range(_MOST_PASSES):
            linear, firm = self._taken(limits_w), self._taken(wishes.firm_w)
            order = np.lexsort((-linear, self._group))
            worst = order[np.unique(self._group[order], return_index=True)[1]]
            # Where what nobody can steer breaks a limit, nothing may add to it.
            holds = (linear <= np.maximum(1 - self._error[self._group], firm) + _TOLERANCE).all()
            if holds and not self._calibrate(worst[linear[worst] > _CERTAIN], limits_w, linear):
                return limits_w
            self._cases.update(worst[linear[worst] + self._error > _CERTAIN].tolist())
            limits_w = self._share(wishes, firm)
        raise SolverError("the envelopes do not settle")

    def _taken(self, limits_w: Floats) -> Floats:
        return np.asarray(np.tensordot(self._weights, limits_w) + self._by_reactive)

    def _calibrate(self, cases: Ints, limits_w: Floats, linear: Floats) -> bool:
        """Say whether the model was off."""
        if not len(cases):
            return False
        before, grid = self._error.copy(), self._grid
        flows = phase_flows(grid, np.array([self._injections_va(case, limits_w) for case in cases]))
        for case, flow in zip(cases, flows, strict=True):
            rise_pu, is_upward = flow.voltage_pu - grid.feeder.source_pu, flow.power_va.real < 0
            loadings = np.where(is_upward, flow.loading, 0), np.where(is_upward, 0, flow.loading)
            taken = np.ravel([rise_pu / self._room_pu[0], -rise_pu / self._room_pu[1], *loadings])
            self._error[self._group[case]] = taken[self._group == self._group[case]].max() - linear[case]
        return bool(np.abs(self._error - before).max() > _TOLERANCE)

    def _injections_va(self, case: int, limits_w: Floats) -> Complexes:
        # Homes that a current does not depend on make it worse by lowering its voltage.
        a_kind, homes = len(self._weights) // 4, np.arange(len(self._nodes))
        lowest = _LOW * a_kind + case % a_kind
        cases = np.where(self._weights[case].any(axis=0), case, lowest)
        used_w = np.where(self._weights[cases, :, homes].T > 0, limits_w, 0)[..., None]
        by_phase_w = used_w * self._shares[self._worst_way[cases, :, homes].T, homes]
        var = self._reactive_var[self._worst_end[min(case, lowest)], homes]
        return self._grid.by_node(self._nodes, by_phase_w[_EXPORT] - by_phase_w[_IMPORT] + 1j * var)

    def _share(self, wishes: Wishes, firm: Floats) -> Floats:
        """The unknowns are the shares that each limit gets: of what is planned, and of what lies beyond that."""
        planned_w = wishes.planned_w.clip(wishes.firm_w, wishes.most_w)
        parts_w = np.array([planned_w - wishes.firm_w, wishes.most_w - planned_w])
        is_free, cases = parts_w > 0, sorted(self._cases)
        part, side, home = np.nonzero(is_free)
        granted = np.zeros(parts_w.shape)
        if len(part):
            worth = np.where(part == 0, _PLANNED_WORTH, 1) * parts_w[is_free] / parts_w.max()
            rows = self._weights[cases][:, side, home] * parts_w[is_free]
            room = (1 - self._error[self._group[cases]] - firm[cases]).clip(_TOLERANCE / 10)
            ends = {"lower": np.zeros(len(part)), "upper": np.ones(len(part))}
            granted[is_free] = minimise_dense(np.diag(worth), worth, rows, room, **ends).clip(0, 1)
        return np.asarray(wishes.firm_w + (granted * parts_w).sum(axis=0))
