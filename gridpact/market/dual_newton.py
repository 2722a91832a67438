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
# By how much a seller with a shadow price may miss its limit.
_TOLERANCE_KWH = 1e-6
# The share by which rounding alone can raise the dual's value.
_NOISE = 1e-13

# The line search divides a step by this until the value falls.
_BACKTRACK = 3
# It gives up below this share of a full step.
_SHORTEST_STEP = 1e-6

# The damping is a share of the most curvature that a seller could have.
_FIRST_DAMPING = 0.1
_LEAST_DAMPING = 1e-10
# What it is multiplied by after a full step, and after a shortened one.
_LESS_DAMPING = 0.2
_MORE_DAMPING = 2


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
    point = dual.at(np.zeros(dual.sellers))
    damping = _FIRST_DAMPING

    for _ in range(_MOST_STEPS):
        is_free = (point.prices > 0) | (point.left_kwh < 0)
        if np.abs(point.left_kwh[is_free]).max(initial=0) <= _TOLERANCE_KWH:
            return point.energy

        step = dual.newton_step(point, np.flatnonzero(is_free), damping)
        share = 1.0
        while (trial := dual.at(np.maximum(point.prices + share * step, 0))).value > point.value * (1 + _NOISE):
            share /= _BACKTRACK
            if share < _SHORTEST_STEP:
                return None

        point = trial
        damping = max(damping * (_LESS_DAMPING if share == 1 else _MORE_DAMPING), _LEAST_DAMPING)
    return None


class _Dual:
    def __init__(self, book: Book) -> None:
        self.sellers, self._buyers = len(book.case.sellers), len(book.case.buyers)
        self._seller, self._buyer = book.owners[0], book.owners[1] - self.sellers
        self._surplus, self._demand = np.split(book.limit_kwh, [self.sellers])
        self._give = 1 / book.curvature  # the kWh by which a pair's trade falls when its prices rise by 1
        self._pull = book.pull(book.best_margin)
        self._most_give = np.bincount(self._seller, self._give, self.sellers)

    def at(self, prices: Floats) -> _Point:
        buyer, wish = self._buyer, self._pull - prices[self._seller]
        # A buyer's price only rises as pairs drop out, so none of them comes back.
        buyers_prices = np.zeros(self._buyers)
        give = np.where(wish > 0, self._give, 0)
        while True:
            excess = np.bincount(buyer, give * wish, self._buyers) - self._demand
            total_give = np.bincount(buyer, give, self._buyers)
            needed = np.divide(excess, total_give, out=np.zeros(self._buyers), where=total_give > 0)
            buyers_prices = np.maximum(buyers_prices, needed)
            net = wish - buyers_prices[buyer]
            if not (drops := (net <= 0) & (give > 0)).any():
                break
            give[drops] = 0

        energy = give * net
        left = self._surplus - np.bincount(self._seller, energy, self.sellers)
        value = energy @ net / 2 + prices @ self._surplus + buyers_prices @ self._demand
        return _Point(prices, energy, buyers_prices, left, value)

    def newton_step(self, point: _Point, free: Ints, damping: float) -> Floats:
        """The damping stands in for the curvature that a seller lacks while its buyers alone set its trades."""
        give = np.where(point.energy > 0, self._give, 0)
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
