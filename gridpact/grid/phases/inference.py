"""Which phase each home is on, from its meter's voltage.

Voltages on one phase rise and fall together, which sorts the homes into three groups. The grid's model then says what
each home's voltage would have been on each phase, given everyone's power, and the home goes to the phase that fits.
Only changes from one reading to the next count, so a meter's own offset does not.

Voltages cannot say which group the operator calls a. The site file's phases name them, as far as it has any.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.special import softmax

from gridpact.arrays import Complexes, Floats, Ints
from gridpact.grid.phases.model import PhaseGrid

_MOST_ROUNDS = 20
# Phases follow each other in one of two orders, and the coupling between them tells which.
_TURNS = (0, 1, 2), (0, 2, 1)
# Errors of a model last, so readings are far from independent. A record counts as at most this many.
_INDEPENDENT_READINGS = 24
# The variance of the step between two readings that are rounded to 0.1 V.
_ROUNDING_V2 = 2 * 0.1**2 / 12


@dataclass(frozen=True)
class Record:
    """Arrays are shaped (home, reading), and are NaN where nothing is known."""

    nodes: Ints
    shares: Floats  # by home and phase, as the site file has them
    power_va: Complexes
    voltage_v: Floats  # of those whose meter gives just one


def infer_phases(grid: PhaseGrid, record: Record, asked: Ints) -> Floats:
    """For each home that is asked about, the chance of each phase."""
    steps_v, steps_va = np.diff(record.voltage_v[asked]), np.nan_to_num(np.diff(record.power_va))
    groups = _groups(steps_v)
    fits = [_Fit(grid, record, asked, steps_v, steps_va).settle(np.array(order)[groups]) for order in _TURNS]
    misfit_v2 = min(fits, key=lambda each: np.log(each.min(axis=1)).sum())

    readings = np.minimum(np.isfinite(steps_v).sum(axis=1), _INDEPENDENT_READINGS)
    chances = softmax(-readings[:, None] / 2 * np.log(misfit_v2), axis=1)
    is_stated = record.shares[asked] == 1
    names = max(
        permutations(range(3)), key=lambda order: (round((chances[:, order] * is_stated).sum()), _is_turn(order))
    )
    return np.asarray(chances[:, names])


def _is_turn(order: tuple[int, ...]) -> bool:
    """Whether it renames the phases and keeps their order."""
    return (order[1] - order[0]) % 3 == 1


def _groups(steps_v: Floats) -> Ints:
    """Around the three homes that differ most, once what all have in common is taken out."""
    own_v = _apart_from_all(steps_v)
    own = own_v / np.linalg.norm(own_v, axis=1, keepdims=True).clip(1e-9)
    likeness = own @ own.T
    seeds = [int(np.argmax(likeness.clip(0).sum(axis=1)))]
    while len(seeds) < 3:
        seeds.append(int(np.argmin(likeness[seeds].max(axis=0))))

    groups: Ints = likeness[seeds].argmax(axis=0)
    for _ in range(_MOST_ROUNDS):
        centres = np.eye(3)[groups].T @ own
        groups = (centres @ own.T / np.linalg.norm(centres, axis=1, keepdims=True).clip(1e-9)).argmax(axis=0)
    return groups


def _apart_from_all(steps_v: Floats) -> Floats:
    is_known, known_v = np.isfinite(steps_v), np.nan_to_num(steps_v)
    return np.asarray((known_v - known_v.sum(axis=0) / is_known.sum(axis=0).clip(1)) * is_known)


class _Fit:
    def __init__(self, grid: PhaseGrid, record: Record, asked: Ints, steps_v: Floats, steps_va: Complexes) -> None:
        self._grid, self._record, self._asked, self._steps_v, self._steps_va = grid, record, asked, steps_v, steps_va

    def settle(self, phases: Ints) -> Floats:
        """Move the homes until none fits better elsewhere. Return each one's misfit on each phase."""
        for _ in range(_MOST_ROUNDS):
            misfit_v2 = self._misfit_v2(phases)
            phases, before = misfit_v2.argmin(axis=1), phases
            if (phases == before).all():
                break
        return misfit_v2

    def _misfit_v2(self, phases: Ints) -> Floats:
        grid, nodes, asked, own = self._grid, self._record.nodes, self._asked, np.arange(len(self._asked))
        shares = self._record.shares.copy()
        shares[asked] = np.eye(3)[phases]

        # By home, phase and reading. A home's own power moves with it to the phase that is tried.
        modelled_v = np.zeros((len(asked), 3, self._steps_v.shape[1]))
        for unit, steps in (1 + 0j, self._steps_va.real), (1j, self._steps_va.imag):
            rise_v = grid.phase_v * grid.rise_pu(nodes, (unit * shares).astype(complex))[nodes[asked]]
            rise_v[own, :, asked] = rise_v[own, phases, asked][:, None]
            modelled_v += rise_v @ steps

        # What is left over on all of them alike comes from the grid above.
        errors_v = self._steps_v[:, None] - modelled_v
        upstream_v = errors_v[own, phases] - _apart_from_all(errors_v[own, phases])
        squares_v2 = (errors_v - upstream_v[:, None]) ** 2
        return np.asarray(np.nansum(squares_v2, axis=2) / np.isfinite(squares_v2).sum(axis=2).clip(1) + _ROUNDING_V2)
