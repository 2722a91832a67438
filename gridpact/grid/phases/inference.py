"""Which phase each home is on, from its meter's voltage.

Voltages on one phase of a branch rise and fall together, which sorts its homes into three groups. The grid's model
then says what each home's voltage would have been on each phase, given everyone's power. First whole groups, then
single homes, go to the phase that fits. Only changes from one reading to the next count, so a meter's offset does not.

Voltages cannot say which group the operator calls a. The site file's phases name them, as far as it has any.
"""

from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np
from scipy.special import softmax

from gridpact.arrays import Complexes, Flags, Floats, Ints
from gridpact.grid.phases.model import PhaseGrid

_MOST_ROUNDS = 10
# Branches that fit each other on the wrong phases hold each other there, so the search starts from several.
_STARTS = 3
_NAMINGS = np.array([*permutations(range(3))])
# Groups may share a phase: where most of a branch is on one, its near and far homes make two groups.
_PLACINGS = np.array([*product(range(3), repeat=3)])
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
    regions = grid.region[record.nodes[asked]]
    branches = sorted((regions == each for each in np.unique(regions)), key=np.count_nonzero, reverse=True)
    fit, orders = _Fit(grid, record, asked), [branches[n:] + branches[:n] for n in range(min(len(branches), _STARTS))]
    phases = min((_first_guess(grid, record, asked, order) for order in orders), key=fit.total_misfit)

    # By branch: how sure it is that its groups are named like those of the others.
    aligned = np.ones(len(asked))
    for _ in range(_MOST_ROUNDS):
        before = phases
        for branch in branches:
            phases, misfits = fit.best_move(phases, branch, _NAMINGS)
            if branch is not branches[0]:
                aligned[branch] = softmax(-_INDEPENDENT_READINGS / 2 * misfits / branch.sum()).max()
        phases = fit.settled(phases)
        if (phases == before).all():
            break

    readings = np.minimum(np.isfinite(fit.steps_v).sum(axis=1), _INDEPENDENT_READINGS)
    chances = softmax(-readings[:, None] / 2 * np.log(fit.misfit_v2(phases)), axis=1)
    chances = aligned[:, None] * chances + (1 - aligned[:, None]) / 3

    def agreement(naming: Ints) -> tuple[int, bool]:
        """Where that ties, the phases keep their order, which the coupling between them has shown."""
        return round((chances[:, naming] * (record.shares[asked] == 1)).sum()), (naming[1] - naming[0]) % 3 == 1

    return np.asarray(chances[:, max(_NAMINGS, key=agreement)])


def _first_guess(grid: PhaseGrid, record: Record, asked: Ints, branches: list[Flags]) -> Ints:
    """Branches join one at a time, and until then count as balanced. On guessed phases they would mislead the rest."""
    shares = record.shares.copy()
    shares[asked] = 1 / 3
    phases, has_joined = np.zeros(len(asked), dtype=np.int64), np.zeros(len(asked), dtype=bool)
    for branch in branches:
        has_joined |= branch
        phases[branch] = _groups(np.diff(record.voltage_v[asked[branch]]))
        fit = _Fit(grid, replace(record, shares=shares), asked[has_joined])
        phases[has_joined] = fit.settled(fit.best_move(phases[has_joined], branch[has_joined], _PLACINGS)[0])
    return phases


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

    def best_move(self, phases: Ints, branch: Flags, placings: Ints) -> tuple[Ints, Floats]:
        """The phases with one branch's groups placed in the best of these ways, and the misfit of each way."""
        tried = np.unique(np.where(branch, placings[:, phases], phases), axis=0)
        misfits = np.array([*map(self.total_misfit, tried)])
        return tried[misfits.round(6).argmin()], misfits

    def settled(self, phases: Ints) -> Ints:
        """Homes move one at a time, the worst first. Two neighbours that moved at once could swap for ever."""
        phases, has_moved = phases.copy(), np.zeros(len(phases), dtype=bool)
        while True:
            misfit_v2 = self.misfit_v2(phases)
            gain = np.where(has_moved, 1, misfit_v2[np.arange(len(phases)), phases] / misfit_v2.min(axis=1))
            if gain[home := gain.argmax()] <= 1:
                return phases
            phases[home], has_moved[home] = misfit_v2[home].argmin(), True

    def total_misfit(self, phases: Ints) -> float:
        return float(np.log(self.misfit_v2(phases)[np.arange(len(phases)), phases]).sum())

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
