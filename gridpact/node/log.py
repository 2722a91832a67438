"""Structured logs: one JSON object a line on standard error, with repeats held back."""

import json
import sys
import time
from contextlib import suppress
from typing import Literal

from gridpact.units import iso

_QUIET_S = 60


class Log:
    def __init__(self, node: str) -> None:
        self._node = node
        self._held: dict[str, tuple[float, int]] = {}  # by event: until when, and how many so far

    def info(self, event: str, text: str) -> None:
        self._write("info", event, text, 0)

    def warn(self, event: str, text: str, level: Literal["warning", "error"] = "warning") -> None:
        """Write each kind of event at most once a minute, so that no fault can fill the disk."""
        now, (until, count) = time.monotonic(), self._held.get(event, (0, 0))
        if now < until:
            self._held[event] = until, count + 1
        else:
            self._held[event] = now + _QUIET_S, 0
            self._write(level, event, text, count)

    def _write(self, level: str, event: str, text: str, held_back: int) -> None:
        line = {
            "time": iso(time.time()),
            "level": level,
            "node": self._node,
            "event": event,
            "text": text[:1000],
        }
        with suppress(OSError):
            print(
                json.dumps(line | ({"held_back": held_back} if held_back else {})),
                file=sys.stderr,
                flush=True,
            )
