"""One thing that a device can be told, such as its battery's power: when to tell it, and whether to trust it.

It is told at the start, on a change, and to renew its timer. Changes have a daily budget, since some devices keep their
settings in flash; letting go is always allowed. A control that fails is let go, and tried again after a pause.
"""

import math
import time
from dataclasses import dataclass

from gridpact.devices.driver import Warn
from gridpact.devices.settings import Steered
from gridpact.units import DAY_S, HOUR_S

# A setpoint that has to be renewed lives in RAM, and may change every three seconds. Any other, every five minutes.
_CHANGES_A_DAY_RENEWED = 28_800
_CHANGES_A_DAY = 288
# The budget can be saved up for an hour, and to no less than this.
_LEAST_SAVED = 12
_DEADBAND_W = 50
_OBEY_S = 180
# A power follows if it lies between these shares of what was asked, give or take the slack.
_LEAST_SHARE, _MOST_SHARE, SLACK_W = 0.5, 1.3, 300
# The pause after a failure doubles from the first to the longest, and starts again after that long without one.
_FIRST_PAUSE_S = HOUR_S
_LONGEST_PAUSE_S = DAY_S
# A release that fails is tried again, after a wait that doubles between these.
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1, HOUR_S


@dataclass(frozen=True, slots=True)
class Order:
    state: str
    power_w: float = 0
    beside_w: float = 0  # what flows through the same setpoint, such as the PV of an inverter that is told its total

    @property
    def total_w(self) -> float:
        return self.power_w + self.beside_w


def follows(actual_w: float, asked_w: float, *, may_be_less: bool = False) -> bool:
    lowest_w, highest_w = sorted([0 if may_be_less else _LEAST_SHARE * asked_w, _MOST_SHARE * asked_w])
    return lowest_w - SLACK_W <= actual_w <= highest_w + SLACK_W


class Control:
    def __init__(self, name: str, settings: Steered, complain: Warn, *, renew_s: float | None = None) -> None:
        self.name, self.renew_s, self._settings, self._complain = name, renew_s, settings, complain
        self.obey_s, self.deadband_w = settings.obey_seconds or _OBEY_S, _DEADBAND_W
        self.order: Order | None = None  # what the device is to hold; None leaves it to itself
        self.is_told = False  # whether it has been told that
        self._renewed_at = self._paid_at = time.monotonic()
        self._saved = math.inf
        self._off_since: float | None = None
        self._trusted_from, self._pause_s = -math.inf, 0.0
        self._retry_at, self._retry_s = math.inf, 0.0

    @property
    def is_trusted(self) -> bool:
        return time.monotonic() >= self._trusted_from

    @property
    def needs_renewing(self) -> bool:
        return bool(self.order and self.renew_s and time.monotonic() - self._renewed_at >= self.renew_s)

    def want(self, wanted: Order | None) -> bool:
        """Take this order if it is a change that can be afforded. Return whether the device must be told."""
        wanted, held = wanted if self.is_trusted else None, self.order
        if wanted and held and wanted.state == held.state:
            is_change = abs(wanted.total_w - held.total_w) >= self.deadband_w
        else:
            is_change = wanted != held
        if is_change and wanted and not self._pay():
            # Its own rules are better than a state that is no longer wanted.
            is_change, wanted = bool(held and held.state != wanted.state), None
        if is_change:
            self.order, self.is_told, self._retry_at, self._retry_s = wanted, False, math.inf, 0
            if not held:
                self._renewed_at, self._off_since = -math.inf, None
        elif time.monotonic() >= self._retry_at:
            self.is_told, self._retry_at = False, math.inf
        return not self.is_told or self.needs_renewing

    def retry_release(self) -> None:
        self._retry_s = min(max(2 * self._retry_s, _FIRST_RETRY_S), _LONGEST_RETRY_S)
        self._retry_at = time.monotonic() + self._retry_s

    def hurry_release(self) -> None:
        """The driver is ending, so a retry cannot wait."""
        if self._retry_at < math.inf:
            self._retry_at = 0

    def note_told(self, *, has_renewed: bool) -> None:
        self.is_told = True
        if has_renewed:
            self._renewed_at = time.monotonic()

    def watch(self, *, is_following: bool, otherwise: str) -> None:
        now = time.monotonic()
        if is_following or not self.order:
            self._off_since = None
        elif self._off_since is None:
            self._off_since = now
        elif now - self._off_since >= self.obey_s:
            self.fail(otherwise)

    def fail(self, cause: str) -> None:
        if not self.is_trusted:
            return
        now, self._off_since = time.monotonic(), None
        is_first = now - self._trusted_from > _LONGEST_PAUSE_S
        self._pause_s = _FIRST_PAUSE_S if is_first else min(2 * self._pause_s, _LONGEST_PAUSE_S)
        self._trusted_from = now + self._pause_s
        self._complain(f"{self.name} does not obey: {cause}; it is left alone for {self._pause_s / HOUR_S:g} h")

    def _pay(self) -> bool:
        now = time.monotonic()
        a_day = self._settings.changes_a_day or (_CHANGES_A_DAY_RENEWED if self.renew_s else _CHANGES_A_DAY)
        self._saved = min(self._saved + a_day * (now - self._paid_at) / DAY_S, max(a_day / 24, _LEAST_SAVED))
        self._paid_at = now
        if self._saved < 1:
            return False
        self._saved -= 1
        return True
