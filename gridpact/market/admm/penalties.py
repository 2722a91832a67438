"""The penalty on each pair's energy, in units of the pair's curvature.

A pair that is free to move settles soonest with a penalty of 1. A pair that is idle, or chained between two limits,
must instead pass on prices, and does that faster the stiffer it is. Short chains settle first and long ones want
more stiffness, so it grows with the rounds.
"""

import numpy as np

from gridpact.arrays import Floats
from gridpact.market.admm.party_limits import Limits

# Rounds between changes. A change in every round can keep pairs flipping between free and stiff.
_CHANGE_EVERY = 5
# What each change multiplies the stiffness by. Feeders clear before it has grown far, and suffer if it starts high.
_GROWTH = 1.5
# Stiffer chains overshoot: at 20, the case scale-1000 takes 88 rounds instead of 55.
_MOST_STIFFNESS = 12.0

# Residual balancing. Without it, a pair of 1 Wh beside large trades waits for its prices for over 150 rounds.
# A pair is stuck if its primal residual is this many times its dual one.
_STUCK_RATIO = 10.0
# What a stuck pair's penalty is multiplied by at each change, and later divided by.
_BOOST_STEP = 5.0
# Keeps the penalties of one party within what its arithmetic can resolve.
_MOST_BOOST = 1e4


class Penalties:
    def __init__(self, curvature: Floats) -> None:
        self._curvature = curvature
        self._stiffness = 1.0
        self._boost = np.ones_like(curvature)

    @staticmethod
    def is_due(round_number: int) -> bool:
        return round_number % _CHANGE_EVERY == 1

    def choose(self, limits: Limits, primal_kwh: Floats, dual_kwh: Floats, tolerance_kwh: float) -> Floats:
        """Return each pair's next penalty, given its residuals."""
        self._stiffness = min(self._stiffness * _GROWTH, _MOST_STIFFNESS)

        is_stuck = primal_kwh > np.maximum(tolerance_kwh, _STUCK_RATIO * dual_kwh)
        is_moving = dual_kwh > primal_kwh
        change = np.select([is_stuck, is_moving], [_BOOST_STEP, 1 / _BOOST_STEP], 1)
        self._boost = np.clip(self._boost * change, 1, _MOST_BOOST)

        trading = np.where(limits.is_chained, self._stiffness, 1) * self._boost
        return self._curvature * np.where(limits.is_idle, self._stiffness, trading)
