"""When a live value is worth sending: once it has moved enough, and every so often to show that its sender lives.

Each message spends one of a stock that refills at a fixed rate. As the stock runs low, a change must be larger to be
sent. So large steps still go at once, and no day has more messages than that rate gives.
"""

import math
from collections.abc import Sequence
from operator import sub

# In ticks. A value counts for two beats and a little, so that one may be lost.
BEAT = 30
LASTS = 2 * BEAT + 5
# With longer ticks there is little to save.
LONGEST_TICK_S = 10
# The least change that is sent, in W or var.
_STEP_W = 50
_STOCK = 120
# Ticks for each message: at one tick a second, 3 MB a day for a home that steers nothing and 7 for one that does.
_TICKS_A_MESSAGE = {False: 16, True: 7}


class OnChange:
    def __init__(self, *, is_der: bool) -> None:
        self._refill = 1 / _TICKS_A_MESSAGE[is_der]
        self._stock, self._tick, self._sent_in = float(_STOCK), 0, 0
        self._sent: Sequence[float] = ()

    def is_due(self, tick: int, values: Sequence[float]) -> bool:
        """Asked once a tick. If so, they count as sent."""
        self._stock, self._tick = min(self._stock + max(tick - self._tick, 0) * self._refill, _STOCK), tick
        if self._sent and 0 <= tick - self._sent_in < BEAT:
            is_alike = len(values) == len(self._sent)
            moved_w = max(map(abs, map(sub, values, self._sent))) if is_alike else math.inf
            if self._stock < 1 or moved_w < _STEP_W * _STOCK / self._stock:
                return False
        self._stock, self._sent, self._sent_in = self._stock - 1, values, tick
        return True
