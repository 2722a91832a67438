"""Real time."""

import asyncio
import time
from pathlib import Path


class WallClock:
    def __init__(self, tick_s: float) -> None:
        self._tick_s = tick_s

    def now(self) -> float:
        return time.time()

    async def next_tick(self) -> None:
        # Waking just after the mark puts the first tick of a slot inside that slot.
        await asyncio.sleep(self._tick_s - time.time() % self._tick_s + 0.002)

    def report(self, *, is_busy: bool, is_online: bool) -> None:
        pass

    async def run(self) -> None:
        await asyncio.Future()


def boot_id() -> str:
    """Changes with a boot, and with a sleep, in which the monotonic clock stands still. Only Linux tells."""
    try:
        slept_s = time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {round(slept_s)}"
    except (AttributeError, OSError):
        return ""
