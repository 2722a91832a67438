"""The PCC's side of consensus ADMM: its closed-form step, the penalties and the stopping test.

Arrays are shaped (quantity, side, pair). Quantity 0 is energy and, under rule `paper`, 1 is the
side's gain. Side 0 is the seller's copy of a pair and side 1 the buyer's.

The iteration is in Douglas–Rachford form. The PCC sends `point`, which is its own value less the
scaled dual variable, and each party returns the nearest copy that suits it.
"""

from dataclasses import dataclass

import numpy as np

from gridpact.arrays import Flags, Floats, Ints
from gridpact.market.anderson import Anderson
from gridpact.market.book import Book
from gridpact.market.clusters import Clusters
from gridpact.units import MICRO

TOLERANCE_KWH = 1e-4
# In units of the tolerance: what a cluster's gaps may add up to, the same for a huge one, and the dual residual.
_CLUSTER_SLACK, _SLACK_A_PAIR, _DUAL_SLACK = 8, 0.006, 5
# Nobody is asked the same twice. So a cluster this close to agreement rests, as does a point that moves this little.
_AT_REST, _NO_NEWS = 0.2, 0.1
_FEW = 0.2
_RELAXATION = 1.85

_ADAPT_EVERY = 5
# ADMM is only sure to converge once its penalties stand still.
_ADAPT_UNTIL = 300
# Penalties, in units of a pair's curvature. News must pass along chains of pairs that limits hold
# at both ends, and travels faster the stiffer they are, so theirs grows with their number.
_IDLE, _CHAINED, _CHAIN_GROWTH, _MOST_CHAINED = 20.0, 2.0, 0.3, 14.0
# Prices from the slot before have less far to go, and stiff chains would make them overshoot.
_SOFT, _SOFT_UNTIL = 0.4, 25
# A change costs the acceleration its memory, so a smaller factor than this is not worth it.
_WORTH_A_CHANGE = 2.2
_STUCK_AFTER, _STUCK_RATIO = 15, 10.0
_BOOST_STEP, _MOST_BOOST = 5.0, 1e4
_GAIN_STIFFNESS = 20.0


@dataclass(frozen=True)
class Residuals:
    """How far the copies are from agreeing (primal) and from being optimal (dual), both in kWh."""

    primal_kwh: float
    dual_kwh: float

    def within(self, tolerance_kwh: float) -> bool:
        return max(self.primal_kwh, self.dual_kwh / _DUAL_SLACK) <= tolerance_kwh


