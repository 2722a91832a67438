"""The part of an inverter's driver that does not depend on its protocol: when to say what."""

import math
import time
from dataclasses import replace

from gridpact.devices.driver import Fresh
from gridpact.devices.readings import Command, InverterReading

# Some inverters keep their setpoints in flash, so a smaller change is not worth a write.
_DEADBAND = 50  # W or var


class Steering:
    def __init__(self, revert_s: float) -> None:
        self._revert_s = revert_s
        self._wanted: Fresh[Command | None] = Fresh()
        self.sent: Command | None = None
        self._sent_at: float | None = None  # None while nobody knows what the device was last told
        self._free_pv_w = 0.0

    def command(self, command: Command | None) -> None:
        self._wanted.put(command)

    @property
    def wanted(self) -> Command | None:
        """A command that the node stops renewing runs out, just as the device's own timer would."""
        return self._wanted.get(self._revert_s)

    @property
    def is_due(self) -> bool:
        """Whether the device must be told: after a start, on a change, and well before its timer runs out."""
        wanted, sent = self.wanted, self.sent
        if self._sent_at is None:
            return True
        if not (wanted and sent):
            return wanted != sent

        limits = [math.inf if each.pv_limit_w is None else each.pv_limit_w for each in (wanted, sent)]
        changes = wanted.battery_w - sent.battery_w, wanted.reactive_var - sent.reactive_var, limits[0] - limits[1]
        needs_renewing = time.monotonic() - self._sent_at >= self._revert_s / 3
        return needs_renewing or any(abs(change) >= _DEADBAND for change in changes)

    @property
    def may_be_held(self) -> bool:
        return self.sent is not None or self._sent_at is None

    def note_sent(self, command: Command | None) -> None:
        self.sent, self._sent_at = command, time.monotonic()

    def forget_sent(self) -> None:
        self._sent_at = None

    def with_shedding(self, reading: InverterReading) -> InverterReading:
        """An inverter cannot tell what a limit holds back. While it sits at one, the sun is taken not to change."""
        limit_w = self.sent.pv_limit_w if self.sent else None
        if limit_w is None or reading.pv_w < limit_w - _DEADBAND:
            self._free_pv_w = reading.pv_w
        return replace(reading, shed_w=max(self._free_pv_w - reading.pv_w, 0))
