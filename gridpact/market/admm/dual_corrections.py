"""Two corrections to the dual variables of rule `split`, where ADMM by itself would move them too slowly.

Both vanish at the optimum, or only choose among duals that suit it equally, so they change no contract.
"""

import numpy as np

from gridpact.arrays import Floats
from gridpact.market.admm.party_limits import SIDE_SIGN, Limits


def shift_clusters(limits: Limits, curvature: Floats) -> Floats:
    """Return what to add to each copy's dual to bring its cluster into balance.

    A chained pair feels only the sum of its two shadow prices. So if a cluster's sellers all raise theirs
    and its buyers all lower theirs by as much, nothing changes inside. Only the pairs at its edge, which
    are tied at one end, trade more or less. ADMM finds that common level slowly, because it spreads the
    cluster's imbalance over all of its pairs. This is one Newton step on the level alone.
    """
    clusters = limits.clusters
    give = 1 / curvature  # the kWh by which a pair's trade falls when its prices rise by 1
    direction = SIDE_SIGN * np.sign(limits.imbalance_kwh)
    edge_give = _edge_give(limits, give)
    step = np.abs(limits.imbalance_kwh) / edge_give

    # A party whose price reaches zero leaves its limit, and its pairs join the edge. So the step is
    # whole as far as the first such party, and from there on is shortened by the give of all it would release.
    room = np.where(limits.is_tied & (direction < 0), limits.prices, np.inf).min(axis=0)
    whole = np.minimum(step, clusters.least(room))
    released_give = clusters.total(np.where(room < step, give, 0))
    step = whole + (step - whole) / (1 + released_give / edge_give)

    return np.where(limits.is_tied, np.maximum(direction * step, -limits.prices), 0)


def _edge_give(limits: Limits, give: Floats) -> Floats:
    """For each pair, the give of its cluster's edge. It is infinite where nothing is chained, and no shift is due."""
    clusters, is_chained = limits.clusters, limits.is_chained
    is_edge = limits.is_tied.any(axis=0) & ~is_chained
    chained_pairs = clusters.total(is_chained)

    # A cluster may have no edge yet, so one of its chained pairs, an average one, is counted as well.
    average = clusters.total(np.where(is_chained, give, 0)) / np.maximum(chained_pairs, 1)
    return np.where(chained_pairs > 0, clusters.total(np.where(is_edge, give, 0)) + average, np.inf)


def lower_priced_out(limits: Limits, pull: Floats) -> Floats:
    """Return the lowest duals that keep each priced-out pair out, shared in proportion to the shadow prices.

    Anything up to the shadow prices themselves would do, but duals that high hold the prices up when these fall.
    """
    both_prices = limits.prices.sum(axis=0)
    share: Floats = np.divide(pull, both_prices, out=np.zeros_like(pull), where=both_prices > 0)
    return limits.prices * share
