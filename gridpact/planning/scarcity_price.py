"""The sellers' share of the gain on a shared kWh, in each step of the day's plan.

It is low where the street is long and high where it is short. Where batteries and loads balance it, the plan's shadow
price is what one more kWh is worth to them. At that price they would earn nothing, and still bear the forecast's risk.
So the coming slot, which is the one that is billed, is priced as the street would be without their help.
"""

import numpy as np

from gridpact.arrays import Floats
from gridpact.grid.delivery import is_balanced
from gridpact.market.sharing import LEAST_SHARE


def seller_shares(sharing_price: Floats, gain: Floats, *, planned_kw: Floats, alone_kw: Floats) -> Floats:
    """The prices are by step. The powers are each home's in the coming slot, by the street's plan and by its own."""
    shares = 1 / 2 + np.divide(sharing_price, gain, out=np.zeros(len(gain)), where=gain > 0)
    if is_balanced(planned_kw) and not is_balanced(alone_kw):
        shares[0] = 0 if alone_kw.sum() > 0 else 1
    return np.asarray(shares.clip(LEAST_SHARE, 1 - LEAST_SHARE))
