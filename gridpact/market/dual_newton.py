"""Rule `split` by Newton's method on the sellers' shadow prices.

Given every party's shadow price, a pair trades max(0, pull − seller's − buyer's) / curvature. Given the
sellers', each buyer's follows from its own limit. What is left is a convex function of the sellers'
alone, whose gradient is what each has left over.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridpact.arrays import Floats, Ints
from gridpact.market.book import Book

_MOST_STEPS = 80
_TOLERANCE_KWH = 1e-6
_NOISE = 1e-13


@dataclass(frozen=True)
class _Point:
    prices: Floats  # the sellers'
    energy: Floats
    buyers_prices: Floats
    left_kwh: Floats
    value: float


def solve_dual(book: Book) -> Floats | None:
    """Return each open pair's energy, or None if the optimality conditions are not met in good time."""
    dual = _Dual(book)
    point, damping = dual.at(np.zeros(dual.sellers)), 0.1
    for _ in range(_MOST_STEPS):
        is_free = (point.prices > 0) | (point.left_kwh < 0)
        if np.abs(point.left_kwh[is_free]).max(initial=0) <= _TOLERANCE_KWH:
            return point.energy

        step, share = dual.newton_step(point, np.flatnonzero(is_free), damping), 1.0
        enough = point.value * (1 + _NOISE)
        while (trial := dual.at(np.maximum(point.prices + share * step, 0))).value > enough:
            if (share := share / 3) < 1e-6:
                return None
        point, damping = trial, max(damping * (0.2 if share == 1 else 2), 1e-10)
    return None


class _Dual:
    def __init__(self, book: Book) -> None:
        self.sellers, self._buyers = len(book.case.sellers), len(book.case.buyers)
        self._seller, self._buyer = book.owners[0], book.owners[1] - self.sellers
        self._surplus, self._demand = np.split(book.limit_kwh, [self.sellers])
        self._give, self._pull = 1 / book.curvature, book.pull(book.best_margin)
        self._most_give = np.bincount(self._seller, self._give, self.sellers)

    def at(self, prices: Floats) -> _Point:
        buyer, wish = self._buyer, self._pull - prices[self._seller]
        # A buyer's price only rises as pairs drop out, so none of them comes back.
        theirs, give = np.zeros(self._buyers), self._give * (wish > 0)
        while True:
            excess = np.bincount(buyer, give * wish, self._buyers) - self._demand
            theirs = np.maximum(theirs, excess / np.bincount(buyer, give, self._buyers).clip(1e-30))
            net = wish - theirs[buyer]
            if not (drops := (net <= 0) & (give > 0)).any():
                break
            give[drops] = 0

        energy = give * net
        left = self._surplus - np.bincount(self._seller, energy, self.sellers)
        return _Point(prices, energy, theirs, left, energy @ net / 2 + prices @ self._surplus + theirs @ self._demand)

    def newton_step(self, point: _Point, free: Ints, damping: float) -> Floats:
        """The damping stands in for the curvature that a seller lacks while its buyers alone set its trades."""
        give = self._give * (point.energy > 0)
        own = np.bincount(self._seller, give, self.sellers) + damping * self._most_give

        # A buyer at its limit hands what one seller gives up to its other sellers.
        position = np.full(self.sellers, -1)
        position[free] = np.arange(len(free))
        tied = np.flatnonzero((give > 0) & (point.buyers_prices[self._buyer] > 0) & (position[self._seller] >= 0))
        shares = give[tied] / np.sqrt(np.bincount(self._buyer, give, self._buyers)[self._buyer[tied]])
        links = sparse.csr_array((shares, (position[self._seller[tied]], self._buyer[tied])), (len(free), self._buyers))
        hessian = sparse.csc_array(sparse.diags_array(own[free]) - links @ links.T)

        step = np.zeros(self.sellers)
        # It is positive definite, and too sparse to gain from working on several columns at a time.
        factors = splu(hessian, "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options={"SymmetricMode": True})
        step[free] = -factors.solve(point.left_kwh[free])
        return step
