"""Lets `gridpact doctor --record` hear what the drivers of its own task hear."""

from contextvars import ContextVar
from typing import Literal

Kind = Literal["stream", "registers", "reply", "message"]
# What came, from which register, route or topic, and its bytes.
Heard = tuple[Kind, str, bytes]

TAPE: ContextVar[list[Heard] | None] = ContextVar("tape", default=None)


def note(kind: Kind, data: bytes, place: str = "") -> None:
    if (tape := TAPE.get()) is not None:
        tape.append((kind, place, data))
