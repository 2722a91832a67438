"""A device that takes no power, only modes. Switching between them gives the wanted power on average."""

import math
from collections.abc import Mapping
from typing import Generic, TypeVar

Mode = TypeVar("Mode")

# A mode that comes this close to the wanted power is simply taken, and two that differ by less are alike.
NEAR_W = 50


class ModeSwitch(Generic[Mode]):
    def __init__(self, least_s: float) -> None:
        """Each mode but the first is kept for at least `least_s`."""
        self._least_s = self._span_s = max(least_s, 1)
        self._mode: Mode | None = None
        self._picked: Mode | None = None  # at `_now`, where it may still be picked anew
        self._now = self._since = -math.inf
        self._short_w = self._owed_ws = 0.0

    @property
    def is_held(self) -> bool:
        """Whether the last pick had to stay in its mode."""
        return 0 <= self._now - self._since < self._least_s

    def pick(self, now: float, wanted_w: float, powers_w: Mapping[Mode, float]) -> Mode:
        """Of modes that do alike, it stays in the present one, or else takes the first."""
        if now != self._now:
            self._advance(now)
        lowest_w, highest_w = min(powers_w.values()), max(powers_w.values())
        wanted_w, most_ws = min(max(wanted_w, lowest_w), highest_w), (highest_w - lowest_w) * self._span_s
        is_met = any(abs(watts - wanted_w) <= NEAR_W for watts in powers_w.values())
        self._owed_ws = 0 if is_met else min(max(self._owed_ws, -most_ws), most_ws)

        aim_w = wanted_w + self._owed_ws / self._span_s
        mode = min(powers_w, key=lambda each: abs(powers_w[each] - aim_w))
        if (present := self._mode) is not None and present in powers_w:
            mode = present if self.is_held or abs(powers_w[present] - powers_w[mode]) <= NEAR_W else mode
        self._picked, self._short_w = mode, wanted_w - powers_w[mode]
        return mode

    def _advance(self, now: float) -> None:
        if 0 < (seconds := now - self._now) < math.inf:
            self._owed_ws += self._short_w * seconds
            self._span_s = max(self._least_s, seconds)
        if self._picked != self._mode:
            self._mode, self._since = self._picked, -math.inf if self._mode is None else self._now
        self._now = now
