"""The latest live message from each sender, for as long as it counts."""

from typing import Generic, TypeVar

from gridpact.errors import PeerError
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Live

L = TypeVar("L", bound=Live)


class Latest(Generic[L]):
    """Age is counted in the receiver's own ticks, so no clock can keep a value alive."""

    def __init__(self, context: Context, *, checks_clock: bool = True) -> None:
        self._context, self._checks_clock = context, checks_clock
        self.fresh: dict[str, L] = {}
        self._age: dict[str, int] = {}
        self._newest: dict[str, int] = {}

    def put(self, sender: str, message: L) -> None:
        context, newest = self._context, self._newest.get(sender, -1)
        timing, tick = context.timing, message.tick
        most_ticks_apart = timing.slot_s / timing.tick_seconds / 2 + 1  # of two nodes' clocks
        if self._checks_clock and abs(tick - context.tick) > most_ticks_apart:
            raise PeerError("stale")
        # A number left far ahead by a clock that has since been put right must not block what follows.
        if tick <= newest <= context.tick + most_ticks_apart:
            raise PeerError("stale")
        self.fresh[sender], self._age[sender], self._newest[sender] = message, 0, tick

    def grow_older(self) -> None:
        for sender in list(self.fresh):
            self._age[sender] += 1
            if self._age[sender] > (self.fresh[sender].lasts or self._context.timing.fresh_ticks):
                del self.fresh[sender]

    def is_current(self, sender: str) -> bool:
        return sender in self.fresh and self.fresh[sender].tick >= self._context.tick
