"""`min-loss` by phase: the least losses, with voltage and current held on each.

Each thing that a home can move is an unknown, in kW or kvar, which acts on the phases that its device is on. Limits
enter once an AC power flow shows them near, and are calibrated on it in each pass. Where meters give voltages, what
they show beyond the model is added to it.
"""

from dataclasses import dataclass

import numpy as np

from gridpact.arrays import Complexes, Floats, Ints
from gridpact.errors import SolverError
from gridpact.grid import costs
from gridpact.grid.controller import Dispatch, Homes
from gridpact.grid.phases.flow import PhaseFlow, broken_by_phase, phase_flows
from gridpact.grid.phases.homes import Phases
from gridpact.grid.phases.model import PhaseGrid
from gridpact.grid.radial_grid import Grid
from gridpact.qp import minimise_dense

_BATTERY, _LOADS, _SHED, _REACTIVE = range(4)
# Once any limit is broken, those this near to breaking enter too, which saves passes.
_NEAR_PU, _NEAR_LOADING = 0.003, 0.9
# It aims this far inside a limit, for what the linear model misses.
_INSIDE_PU, _INSIDE_LOADING = 2e-4, 1e-3
# A dispatch that is foreseen to exceed a limit by more per cent or kVA than this cannot hold it.
_HOPELESS = 0.05
# The passes end when no unknown moves by more kW than this.
_STILL_KW = 0.02
# A meter that is further than this from the model is broken, or is not where the site file says.
_MOST_ERROR_PU = 0.15
# Meters on one phase differ from the model alike. One that differs by more than this from the rest is not believed.
_MOST_APART_PU = 0.02


@dataclass(frozen=True)
class _Limit:
    """weights · unknowns ≤ bound. Those of one group share an excess, so that the problem stays small."""

    weights: Floats
    bound: float
    group: tuple[float, int, int]  # the cost of a unit of excess, a region and a phase


def least_losses(whole: Grid, homes: Homes, phases: Phases, *, stays_near: bool) -> Dispatch:
    grid = PhaseGrid.of(whole, homes.bus)
    problem, limits = _Problem(grid, homes, phases, stays_near=stays_near), dict[tuple[int, ...], _Limit]()
    solution, broken = problem.solve([]), list[str]()
    try:
        error_pu = model_error_pu(grid, grid.node[homes.bus], phases)
        for passes_left in reversed(range(costs.MOST_PASSES)):
            flow = problem.flow(solution)
            broken = broken_by_phase(grid, flow.voltage_pu + error_pu, flow.loading)
            # One calibration makes the best of a limit that cannot be held.
            if not (broken and passes_left and len(solution)) or problem.hopeless_solves > 1:
                break
            problem.tighten(limits, solution, flow, flow.voltage_pu + error_pu)
            if np.abs((better := problem.solve([*limits.values()])) - solution).max() < _STILL_KW:
                break
            solution = better
    except SolverError as error:
        broken = [str(error)]
    return problem.dispatch(solution, broken)


def model_error_pu(grid: PhaseGrid, nodes: Ints, phases: Phases) -> Floats:
    """By node and phase: the measured voltage less the model's. A node with no meter has its phase's usual error."""
    error_pu = np.zeros((len(grid), 3))
    if np.isnan(phases.voltages_v).all():
        return error_pu
    (flow,) = phase_flows(grid, grid.by_node(nodes, phases.metered_va)[None])
    by_home_pu = phases.voltages_v / grid.phase_v - flow.voltage_pu[nodes]
    is_known = np.abs(by_home_pu) < _MOST_ERROR_PU
    for phase, (own_pu, known) in enumerate(zip(by_home_pu.T, is_known.T, strict=True)):
        if is_known.any():
            usual_pu = error_pu[:, phase] = np.median(own_pu[known] if known.any() else by_home_pu[is_known])
            error_pu[nodes[known], phase] = own_pu[known].clip(usual_pu - _MOST_APART_PU, usual_pu + _MOST_APART_PU)
    return error_pu


