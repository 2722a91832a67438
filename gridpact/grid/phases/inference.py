"""Which phase each home is on, from its meter's voltage.

Voltages on one phase of a branch rise and fall together, which sorts its homes into three groups. The grid's model
then says what each home's voltage would have been on each phase, given everyone's power. First whole groups, then
single homes, go to the phase that fits. Only changes from one reading to the next count, so a meter's offset does not.

Voltages cannot say which group the operator calls a. The site file's phases name them, as far as it has any.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.special import softmax

from gridpact.arrays import Complexes, Floats, Ints
from gridpact.grid.phases.model import PhaseGrid

_MOST_ROUNDS = 10
_NAMINGS = np.array([*permutations(range(3))])
# Errors of a model last, so readings are far from independent. A record counts as at most this many.
_INDEPENDENT_READINGS = 24
# The variance of the step between two readings that are rounded to 0.1 V.
_ROUNDING_V2 = 2 * 0.1**2 / 12


@dataclass(frozen=True)
class Record:
    """NaN stands for what is not known."""

    nodes: Ints
    shares: Floats  # by home and phase, as the site file has them
    power_va: Complexes  # by home and reading
    voltage_v: Floats  # the same, of those whose meter gives just one
    by_phase_w: Floats  # by home, reading and phase, of those whose devices are on different phases


def infer_phases(grid: PhaseGrid, record: Record, asked: Ints) -> Floats:
    """For each home that is asked about, the chance of each phase."""
    fit, regions = _Fit(grid, record, asked), grid.region[record.nodes[asked]]
    branches = sorted((np.flatnonzero(regions == each) for each in np.unique(regions)), key=len, reverse=True)
    phases = np.zeros(len(asked), dtype=np.int64)
    for homes in branches:
        phases[homes] = _groups(fit.steps_v[homes])

    # By branch: how sure it is that its groups are named like those of the others.
    aligned = np.ones(len(asked))
    for _ in range(_MOST_ROUNDS):
        before = phases
        for homes in branches:
            tried = [np.where(regions == regions[homes[0]], naming[phases], phases) for naming in _NAMINGS]
            misfits = np.array([np.log(fit.misfit_v2(each)[np.arange(len(asked)), each]).sum() for each in tried])
            phases = tried[misfits.round(6).argmin()]
            if homes is not branches[0]:
                aligned[homes] = softmax(-_INDEPENDENT_READINGS / 2 * misfits / len(homes)).max()
        phases = (misfit_v2 := fit.misfit_v2(phases)).argmin(axis=1)
        if (phases == before).all():
            break

    readings = np.minimum(np.isfinite(fit.steps_v).sum(axis=1), _INDEPENDENT_READINGS)
    chances = softmax(-readings[:, None] / 2 * np.log(misfit_v2), axis=1)
    chances = aligned[:, None] * chances + (1 - aligned[:, None]) / 3

    def agreement(naming: Ints) -> tuple[int, bool]:
        """Where that ties, the phases keep their order, which the coupling between them has shown."""
        return round((chances[:, naming] * (record.shares[asked] == 1)).sum()), (naming[1] - naming[0]) % 3 == 1

    return np.asarray(chances[:, max(_NAMINGS, key=agreement)])


def _groups(steps_v: Floats) -> Ints:
    """The three that hang together best, once what all have in common is taken out. Each home seeds one try."""
    own_v = np.nan_to_num(steps_v - _common_v(steps_v))
    own = own_v / np.linalg.norm(own_v, axis=1, keepdims=True).clip(1e-9)
    likeness = own @ own.T

    def around(first: int) -> tuple[float, Ints]:
        seeds = [first]
        while len(seeds) < 3:
            seeds.append(int(np.argmin(likeness[seeds].max(axis=0))))
        nearness = likeness[seeds]
        for _ in range(_MOST_ROUNDS):
            members = np.eye(3)[nearness.argmax(axis=0)].T
            nearness = members @ likeness / np.sqrt(np.diag(members @ likeness @ members.T).clip(1e-9))[:, None]
        return nearness.max(axis=0).sum(), nearness.argmax(axis=0)

    return max(map(around, range(len(own))), key=lambda each: each[0])[1]


def _common_v(steps_v: Floats) -> Floats:
    return np.asarray(np.nansum(steps_v, axis=0) / np.isfinite(steps_v).sum(axis=0).clip(1))


class _Fit:
    def __init__(self, grid: PhaseGrid, record: Record, asked: Ints) -> None:
        self.steps_v, nodes = np.diff(record.voltage_v[asked]), record.nodes
        steps_va = np.nan_to_num(np.diff(record.power_va))
        self._steps = np.concatenate([steps_va[asked].real, steps_va[asked].imag])

        # By the phase of a W or var, and then by the asked home and phase that feel it, and the home that gives it.
        by_w, by_var = (
            grid.phase_v
            * np.array([grid.rise_pu(nodes, np.tile(unit, (len(nodes), 1)))[nodes[asked]] for unit in units])
            for units in (np.eye(3), 1j * np.eye(3))
        )
        self._rise_v = np.concatenate([by_w[..., asked], by_var[..., asked]], axis=3)

        others_va = steps_va[..., None] * record.shares[:, None]
        told_w = np.diff(record.by_phase_w, axis=1)
        others_va.real = np.where(np.isnan(told_w), others_va.real, told_w)
        others_va[asked] = 0
        self._others_v = sum(by_w[n] @ others_va[..., n].real + by_var[n] @ others_va[..., n].imag for n in range(3))

    def misfit_v2(self, phases: Ints) -> Floats:
        """Of each home on each phase, with the others on these."""
        homes, columns = np.arange(len(phases)), np.arange(2 * len(phases))
        rise_v = np.moveaxis(self._rise_v[np.tile(phases, 2), :, :, columns], 0, 2)
        # A home's own power moves with it to the phase that is tried.
        rise_v[np.tile(homes, 2), :, columns] = self._rise_v[0, np.tile(homes, 2), 0, columns][:, None]
        errors_v = self.steps_v[:, None] - self._others_v - rise_v @ self._steps

        # What is left over on all of them alike comes from the grid above.
        squares_v2 = (errors_v - _common_v(errors_v[homes, phases])) ** 2
        return np.asarray(np.nansum(squares_v2, axis=2) / np.isfinite(squares_v2).sum(axis=2).clip(1) + _ROUNDING_V2)
