"""The least losses within each DER's range and the grid's limits.

Losses are quadratic in the branch flows, and those are linear in the injections. Limits enter only
once an AC power flow shows them broken, each linearised at that flow, until none is left to add.
"""

from copy import copy
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from gridpact.arrays import Flags, Floats, Ints
from gridpact.errors import SolverError
from gridpact.grid import costs
from gridpact.grid.controller import Dispatch, Homes
from gridpact.grid.phases.control import least_losses
from gridpact.grid.phases.homes import Phases
from gridpact.grid.power_flow import Flow, broken_limits, is_far_from_limits, power_flow
from gridpact.grid.radial_grid import Grid
from gridpact.qp import Rows, minimise

# Losses alone are tiny numbers, which the solver resolves better in W than in kW. A limit's cost is large already.
_FREE_SCALE = 1000
_LIMITED_SCALE = 10
# In kW. Setpoints are sent to a tenth of a W.
_TOLERANCE = 1e-7


class MinLoss:
    def __init__(self, *, stays_near: bool = False) -> None:
        """With `stays_near`, active power moves only to hold a limit, and each home by a like share of its range."""
        self._stays_near = stays_near

    def dispatch(self, grid: Grid, homes: Homes) -> Dispatch:
        if homes.phases:
            return least_losses(grid, homes, homes.phases, stays_near=self._stays_near)
        try:
            return self._balanced(grid, homes)
        except SolverError:
            # Hundreds of lines of a few centimetres can stall the solver. The model by phase joins them.
            phases = Phases.balanced([*map(complex, homes.natural_w, homes.natural_var)])
            return least_losses(grid, homes, phases, stays_near=self._stays_near)

    def _balanced(self, grid: Grid, homes: Homes) -> Dispatch:
        problem = _Problem(grid, homes, stays_near=self._stays_near)
        limits: list[_Limit] = []
        for _ in range(costs.MOST_PASSES):
            solution = problem.solve(limits)
            active_w, reactive_var = problem.injections(solution)
            bus_w, bus_var = grid.by_bus(homes.bus, active_w), grid.by_bus(homes.bus, reactive_var)
            if not limits and is_far_from_limits(grid, bus_w, bus_var):
                return Dispatch(active_w, reactive_var)
            try:
                flow = power_flow(grid, bus_w, bus_var)
            except SolverError as error:
                return Dispatch(active_w, reactive_var, [str(error)])

            broken = broken_limits(grid, flow)
            if not (broken or limits) or not problem.tighten(limits, solution, flow):
                break
        return Dispatch(active_w, reactive_var, broken)


@dataclass
class _Limit:
    """weights · unknowns[columns] ≤ bound, at `cost` for each unit of excess."""

    columns: list[int]
    weights: list[float]
    bound: float
    cost: float


