"""Convex quadratic programs, solved by PIQP."""

from dataclasses import dataclass

import numpy as np
import piqp
from scipy import sparse

from gridpact.arrays import Floats
from gridpact.errors import SolverError


@dataclass(frozen=True)
class Rows:
    """Linear constraints: `matrix` times x, against `bound`."""

    matrix: sparse.csc_array
    bound: Floats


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
    size = len(curvature)
    diagonal = sparse.csc_array((curvature, np.arange(size), np.arange(size + 1)), shape=(size, size))

    # Badly scaled problems stall short of the tolerance asked for, and still reach a looser one.
    for accuracy in (tolerance, tolerance * 100, tolerance * 10_000):
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = accuracy
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = accuracy / 1000
        # Every problem here is feasible and bounded, but wide ranges of scale can look otherwise.
        solver.settings.eps_primal_inf = solver.settings.eps_dual_inf = 1e-30
        solver.setup(
            P=sparse.csc_matrix(diagonal),
            c=-pull,
            A=sparse.csc_matrix(equal.matrix) if equal else None,
            b=equal.bound if equal else None,
            G=sparse.csc_matrix(at_most.matrix) if at_most else None,
            h_u=at_most.bound if at_most else None,
            x_l=lower,
            x_u=upper,
        )
        if (status := solver.solve()) == piqp.PIQP_SOLVED:
            return np.array(solver.result.x)
    raise SolverError(f"the solver stopped with {status.name}")