class _Problem:
    def __init__(self, grid: PhaseGrid, homes: Homes, phases: Phases, *, stays_near: bool) -> None:
        self._grid, self._homes, self._phases, self._nodes = grid, homes, phases, grid.node[homes.bus]
        self._start_kw, lower_kw, upper_kw = _ranges_kw(homes, phases)
        self._is_free = is_free = upper_kw > lower_kw
        self._lower, self._upper = (lower_kw - self._start_kw)[is_free], (upper_kw - self._start_kw)[is_free]

        # By kind, home and phase: what a kW or a kvar puts into the grid.
        unit_va = 1000 * np.array([phases.battery, phases.loads, -phases.pv, 1j * phases.inverter])
        self._start_va = grid.by_node(
            self._nodes, phases.natural_va + (self._start_kw[..., None] * unit_va).sum(axis=0)
        )
        kind, home = np.nonzero(is_free)
        self._at, self._unit_va = self._nodes[home], unit_va[is_free]

        count, everywhere = len(kind), np.concatenate([self._at, np.arange(len(grid))])
        losses_kw = 2 * grid.loss_w(everywhere, np.concatenate([self._unit_va, self._start_va]))[:count] / 1000
        own_cost = np.full(count, costs.TIE_BREAK)
        if stays_near:
            last_kw = np.array([costs.ALL_OF_A_RANGE, costs.ALL_OF_A_RANGE, costs.ALL_OF_THE_PV, 0])
            own_cost += last_kw[kind] / (self._upper - self._lower).clip(1e-3)
        self._curvature = losses_kw[:, :count] + np.diag(own_cost)
        self._pull = -losses_kw[:, count:].sum(axis=1) - np.where(kind == _SHED, costs.CURTAILING_A_KW, 0)
        self._rise_pu: Floats | None = None
        self.hopeless_solves = 0

    def solve(self, limits: list[_Limit]) -> Floats:
        if not (count := len(self._pull)):
            return np.zeros(0)
        groups = sorted({limit.group for limit in limits})
        rows = np.zeros((len(limits), count + len(groups)))
        for row, limit in zip(rows, limits, strict=True):
            row[:count], row[count + groups.index(limit.group)] = limit.weights, -1

        # Losses alone are tiny numbers, which the solver resolves better in W than in kW.
        scale = 10 if limits else 1000
        solution = minimise_dense(
            scale * np.pad(self._curvature, (0, len(groups))),
            scale * np.append(self._pull, [-cost for cost, _, _ in groups]),
            rows,
            np.array([limit.bound for limit in limits]),
            lower=np.append(self._lower, np.zeros(len(groups))),
            upper=np.append(self._upper, np.full(len(groups), np.inf)),
        )
        if (solution[count:] > _HOPELESS).any():
            self.hopeless_solves += 1
        return np.asarray(solution[:count].clip(self._lower, self._upper))

    def flow(self, solution: Floats) -> PhaseFlow:
        moved_va = self._grid.by_node(self._at, solution[:, None] * self._unit_va)
        return phase_flows(self._grid, (self._start_va + moved_va)[None])[0]

    def tighten(
        self, limits: dict[tuple[int, ...], _Limit], solution: Floats, flow: PhaseFlow, voltage_pu: Floats
    ) -> None:
        """Add or renew each limit that is near. A current's is a tangent to a circle, so its earlier ones stay."""
        grid = self._grid
        if self._rise_pu is None:
            self._rise_pu = grid.rise_pu(self._at, self._unit_va)

        def add(key: tuple[int, ...], weights: Floats, room: float, cost: float) -> None:
            node, phase, *_ = key
            limits[key] = _Limit(weights, float(weights @ solution + room), (cost, grid.region[node], phase))

        for sign, edge_pu in (1, grid.feeder.max_pu), (-1, grid.feeder.min_pu):
            room_pu = sign * (edge_pu - voltage_pu) - _INSIDE_PU
            for node, phase in np.argwhere(room_pu < _NEAR_PU).tolist():
                percent = 100 * sign * self._rise_pu[node, phase]
                add((node, phase, sign), percent, 100 * room_pu[node, phase], costs.A_PERCENT_OF_VOLTAGE)

        for node, phase in np.argwhere(flow.loading > _NEAR_LOADING).tolist():
            upward_va: complex = -flow.power_va[node, phase]
            kva = grid.carries[node, self._at] * (self._unit_va[:, phase] * abs(upward_va) / upward_va).real / 1000
            room_kva = abs(upward_va) * ((1 - _INSIDE_LOADING) / flow.loading[node, phase] - 1) / 1000
            add((node, phase, 0, round(np.angle(upward_va, deg=True))), kva, room_kva, costs.A_KVA_TOO_MANY)

    def dispatch(self, solution: Floats, broken: list[str]) -> Dispatch:
        moved_w = 1000 * self._start_kw
        moved_w[self._is_free] += 1000 * solution
        natural_va: Complexes = self._phases.natural_va.sum(axis=1)
        active_w = natural_va.real + moved_w[_BATTERY] + moved_w[_LOADS] - moved_w[_SHED]
        return Dispatch(active_w, natural_va.imag + moved_w[_REACTIVE], broken, parts_w=moved_w[[_LOADS, _SHED]].T)


def _ranges_kw(homes: Homes, phases: Phases) -> Floats:
    """Where each unknown starts, and its lowest and highest value: by kind and home, from the natural power."""
    natural_w, nothing = phases.natural_va.real.sum(axis=1), 0 * homes.natural_w
    # The plan may have moved a home already, or narrowed its range.
    moves_w = np.array([homes.natural_w, homes.lowest_w, homes.highest_w]) - natural_w
    loads_w, down_w, up_w = phases.loads_part_w(moves_w)
    start_w = [homes.natural_w - natural_w - loads_w, loads_w, nothing, nothing]
    lower_w = [homes.lowest_w - natural_w - down_w, down_w, nothing, -homes.adjustable_var]
    upper_w = [homes.highest_w - natural_w - up_w, up_w, homes.curtailable_w, homes.adjustable_var]
    return np.asarray(np.round([start_w, lower_w, upper_w], 3) / 1000)
