"""The PCC's step of ADMM, which has a closed form for each pair.

It minimises the pair's own objective plus the penalties for leaving what the two sides wish. It knows
the target and the price band, and nothing of anyone's limit. Arrays are shaped as in `consensus`.
"""

import numpy as np

from gridpact.arrays import Flags, Floats, Ints
from gridpact.market.book import Book


class PccStep:
    def __init__(self, book: Book, pairs: Ints) -> None:
        self.curvature = book.curvature[pairs]
        self.pull = book.pull(book.best_margin)[pairs]
        self._rule = book.case.rule
        self._margin = book.margin[pairs]
        self._buyers_share = 1 - book.case.alpha  # of the price
        self._least_gain, self._most_gain = (edge[pairs] for edge in book.gain_band)

    def solve(self, wishes: Floats, penalty: Floats) -> Floats:
        """Return the PCC's value for every copy."""
        curvature = self.curvature + penalty[0].sum(axis=0)
        pull = self.pull + (penalty[0] * wishes[0]).sum(axis=0)
        if self._rule == "split":
            return np.tile(np.maximum(0, pull / curvature), (1, 2, 1))

        energy, seller_gain = self._solve_with_gains(curvature, pull, wishes[1], penalty[1])
        return np.stack([np.tile(energy, (2, 1)), self._both_gains(energy, seller_gain)])

    def is_too_dear(self, prices: Floats) -> Flags:
        """Whether a pair's two shadow prices rule out any trade. Under rule `paper` its gains may outweigh them."""
        if self._rule == "paper":
            return np.zeros(len(self.pull), dtype=bool)
        return np.asarray(prices.sum(axis=0) > self.pull)

    def gains_in_mid_band(self, energy: Floats) -> Floats:
        """Return each side's gain if the energy is traded at the middle of its band."""
        return self._both_gains(energy, energy * (self._least_gain + self._most_gain) / 2)

    def _both_gains(self, energy: Floats, seller_gain: Floats) -> Floats:
        buyer_gain = self._margin * energy - self._buyers_share * seller_gain
        return np.stack([seller_gain, buyer_gain])

    def _solve_with_gains(
        self, curvature: Floats, pull: Floats, wished_gains: Floats, gain_penalty: Floats
    ) -> tuple[Floats, Floats]:
        """Return the energy h and the seller's gain g under rule `paper`.

        The buyer's gain is σh − (1−α)g, so the cost is a quadratic in h and g alone:

            (hh·h² + 2·hg·h·g + gg·g²) / 2  −  pull_h·h  −  pull_g·g

        The band confines the gain on a kWh, g/h. The optimum is the free one if that lies within the
        band, and otherwise the better of those along the band's two edges.
        """
        sellers_penalty, buyers_penalty = gain_penalty
        sellers_pull, buyers_pull = gain_penalty * wished_gains
        hh = curvature + buyers_penalty * self._margin**2
        hg = -buyers_penalty * self._margin * self._buyers_share
        gg = sellers_penalty + buyers_penalty * self._buyers_share**2
        pull_h = pull + self._margin * buyers_pull
        pull_g = sellers_pull - self._buyers_share * buyers_pull

        def best_energy(gain_per_kwh: Floats) -> Floats:
            along = pull_h + gain_per_kwh * pull_g
            return np.asarray(np.maximum(0, along) / (hh + 2 * gain_per_kwh * hg + gain_per_kwh**2 * gg))

        def cost_saved(gain_per_kwh: Floats) -> Floats:
            return np.asarray(best_energy(gain_per_kwh) * (pull_h + gain_per_kwh * pull_g) / 2)

        least, most = self._least_gain, self._most_gain
        better_edge = np.where(cost_saved(least) >= cost_saved(most), least, most)

        # Cramer's rule. The determinant is positive, and cancels in the ratio.
        free_h, free_g = gg * pull_h - hg * pull_g, hh * pull_g - hg * pull_h
        free = np.divide(free_g, free_h, out=least.copy(), where=free_h > 0)
        is_in_band = (free_h > 0) & (least <= free) & (free <= most)

        gain_per_kwh = np.where(is_in_band, free, better_edge)
        energy = best_energy(gain_per_kwh)
        return energy, gain_per_kwh * energy