class _Problem:
    """Unknowns, in kW, kvar and percent: per branch P and Q upward and the voltage rise; per DER p, q, curtailment."""

    def __init__(self, grid: Grid, homes: Homes, *, stays_near: bool) -> None:
        self._grid, self._homes = grid, homes
        self._ders = ders = np.flatnonzero(
            homes.highest_w - homes.lowest_w + homes.curtailable_w + homes.adjustable_var
        )
        self._der_buses = tuple(homes.bus[ders].tolist())
        size, count = len(grid), len(ders)
        self._first_der = 3 * size
        der = self._first_der + np.arange(count)
        natural = [grid.by_bus(homes.bus, homes.natural_w), grid.by_bus(homes.bus, homes.natural_var)]
        self._natural = np.concatenate([*natural, np.zeros(size)]) / 1000

        losses = 2 * grid.resistance_ohm * _per_ohm(grid) / 100
        self._curvature = np.concatenate([losses, losses, np.zeros(size), np.full(3 * count, costs.TIE_BREAK)])
        self._pull = np.append(np.zeros(3 * size + 2 * count), np.full(count, -costs.CURTAILING_A_KW))
        free, var = np.full(3 * size, np.inf), homes.adjustable_var[ders]
        down, up = (homes.lowest_w - homes.natural_w)[ders], (homes.highest_w - homes.natural_w)[ders]
        self._lower = np.concatenate([-free, down, -var, np.zeros(count)]) / 1000
        self._upper = np.concatenate([free, up, var, homes.curtailable_w[ders]]) / 1000
        if stays_near:
            range_kw, sheddable_kw = (up - down) / 1000, homes.curtailable_w[ders] / 1000
            self._curvature[der] = costs.ALL_OF_A_RANGE / range_kw.clip(1e-3)
            self._curvature[der + 2 * count] = costs.ALL_OF_THE_PV / sheddable_kw.clip(1e-3)

        # An interior-point method needs room between bounds, so a fixed unknown is cut loose instead.
        self._is_fixed = self._lower == self._upper

    def solve(self, limits: list[_Limit]) -> Floats:
        return np.clip(self._solve_within(limits) if limits else self._solve_freely(), self._lower, self._upper)

    def _solve_freely(self) -> Floats:
        """With no limits the voltages do not matter, so they are left at 0 and a third of the problem falls away."""
        size, solution = len(self._grid), np.zeros(len(self._pull))
        kept = _without_voltages(size, len(solution))
        flows = _cut_loose(_flows(self._grid, self._der_buses), self._is_fixed[kept])
        solution[kept] = minimise(
            _FREE_SCALE * self._curvature[kept],
            _FREE_SCALE * self._pull[kept],
            equal=Rows(flows, self._natural[: 2 * size]),
            lower=self._lower[kept],
            upper=np.where(self._is_fixed, 1, self._upper)[kept],
            tolerance=_TOLERANCE,
        )
        return solution

    def _solve_within(self, limits: list[_Limit]) -> Floats:
        """Each limit gets one more unknown, its excess."""
        width, extra = len(self._pull), len(limits)
        rows = [row for row, limit in enumerate(limits) for _ in range(len(limit.columns) + 1)]
        columns = [column for row, limit in enumerate(limits) for column in (*limit.columns, width + row)]
        weights = [weight for limit in limits for weight in (*limit.weights, -1)]
        matrix = sparse.csc_matrix((weights, (rows, columns)), shape=(extra, width + extra))
        physics = _cut_loose(_physics(self._grid, self._der_buses), self._is_fixed)
        physics = sparse.csc_matrix(sparse.hstack([physics, sparse.csc_matrix((len(self._natural), extra))]))

        solution = minimise(
            _LIMITED_SCALE * np.append(self._curvature, np.zeros(extra)),
            _LIMITED_SCALE * np.append(self._pull, [-limit.cost for limit in limits]),
            at_most=Rows(matrix, np.array([limit.bound for limit in limits])),
            equal=Rows(physics, self._natural),
            lower=np.append(self._lower, np.zeros(extra)),
            upper=np.append(np.where(self._is_fixed, 1, self._upper), np.full(extra, np.inf)),
            tolerance=_TOLERANCE,
        )
        return solution[:width]

    def injections(self, solution: Floats) -> tuple[Floats, Floats]:
        shift, var, curtailed = 1000 * solution[self._first_der :].reshape(3, len(self._ders))
        active_w, reactive_var = self._homes.natural_w.copy(), self._homes.natural_var.copy()
        active_w[self._ders] += shift - curtailed
        reactive_var[self._ders] += var
        return active_w, reactive_var

    def tighten(self, limits: list[_Limit], solution: Floats, flow: Flow) -> bool:
        """Calibrate the limits on the AC flow and add those that it breaks. Return whether any changed."""
        grid, size = self._grid, len(self._grid)
        active, reactive = solution[: 2 * size].reshape(2, size)
        rise = grid.along_paths(_per_ohm(grid) * (grid.resistance_ohm * active + grid.reactance_ohm * reactive))
        apparent, loading = np.hypot(active, reactive), flow.current_a / grid.rating_a

        def calibrated(branch: int, weights: list[float]) -> _Limit:
            if len(weights) == 2:
                most_kva = apparent[branch] / max(loading[branch], 1e-9)
                return _Limit([branch, size + branch], weights, most_kva, costs.A_KVA_TOO_MANY)
            edge = grid.feeder.max_pu if weights[0] > 0 else grid.feeder.min_pu
            most_rise = rise[branch] + 100 * (edge - flow.voltage_pu[branch])
            return _Limit([2 * size + branch], weights, weights[0] * most_rise, costs.A_PERCENT_OF_VOLTAGE)

        wanted = [(bus, [1.0]) for bus in np.flatnonzero(flow.voltage_pu > grid.feeder.max_pu)]
        wanted += [(bus, [-1.0]) for bus in np.flatnonzero(flow.voltage_pu < grid.feeder.min_pu)]
        wanted += [(b, [active[b] / apparent[b], reactive[b] / apparent[b]]) for b in np.flatnonzero(loading > 1)]

        known = [(limit.columns[0] % size, limit.weights) for limit in limits]
        seen = {(branch, *np.round(weights, 2)) for branch, weights in known}
        new = [(branch, weights) for branch, weights in wanted if (branch, *np.round(weights, 2)) not in seen]

        before = [limit.bound for limit in limits]
        limits[:] = [calibrated(int(branch), weights) for branch, weights in known + new]
        return bool(new) or not np.allclose(before, [limit.bound for limit in limits], rtol=2e-4, atol=1e-3)


