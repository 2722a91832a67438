"""How a machine looks up what it wrote long ago. Its driver gives it the store's entries to read."""

from collections.abc import Iterator
from typing import Protocol, TypeVar

from gridpact.protocol.records import Entry
from gridpact.units import FAR_FUTURE

E = TypeVar("E", bound=Entry)


class Archive(Protocol):
    def entries(self, *types: type[E], start: int = 0, end: int = FAR_FUTURE) -> Iterator[E]:
        """Those of some slots that are not annulled, in the order that they were written."""

    def next_slot(self, start: int) -> int | None:
        """The first from this time on that has an entry."""


class NoArchive:
    """Under `simulate`, where nothing is ever lost."""

    def entries(self, *types: type[E], start: int = 0, end: int = FAR_FUTURE) -> Iterator[E]:
        return iter(())

    def next_slot(self, start: int) -> int | None:
        return None
