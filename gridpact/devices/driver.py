"""What every driver shares: it keeps reconnecting, says what is wrong, and lets old values go stale."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Generic, TypeVar

Warn = Callable[[str], None]
T = TypeVar("T")

# The pause before connecting again doubles from the first to the longest.
_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 30
_TROUBLE_SHOWN_S = 600


class DeviceError(Exception):
    """A device cannot be reached or understood. The message says what to check."""


class Refused(DeviceError):
    """The device has understood a request, and says no."""


class Fresh(Generic[T]):
    """A value that counts for a while. Its age runs on the monotonic clock, never on a device's stamps."""

    def __init__(self) -> None:
        self._value: T | None = None
        self._put_at = -math.inf

    def put(self, value: T) -> None:
        self._value, self._put_at = value, time.monotonic()

    def get(self, stale_s: float) -> T | None:
        return self._value if time.monotonic() - self._put_at <= stale_s else None


class Driver:
    def __init__(self, address: str, warn: Warn) -> None:
        self._address, self._warn = address, warn
        self._trouble: Fresh[str] = Fresh()

    @property
    def trouble(self) -> str:
        """What went wrong last, if that was in the last ten minutes."""
        return self._trouble.get(_TROUBLE_SHOWN_S) or ""

    async def run(self) -> None:
        pause_s, task = _FIRST_PAUSE_S, asyncio.current_task()
        # pymodbus turns a cancellation into an error of its own, so look for one that is pending.
        while task and not task.cancelling():
            since = time.monotonic()
            try:
                await self._session()
            except Exception as error:  # whatever a device or its library does, the node goes on
                if task.cancelling():
                    return
                self.complain(str(error) or "it does not answer; check the cable and the address")
            has_worked = time.monotonic() - since > _LONGEST_PAUSE_S
            pause_s = _FIRST_PAUSE_S if has_worked else min(2 * pause_s, _LONGEST_PAUSE_S)
            await asyncio.sleep(pause_s)

    def complain(self, text: str) -> None:
        self._trouble.put(f"{self._address}: {text}")
        self._warn(self.trouble)

    async def _session(self) -> None:
        """Connect, and work until that fails."""
        raise NotImplementedError
