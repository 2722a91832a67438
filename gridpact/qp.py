"""Convex quadratic programs, solved by PIQP."""

from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import piqp
from scipy import sparse

from gridpact.arrays import Floats
from gridpact.errors import SolverError

# Plans are solved in units near 1, and rest on forecasts that are off by tens of per cent.
_PLANNING_ACCURACY = 1e-6
# Setpoints are solved in kW, and sent to a tenth of a W.
_DENSE_ACCURACY = 1e-6


@dataclass(frozen=True)
class Rows:
    """Linear constraints: `matrix` times x, against `bound`."""

    matrix: sparse.csc_array | sparse.csc_matrix
    bound: Floats

    @property
    def for_piqp(self) -> sparse.csc_matrix:
        return self.matrix if isinstance(self.matrix, sparse.csc_matrix) else sparse.csc_matrix(self.matrix)


@dataclass(frozen=True, eq=False)
class Program:
    """All of a problem but its `pull`."""

    curvature: Floats
    lower: Floats
    upper: Floats | None = None
    equal: Rows | None = None
    at_most: Rows | None = None

    def has_matrix_of(self, other: "Program") -> bool:
        """Whether both have the very same equations' left sides, and no other constraints but bounds."""
        if self.at_most or other.at_most or not (self.equal and other.equal):
            return False
        return self.equal.matrix is other.equal.matrix


def minimise(
    curvature: Floats,
    pull: Floats,
    *,
    at_most: Rows | None = None,
    equal: Rows | None = None,
    lower: Floats,
    upper: Floats | None = None,
    tolerance: float = 1e-10,
) -> Floats:
    """Minimise Σ curvature·x²/2 − pull·x within the constraints."""
    # Badly scaled problems stall short of the tolerance asked for, and still reach a looser one.
    for accuracy in (tolerance, tolerance * 100, tolerance * 10_000):
        solver = _set_up(Program(curvature, lower, upper, equal, at_most), pull, accuracy)
        if (status := solver.solve()) == piqp.PIQP_SOLVED:
            return np.array(solver.result.x)
    raise SolverError(f"the solver stopped with {status.name}")


def minimise_dense(
    curvature: Floats, pull: Floats, rows: Floats, at_most: Floats, *, lower: Floats, upper: Floats
) -> Floats:
    """The same where `curvature` and `rows` are full matrices."""
    for accuracy in (_DENSE_ACCURACY, 1000 * _DENSE_ACCURACY):
        solver = _with_accuracy(piqp.DenseSolver(), accuracy)
        limits = {"G": np.asfortranarray(rows), "h_u": at_most} if len(rows) else {}
        solver.setup(P=np.asfortranarray(curvature), c=-pull, x_l=lower, x_u=upper, **limits)
        if (status := solver.solve()) == piqp.PIQP_SOLVED:
            return np.array(solver.result.x)
    raise SolverError(f"the solver stopped with {status.name}")


class Solver:
    """Solves one program after another, to planning's accuracy, and keeps what it can of the last one's setup."""

    def __init__(self) -> None:
        self._last: Program | None = None
        self._piqp: Any = None

    def minimise(self, program: Program, pull: Floats) -> Floats:
        if program is self._last:
            self._piqp.update(c=-pull)
        elif self._last and program.equal and program.has_matrix_of(self._last):
            curvature, bounds = _diagonal(program.curvature), {"x_l": program.lower, "x_u": program.upper}
            self._piqp.update(P=curvature, c=-pull, b=program.equal.bound, **bounds)
        else:
            self._piqp = _set_up(program, pull, _PLANNING_ACCURACY)
        self._last = program

        if (status := self._piqp.solve()) != piqp.PIQP_SOLVED:
            raise SolverError(f"the solver stopped with {status.name}")
        return np.array(self._piqp.result.x)


def _set_up(program: Program, pull: Floats, accuracy: float) -> Any:
    solver, equal, at_most = _with_accuracy(piqp.SparseSolver(), accuracy), program.equal, program.at_most
    solver.setup(
        P=_diagonal(program.curvature),
        c=-pull,
        A=equal.for_piqp if equal else None,
        b=equal.bound if equal else None,
        G=at_most.for_piqp if at_most else None,
        h_u=at_most.bound if at_most else None,
        x_l=program.lower,
        x_u=program.upper,
    )
    return solver


def _with_accuracy(solver: Any, accuracy: float) -> Any:
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = accuracy
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = accuracy / 1000
    # Every problem here is feasible and bounded, but wide ranges of scale can look otherwise.
    solver.settings.eps_primal_inf = solver.settings.eps_dual_inf = 1e-30
    return solver


def _diagonal(values: Floats) -> sparse.csc_matrix:
    """SciPy is slow to check a new matrix, so this copies a checked one."""
    matrix = copy(_identity(len(values)))
    matrix.data = np.asarray(values, dtype=float)
    return matrix


@lru_cache(maxsize=16)
def _identity(size: int) -> sparse.csc_matrix:
    return sparse.csc_matrix(sparse.eye_array(size))
