"""What the homes and the PCC assume alike when they plan. Prices here are per kWh."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gridpact.arrays import Floats
from gridpact.market.settlement import Prices
from gridpact.units import MICRO

# An exchange with the grid that is avoided now is avoided for sure, and one tomorrow only if the forecast holds.
# So the nearest step's exchange costs this share of the typical price extra, and the last step's nothing.
_CAUTION = 0.03


def per_kwh(prices: Sequence[Prices]) -> Floats:
    """Return a row of retail prices and a row of feed-in prices."""
    return np.asarray(np.array([(each.retail_micro, each.feed_in_micro) for each in prices]).T / MICRO)


def typical_price(tariffs: Floats) -> float:
    """The unit in which plans are solved, so that they come out the same in any currency."""
    return float(np.abs(tariffs).max(axis=0).mean()) or 1.0


@lru_cache(maxsize=8)
def caution(hours: tuple[float, ...]) -> Floats:
    """In typical prices, for each step."""
    ahead = np.cumsum(hours) - hours
    prices = np.asarray(_CAUTION * (1 - ahead / sum(hours)))
    prices.flags.writeable = False
    return prices
