"""Real time."""

import asyncio
import time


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
