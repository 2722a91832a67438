"""The PCC's side of consensus ADMM.

Each pair's energy exists three times: the seller and the buyer hold a copy each, and the PCC a value of its own.
ADMM brings them to agree. In a round,

1. the PCC sends each party a point and a penalty for each of its pairs;
2. the party answers with the nearest copies within its limit (`local`). What it cuts off, times the penalty,
   is the copy's dual variable, and shows the shadow price of that limit (`limits`);
3. the PCC takes its own step (`pcc_step`), and measures the gap between its values and the copies;
4. it chooses penalties (`penalties`) and moves each point to  copy + dual / penalty + relaxation · gap.

That alone converges, but slowly where many limits bind together. So the move in step 4 is extrapolated: under
rule `split` by correcting the shadow prices (`corrections`), and under rule `paper` by `anderson`.

Arrays are shaped (quantity, side, pair). Quantity 0 is energy and, under rule `paper`, 1 is the side's gain.
Side 0 is the seller's copy of a pair and side 1 the buyer's.
"""

from dataclasses import dataclass

import numpy as np

from gridpact.arrays import Floats, Ints
from gridpact.market.admm.anderson import Anderson
from gridpact.market.admm.clusters import Clusters
from gridpact.market.admm.dual_corrections import lower_priced_out, shift_clusters
from gridpact.market.admm.party_limits import Limits
from gridpact.market.admm.pcc_step import PccStep
from gridpact.market.admm.penalties import Penalties
from gridpact.market.book import Book
from gridpact.units import MICRO

# The largest gap between a copy and the PCC's value at which ADMM may stop: a tenth of a contract's unit.
TOLERANCE_KWH = 1e-4
# In tolerances, what gaps may add up to at a party or over a cluster. All of it may fall to one contract.
_SUM_SLACK = 10
# In tolerances, the largest dual residual. It leaves markets of 10,000 within about 1.3 Wh of their optimum.
_DUAL_SLACK = 6
# A party whose point has moved less is not asked again. That saves about three messages in ten.
_LEAST_MOVE_KWH = 1e-5
# Plain ADMM has 1. More hastens large cases, but at 1.8 a feeder takes half as many rounds again.
_RELAXATION = 1.6
# After this round penalties stand still and prices go uncorrected, so that ADMM's proof of convergence applies.
_ADAPT_UNTIL = 300
# A gain's penalty, in units of its party's weight over its turnover squared. It trades the rounds of small cases, which
# want less, against those of large ones.
_GAIN_PENALTY = 20.0


@dataclass(frozen=True)
class Residuals:
    """How far the copies are from agreeing (primal) and from being optimal (dual), both in kWh."""

    primal_kwh: float
    dual_kwh: float

    def within(self, tolerance_kwh: float) -> bool:
        return self.primal_kwh <= tolerance_kwh and self.dual_kwh <= _DUAL_SLACK * tolerance_kwh


