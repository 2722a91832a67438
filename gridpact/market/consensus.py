"""The PCC's side of consensus ADMM: its closed-form step, the penalties and the stopping test.

Arrays are shaped (quantity, side, pair). Quantity 0 is energy and, under rule `paper`, 1 is the
side's gain. Side 0 is the seller's copy of a pair and side 1 the buyer's.

The iteration is in Douglas–Rachford form. The PCC sends `point`, which is its own value less the
scaled dual variable, and each party returns the nearest copy that suits it.
"""

from dataclasses import dataclass

import numpy as np

from gridpact.market.anderson import Anderson
from gridpact.market.book import Book
from gridpact.units import MICRO, Floats, Ints

TOLERANCE_KWH = 5e-5
_RELAXATION = 1.7

_ADAPT_EVERY = 5
# ADMM is only sure to converge once its penalties stand still.
_ADAPT_UNTIL = 300
_IMBALANCE = 2.0
_BOOST_STEP = 3.0
_MOST_BOOST = 300.0
# Penalties, in units of a pair's curvature.
_FREE, _HELD = 1.0, 3.0
_GAIN_STIFFNESS = 20.0


@dataclass(frozen=True)
class Residuals:
    """How far the copies are from agreeing (primal) and from being optimal (dual), both in kWh."""

    primal_kwh: float
    dual_kwh: float

    def within(self, tolerance_kwh: float) -> bool:
        return max(self.primal_kwh, self.dual_kwh) <= tolerance_kwh


class Consensus:
    def __init__(self, book: Book, pairs: Ints) -> None:
        """Negotiate the given open pairs, starting from the controller's target."""
        self._book, self._pairs = book, pairs
        self._owners = book.owners[:, pairs]
        self._curvature = book.curvature[pairs]
        self._pull = book.pull(book.best_margin)[pairs]
        self._boost = np.ones(len(book.ids))
        self._anderson = Anderson()
        self._round = 0

        energy = np.minimum(book.target_kwh[pairs], book.limit_kwh[self._owners].min(axis=0))
        self.point = np.tile(energy, (1, 2, 1))
        self.penalty = np.tile(self._curvature, (1, 2, 1))
        # What one unit of each quantity is worth in kWh, so that one tolerance serves both.
        self._in_kwh = np.ones_like(self.point)

        if book.case.rule == "paper":
            price = np.maximum(book.highest[pairs], 1) / MICRO
            turnover = book.limit_kwh[self._owners] * price
            gains = self._both_gains(energy, energy * np.mean(book.gain_band, axis=0)[pairs])
            self.point = np.stack([self.point[0], gains])
            self.penalty = np.stack([self.penalty[0], _GAIN_STIFFNESS * book.weight[self._owners] / turnover**2])
            self._in_kwh = np.stack([self._in_kwh[0], self._in_kwh[0] / price])

        self.agreed = self._earlier = self.point

    def restart(self) -> None:
        """Forget the history, because the parties' objectives have changed."""
        self._anderson.reset()

    def advance(self, copies: Floats) -> Residuals:
        """Take the parties' copies, update `agreed`, and choose the next `point` and `penalty`."""
        self._round += 1
        self.agreed = self._own_step(2 * copies - self.point)
        residuals = self._measure(self.agreed - copies)

        aim = self.agreed
        if self._round % _ADAPT_EVERY == 1 and self._round < _ADAPT_UNTIL and self._adapt(copies):
            self._anderson.reset()
            aim = self._own_step(2 * copies - self.point)

        gap = aim - copies
        self.point = self._anderson.next_point(self.point + _RELAXATION * gap, gap * np.sqrt(self.penalty))
        return residuals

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

    def _measure(self, gap: Floats) -> Residuals:
        # Gaps that are small on each pair can still add up to a real excess over one party's limit.
        primal = max(np.abs(gap * self._in_kwh).max(initial=0), np.abs(self._by_party(gap[0])).max(initial=0))
        force = (self.penalty[0] * gap[0]).sum(axis=0)
        return Residuals(float(primal), float(np.abs(force / self._curvature).max(initial=0)))

    def _adapt(self, copies: Floats) -> bool:
        """Stiffen the copies that limits hold, more so where the primal residual lags behind the dual."""
        energy, agreed, penalty = copies[0], self.agreed[0], self.penalty[0]
        at_limit = self._by_party(np.where(energy > 0, self.point[0] - energy, 0)) > TOLERANCE_KWH / 100

        if self._round > 1:
            moved = (agreed - self._earlier[0]) / _ADAPT_EVERY * penalty / self._curvature
            primal, dual = np.sqrt(self._by_party((agreed - energy) ** 2)), np.sqrt(self._by_party(moved**2))
            unsettled = np.maximum(primal, dual) > TOLERANCE_KWH / 3
            self._boost[unsettled & at_limit & (primal > _IMBALANCE * dual)] *= _BOOST_STEP
            self._boost[unsettled & (dual > _IMBALANCE * primal)] /= _BOOST_STEP
            self._boost = np.clip(self._boost, 1, _MOST_BOOST)
        self._earlier = self.agreed

        held = at_limit[self._owners]
        idle = (agreed == 0) & (energy == 0)
        factor = np.where(held.all(axis=0) | idle, _HELD, _FREE) * np.where(held, self._boost[self._owners], 1)
        updated = factor * self._curvature
        if np.array_equal(updated, penalty):
            return False

        # The dual variable, penalty·(point − copy), stays as it is.
        self.point = np.stack([energy + (self.point[0] - energy) * penalty / updated, *self.point[1:]])
        self.penalty = np.stack([updated, *self.penalty[1:]])
        return True

    def _by_party(self, amounts: Floats) -> Floats:
        return np.bincount(self._owners.ravel(), amounts.ravel(), len(self._boost)).astype(float)
