"""Waits, each tick, for the homes' readings."""

from collections.abc import Callable, Iterable

from gridpact.protocol.freshness import Latest
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Reading


class ReadingCollector:
    def __init__(
        self, context: Context, readings: Latest[Reading], *, patience: float, then: Callable[[], None]
    ) -> None:
        """Call `then` as soon as everyone who is online has reported, or when that share of the tick is gone."""
        self._context, self._readings, self._then = context, readings, then
        self._patience_s = patience * min(context.timing.tick_seconds, context.timing.answer_s)
        self._awaited: set[str] | None = None  # None once the wait is over for this tick
        self._has_ticked = False

    @property
    def is_open(self) -> bool:
        return self._awaited is not None

    def on_tick(self, members: Iterable[str]) -> None:
        """At the first tick, all the members are taken to be online."""
        self._readings.grow_older()
        online = self._readings.fresh if self._has_ticked else members
        self._has_ticked = True

        awaited = self._awaited = {name for name in online if not self._readings.is_current(name)}
        self._context.after(self._patience_s, lambda: self._close(awaited))
        if not awaited:
            self._close(awaited)

    def put(self, name: str, reading: Reading) -> None:
        self._readings.put(name, reading)
        if self._awaited and self._readings.is_current(name):
            self._awaited.discard(name)
            if not self._awaited:
                self._close(self._awaited)

    def _close(self, awaited: set[str]) -> None:
        if self._awaited is awaited:
            self._awaited = None
            self._then()