def _per_ohm(grid: Grid) -> float:
    """kW times this is a rise in percent, and kW squared times a hundredth of it is a loss in kW."""
    return 1e5 / (grid.feeder.voltage_v * grid.feeder.source_pu) ** 2


@lru_cache(maxsize=8)
def _physics(grid: Grid, der_buses: tuple[int, ...]) -> sparse.csc_matrix:
    """The left sides of the grid's equations, in the unknowns of `_Problem`."""
    size, count = len(grid), len(der_buses)
    branch, below, der = np.arange(size), np.arange(1, size), 3 * size + np.arange(count)
    above, at = grid.parent[1:], np.array(der_buses, dtype=np.int64)
    resistance, reactance = grid.resistance_ohm * _per_ohm(grid), grid.reactance_ohm * _per_ohm(grid)
    entries: list[tuple[Ints, Ints, Floats | float]] = [
        # A branch carries what its bus injects and what the branches below it bring.
        (branch, branch, 1), (above, below, -1), (at, der, -1), (at, der + 2 * count, 1),
        (size + branch, size + branch, 1), (size + above, size + below, -1), (size + at, der + count, -1),
        # The voltage rises along it.
        (2 * size + branch, 2 * size + branch, 1), (2 * size + below, 2 * size + above, -1),
        (2 * size + branch, branch, -resistance), (2 * size + branch, size + branch, -reactance),
    ]  # fmt: skip
    rows = np.concatenate([each for each, _, _ in entries])
    columns = np.concatenate([each for _, each, _ in entries])
    weights = np.concatenate([np.full(len(each), weight, float) for each, _, weight in entries])
    return sparse.csc_matrix((weights, (rows, columns)), shape=(3 * size, 3 * size + 3 * count))


@lru_cache(maxsize=8)
def _flows(grid: Grid, der_buses: tuple[int, ...]) -> sparse.csc_matrix:
    """The equations of `_physics` that balance the powers, in the unknowns that are no voltages."""
    physics = _physics(grid, der_buses)
    return physics[: 2 * len(grid), _without_voltages(len(grid), physics.shape[1])]


def _without_voltages(size: int, width: int) -> Ints:
    return np.concatenate([np.arange(2 * size), np.arange(3 * size, width)])


def _cut_loose(matrix: sparse.csc_matrix, columns: Flags) -> sparse.csc_matrix:
    """With zeros in those columns. SciPy is slow to check a new matrix, so the two share their structure."""
    loose = copy(matrix)
    loose.data = np.where(columns.repeat(np.diff(matrix.indptr)), 0, matrix.data)
    return loose
