"""What a round's answers show of the parties' limits. Arrays are shaped (side, pair), or (pair) where they say so."""

from dataclasses import dataclass

import numpy as np

from gridpact.arrays import Flags, Floats, Ints
from gridpact.market.admm.clusters import Clusters

# A smaller cut is the rounding error of a coordinator's solver, and not a limit that binds.
_NOISE_KWH = 2.5e-7

# Lines up with the sides: a seller's copy, then a buyer's.
SIDE_SIGN = np.array([[1.0], [-1.0]])


@dataclass(frozen=True)
class Limits:
    prices: Floats  # the shadow price of each copy's party
    is_tied: Flags  # the copy trades, and its party is at its limit
    is_idle: Flags  # by pair: it does not trade
    is_priced_out: Flags  # by pair: it is idle, and its two shadow prices exceed what a first kWh is worth
    clusters: Clusters
    imbalance_kwh: Floats  # by pair: by how much more its cluster's sellers are overdrawn than its buyers

    @classmethod
    def read(
        cls,
        *,
        copies_kwh: Floats,
        agreed_kwh: Floats,
        party_cut_kwh: Floats,
        prices: Floats,
        is_too_dear: Flags,
        holders: Ints,
    ) -> "Limits":
        """`party_cut_kwh` is what each copy's party cut off its point, over all the pairs on which it trades."""
        is_priced_out = (agreed_kwh == 0) & is_too_dear
        is_unwanted = (agreed_kwh == 0) & (copies_kwh == 0).all(axis=0)
        is_idle = is_priced_out | is_unwanted

        is_tied = (party_cut_kwh > _NOISE_KWH) & ~is_idle
        clusters = Clusters(holders, is_tied)
        overdrawn_kwh = np.where(is_tied, agreed_kwh - copies_kwh, 0)
        imbalance_kwh = clusters.total((SIDE_SIGN * overdrawn_kwh).sum(axis=0))
        return cls(prices, is_tied, is_idle, is_priced_out, clusters, imbalance_kwh)

    @property
    def is_chained(self) -> Flags:
        """By pair: limits hold it at both ends."""
        return np.asarray(self.is_tied.all(axis=0))