class Consensus:
    def __init__(self, book: Book, pairs: Ints, holders: Ints, start: Floats | None = None) -> None:
        """Negotiate the given open pairs, from the controller's target or from earlier shadow prices.

        `holders` says, for each party, who takes its step.
        """
        self._book, self._pairs = book, pairs
        self._owners = book.owners[:, pairs]
        self._holders = holders[self._owners]
        self._curvature = book.curvature[pairs]
        self._pull = book.pull(book.best_margin)[pairs]
        self._anderson = Anderson(len(pairs))
        self._is_warm = start is not None
        self._round, self._boost = 0, np.ones(len(pairs))
        self.shadow_prices = np.zeros(len(book.ids))  # what one more kWh of each party's limit is worth

        most_kwh = book.limit_kwh[self._owners].min(axis=0)
        energy = np.minimum(book.target_kwh[pairs], most_kwh)
        self.point = np.tile(energy, (1, 2, 1))
        self.penalty = np.tile(self._curvature, (1, 2, 1))
        if start is not None:
            prices = start[self._owners]
            energy = np.clip((self._pull - prices.sum(axis=0)) / self._curvature, 0, most_kwh)
            self.point = (energy + prices / self._curvature)[None]
        # What one unit of each quantity is worth in kWh, so that one tolerance serves both.
        self._in_kwh = np.ones_like(self.point)

        if book.case.rule == "paper":
            price = np.maximum(book.highest[pairs], 1) / MICRO
            turnover = book.limit_kwh[self._owners] * price
            gains = self._both_gains(energy, energy * np.mean(book.gain_band, axis=0)[pairs])
            self.point = np.stack([self.point[0], gains])
            self.penalty = np.stack([self.penalty[0], _GAIN_STIFFNESS * book.weight[self._owners] / turnover**2])
            self._in_kwh = np.stack([self._in_kwh[0], self._in_kwh[0] / price])

        self.agreed = self.point

    def restart(self) -> None:
        """Forget the history, because the parties' objectives have changed."""
        self._anderson.forget()

    def advance(self, copies: Floats) -> Residuals:
        """Take the parties' copies, update `agreed`, and choose the next `point` and `penalty`."""
        self._round += 1
        self.agreed = self._own_step(2 * copies - self.point)
        prices, held = self._read_limits(copies[0])
        # What the two limits would lose on a kWh that a pair without trade took from others.
        loss = np.where(self.agreed[0, 0] > 0, 0, prices.sum(axis=0) - self._pull) * self._is_split
        idle = (loss > 0) | ((self.agreed[0] == 0) & (copies[0] == 0)).all(axis=0)
        clusters = Clusters(self._holders, (held & ~idle) | (not self._is_split))

        primal, dual = self._measure(self.agreed - copies, clusters)
        residual = np.maximum(primal, dual / _DUAL_SLACK)
        rests = clusters.total(residual > _AT_REST * TOLERANCE_KWH) == 0
        is_adapting = self._round < _ADAPT_UNTIL
        if is_adapting and self._round % _ADAPT_EVERY == 1:
            self._balance(np.abs(self.agreed[0] - copies[0]).max(axis=0), dual)
            self._adapt(copies[0], held.all(axis=0) & ~idle, idle, rests, clusters)

        gap = self._own_step(2 * copies - self.point) - copies
        point = self._anderson.next_point(self.point + _RELAXATION * gap, gap * np.sqrt(self.penalty), clusters)
        if is_adapting:
            # Many dual values suit a pair that is priced out. Those at the edge would drag on its parties'
            # prices whenever these fall, so it takes the lowest that keep it out.
            lowest = prices * self._pull / np.maximum(prices.sum(axis=0), 1e-30)
            point[0] = np.where(loss > 0, lowest / self.penalty[0], point[0])
        self.point = np.where(self._is_news(point, clusters, residual > TOLERANCE_KWH) & ~rests, point, self.point)
        return Residuals(float(primal.max(initial=0)), float(dual.max(initial=0)))

    def _is_news(self, point: Floats, clusters: Clusters, is_open: Flags) -> Flags:
        """A party's point stays put while it would barely move, unless an open cluster would all but stand still."""
        shift = (np.abs(point - self.point) * self._in_kwh).max(axis=0)
        moves = (self._by_party(shift) > _NO_NEWS * TOLERANCE_KWH)[self._owners]
        waiting, moving = clusters.total(is_open & ~moves.all(axis=0)), clusters.total(moves[0] | moves[1])
        return np.asarray(moves | (moving < _FEW * waiting))

    @property
    def _is_split(self) -> bool:
        return self._book.case.rule == "split"

    def _read_limits(self, energy: Floats) -> tuple[Floats, Flags]:
        """From how far each party cut the point back: its shadow price, and whether its limit holds it."""
        cut = self.point[0] - energy
        self.shadow_prices = np.zeros(len(self._book.ids))
        np.maximum.at(self.shadow_prices, self._owners, self.penalty[0] * cut)
        at_limit = self._by_party(np.where(energy > 0, cut, 0)) > TOLERANCE_KWH / 400
        return self.shadow_prices[self._owners], at_limit[self._owners]

    def _own_step(self, wishes: Floats) -> Floats:
        """For each pair, minimise the distance from the target plus the penalties, within the band."""
        stiffness = self._curvature + self.penalty[0].sum(axis=0)
        pull = self._pull + (self.penalty[0] * wishes[0]).sum(axis=0)
        if len(wishes) == 1:
            return np.tile(np.maximum(0, pull / stiffness), (1, 2, 1))

        # A quadratic in the energy h and the seller's gain g; the buyer's gain is σh − (1−α)g.
        margin, kept = self._book.margin[self._pairs], 1 - self._book.case.alpha
        for_seller, for_buyer = self.penalty[1]
        hh = stiffness + for_buyer * margin**2
        hg = -for_buyer * margin * kept
        gg = for_seller + for_buyer * kept**2
        pull_h = pull + for_buyer * margin * wishes[1, 1]
        pull_g = for_seller * wishes[1, 0] - for_buyer * kept * wishes[1, 1]

        # The optimum lies on a ray g = slope·h: through the free optimum, or along an edge of the band.
        least, most = (edge[self._pairs] for edge in self._book.gain_band)
        free_h, free_g = gg * pull_h - hg * pull_g, hh * pull_g - hg * pull_h
        through = np.divide(free_g, free_h, out=least.copy(), where=free_h > 0)
        slopes = np.stack([least, most, np.clip(through, least, most)])
        along = np.maximum(0, pull_h + slopes * pull_g)
        energies = along / (hh + 2 * slopes * hg + slopes**2 * gg)

        inside = (free_h > 0) & (least <= through) & (through <= most)
        best = np.where(inside, 2, np.argmax((along * energies)[:2], axis=0)), np.arange(len(margin))
        energy = energies[best]
        return np.stack([np.tile(energy, (2, 1)), self._both_gains(energy, slopes[best] * energy)])

    def _both_gains(self, energy: Floats, seller_gain: Floats) -> Floats:
        buyer_gain = self._book.margin[self._pairs] * energy - (1 - self._book.case.alpha) * seller_gain
        return np.stack([seller_gain, buyer_gain])

    def _measure(self, gap: Floats, clusters: Clusters) -> tuple[Floats, Floats]:
        """Each pair's residuals. Gaps that are small on each pair can add up, at a party or along a chain."""
        own, at_party = np.abs(gap * self._in_kwh).max(axis=0), np.abs(self._by_party(gap[0]))[self._owners]
        slack = np.maximum(_CLUSTER_SLACK, _SLACK_A_PAIR * clusters.total(np.ones(gap.shape[-1])))
        along = np.abs(clusters.total(gap[0, 0] - gap[0, 1])) / slack
        force = (self.penalty[0] * gap[0]).sum(axis=0)
        return np.maximum(np.maximum(own, at_party).max(axis=0), along), np.abs(force / self._curvature)

    def _balance(self, apart_kwh: Floats, dual_kwh: Floats) -> None:
        """A pair whose copies stay apart while its energy stands still is waiting for its prices. Hurry them."""
        if self._round > _STUCK_AFTER:
            is_stuck = apart_kwh > np.maximum(TOLERANCE_KWH, _STUCK_RATIO * dual_kwh)
            self._boost *= np.where(is_stuck, _BOOST_STEP, np.where(dual_kwh > apart_kwh, 1 / _BOOST_STEP, 1))
            self._boost = self._boost.clip(1, _MOST_BOOST)

    def _adapt(self, energy: Floats, chained: Flags, idle: Flags, rests: Flags, clusters: Clusters) -> None:
        in_chain = np.minimum(_CHAINED * clusters.total(chained) ** _CHAIN_GROWTH, _MOST_CHAINED)
        if self._is_warm and self._round < _SOFT_UNTIL:
            in_chain = np.maximum(_SOFT * in_chain, 1)
        factor = np.where(idle, _IDLE, np.where(chained, in_chain, 1) * self._boost)
        wanted, penalty = factor * self._curvature, self.penalty[0]
        changes = ~rests & (np.abs(np.log(wanted / penalty[0])) > np.log(_WORTH_A_CHANGE))
        updated = np.where(changes, wanted, penalty)

        # The dual variable, penalty·(point − copy), stays as it is.
        point = np.where(changes, energy + (self.point[0] - energy) * penalty / updated, self.point[0])
        self.point, self.penalty = np.stack([point, *self.point[1:]]), np.stack([updated, *self.penalty[1:]])
        self._anderson.forget(changes & ~(idle & self._is_split))

    def _by_party(self, amounts: Floats) -> Floats:
        return np.bincount(self._owners.ravel(), amounts.ravel(), len(self._book.ids)).astype(float)