class Consensus:
    """`point` and `penalty` are the parties' questions. They change only for those who must be asked again."""

    def __init__(self, book: Book, pairs: Ints, holders: Ints, start: Floats | None = None) -> None:
        """Negotiate the given open pairs, from the controller's target or from earlier shadow prices.

        `holders` says, for each party, who takes its step.
        """
        self._owners = book.owners[:, pairs]
        self._holders = holders[self._owners]
        self._step = PccStep(book, pairs)
        self._penalties = Penalties(self._step.curvature)
        self._anderson: Anderson | None = None
        self._round = 0
        self.shadow_prices = np.zeros(len(book.ids))  # what one more kWh of each party's limit is worth

        energy, self.point = self._first_point(book, pairs, start)
        self.penalty = np.tile(self._step.curvature, (1, 2, 1))
        # What one unit of each quantity is worth in kWh, so that one tolerance serves both.
        self._in_kwh = np.ones_like(self.point)
        if book.case.rule == "paper":
            self._add_gains(book, pairs, energy)

        self.agreed = self.point
        # The iteration itself, which runs ahead of the questions of those who are not asked again.
        self._point, self._penalty = self.point, self.penalty

    def _first_point(self, book: Book, pairs: Ints, start: Floats | None) -> tuple[Floats, Floats]:
        """Return a guess at each pair's energy, and the point to which the parties would answer with it."""
        most_kwh = book.limit_kwh[self._owners].min(axis=0)
        if start is None:
            energy = np.minimum(book.target_kwh[pairs], most_kwh)
            return energy, np.tile(energy, (1, 2, 1))

        prices, curvature = start[self._owners], self._step.curvature
        energy = np.clip((self._step.pull - prices.sum(axis=0)) / curvature, 0, most_kwh)
        return energy, (energy + prices / curvature)[None]

    def _add_gains(self, book: Book, pairs: Ints, energy: Floats) -> None:
        price = np.maximum(book.highest[pairs], 1) / MICRO
        turnover = book.limit_kwh[self._owners] * price
        self.point = np.stack([self.point[0], self._step.gains_in_mid_band(energy)])
        self.penalty = np.stack([self.penalty[0], _GAIN_PENALTY * book.weight[self._owners] / turnover**2])
        self._in_kwh = np.stack([self._in_kwh[0], self._in_kwh[0] / price])

        # Gains tie a party's pairs together whether or not its limit binds.
        self._anderson = Anderson(Clusters(self._holders, np.ones(self._holders.shape, dtype=bool)))

    def restart(self) -> None:
        """Forget the history, because the parties' objectives have changed."""
        if self._anderson:
            self._anderson.forget()

    def advance(self, copies: Floats) -> Residuals:
        """Take the parties' copies, update `agreed`, and choose the next `point` and `penalty`."""
        self._round += 1
        duals = self._penalty * (self._point - copies)
        self.agreed = self._step.solve(copies - duals / self._penalty, self._penalty)
        gap = self.agreed - copies

        limits = self._read_limits(copies[0])
        dual_kwh = np.abs((self._penalty[0] * gap[0]).sum(axis=0)) / self._step.curvature
        residuals = Residuals(self._primal_kwh(gap, limits), float(dual_kwh.max()))

        if self._round < _ADAPT_UNTIL and self._penalties.is_due(self._round):
            apart_kwh = np.abs(gap[0]).max(axis=0)
            self._set_penalty(self._penalties.choose(limits, apart_kwh, dual_kwh, TOLERANCE_KWH))
        self._point = self._next_point(copies, duals, limits)
        self._update_questions(copies, limits)
        return residuals

    def _read_limits(self, energy: Floats) -> Limits:
        cut_kwh = self.point[0] - energy
        self.shadow_prices = np.zeros(len(self.shadow_prices))
        np.maximum.at(self.shadow_prices, self._owners, self.penalty[0] * cut_kwh)

        prices = self.shadow_prices[self._owners]
        return Limits.read(
            copies_kwh=energy,
            agreed_kwh=self.agreed[0, 0],
            party_cut_kwh=self._party_total(np.where(energy > 0, cut_kwh, 0)),
            prices=prices,
            is_too_dear=self._step.is_too_dear(prices),
            holders=self._holders,
        )

    def _primal_kwh(self, gap: Floats, limits: Limits) -> float:
        """Gaps that are small on each pair can add up at a party or over a cluster."""
        on_a_pair = np.abs(gap * self._in_kwh).max()
        at_a_party = np.abs(self._party_total(gap[0])).max()
        over_a_cluster = np.abs(limits.imbalance_kwh).max()
        return float(max(on_a_pair, at_a_party / _SUM_SLACK, over_a_cluster / _SUM_SLACK))

    def _set_penalty(self, energy_penalty: Floats) -> None:
        if self._anderson:
            self._anderson.forget(energy_penalty != self._penalty[0, 0])
        self._penalty = self._penalty.copy()
        self._penalty[0] = energy_penalty

    def _next_point(self, copies: Floats, duals: Floats, limits: Limits) -> Floats:
        penalty = self._penalty
        # The penalty may have changed since `agreed` was found.
        gap = self._step.solve(copies - duals / penalty, penalty) - copies
        point = copies + duals / penalty + _RELAXATION * gap

        if self._anderson:
            return self._anderson.next_point(point, gap * np.sqrt(penalty))
        if self._round < _ADAPT_UNTIL:
            point[0] += shift_clusters(limits, self._step.curvature) / penalty[0]
            point[0] = np.where(limits.is_priced_out, lower_priced_out(limits, self._step.pull) / penalty[0], point[0])
        return point

    def _update_questions(self, copies: Floats, limits: Limits) -> None:
        """Give a new question to each holder whose last answer no longer stands."""
        # Under the present penalty, this point would get exactly the last answer.
        answered = copies + self.penalty * (self.point - copies) / self._penalty
        move_kwh = np.abs(self._point - answered) * self._in_kwh
        # So would any point that leaves an empty copy below its party's shadow price.
        entering_kwh = np.maximum(0, self._point[0] - limits.prices / self._penalty[0])
        move_kwh[0] = np.where(copies[0] == 0, entering_kwh, move_kwh[0])

        holders_move_kwh = np.bincount(self._holders.ravel(), move_kwh.max(axis=0).ravel())
        # Whoever has moved most is always asked, so that no round is empty.
        is_asked = (holders_move_kwh >= min(_LEAST_MOVE_KWH, holders_move_kwh.max()))[self._holders]
        self.point = np.where(is_asked, self._point, self.point)
        self.penalty = np.where(is_asked, self._penalty, self.penalty)

    def _party_total(self, amounts: Floats) -> Floats:
        """For each copy, the sum over all of its party's copies."""
        return np.bincount(self._owners.ravel(), amounts.ravel()).astype(float)[self._owners]
