"""Two corrections to the dual variables of rule `split`, where ADMM by itself would move them too slowly.

Both vanish at the optimum, or only choose among duals that suit it equally, so they change no contract.
"""

import numpy as np

from gridpact.arrays import Floats
from gridpact.market.limits import SIDE_SIGN, Limits


def shift_clusters(limits: Limits, curvature: Floats) -> Floats:
    """Return what to add to each copy's dual to bring its cluster into balance.

    A chained pair feels only the sum of its two shadow prices. So if a cluster's sellers all raise theirs
    and its buyers all lower theirs by as much, nothing changes inside. Only the pairs at its edge, which
    are tied at one end, trade more or less. ADMM finds that common level slowly, because it spreads the
    cluster's imbalance over all of its pairs. This is one Newton step on the level alone.
    """
    clusters, is_chained = limits.clusters, limits.is_chained
    is_edge = limits.is_tied.any(axis=0) & ~is_chained
    chained_pairs = clusters.total(is_chained)

    # A pair's give is the kWh by which its trade falls when its prices rise by 1.
    edge_give = clusters.total(np.where(is_edge, 1 / curvature, 0))
    # A cluster may have no edge, until the shift takes some party off its limit. One average pair stands in for that.
    average_give = clusters.total(np.where(is_chained, 1 / curvature, 0)) / np.maximum(chained_pairs, 1)
    level = np.divide(
        limits.imbalance_kwh, edge_give + average_give, out=np.zeros_like(curvature), where=chained_pairs > 0
    )

    # No shadow price falls below zero.
    return np.where(limits.is_tied, np.maximum(SIDE_SIGN * level, -limits.prices), 0)


def lower_priced_out(limits: Limits, pull: Floats) -> Floats:
    """Return the lowest duals that keep each priced-out pair out, shared in proportion to the shadow prices.

    Anything up to the shadow prices themselves would do, but duals that high hold the prices up when these fall.
    """
    both_prices = limits.prices.sum(axis=0)
    return limits.prices * np.divide(pull, both_prices, out=np.zeros_like(pull), where=both_prices > 0)
