"""A simulated node's entries, to be looked up as those of a real store are."""

from bisect import bisect_left, insort
from collections.abc import Iterator, Sequence

from gridpact.protocol.archive import E
from gridpact.protocol.records import Configured, Entry, Rewound
from gridpact.units import FAR_FUTURE


class MemoryArchive:
    def __init__(self, entries: Sequence[Entry]) -> None:
        """The list may grow."""
        self._entries, self._read = entries, 0
        self._index: list[tuple[int, int]] = []  # the slot and the place of each entry that stands

    def entries(self, *types: type[E], start: int = 0, end: int = FAR_FUTURE) -> Iterator[E]:
        index = self._updated()
        places = sorted(place for _, place in index[bisect_left(index, (start, 0)) : bisect_left(index, (end, 0))])
        return (entry for place in places if isinstance(entry := self._entries[place], types))

    def next_slot(self, start: int) -> int | None:
        index = self._updated()
        place = bisect_left(index, (start, 0))
        return index[place][0] if place < len(index) else None

    def _updated(self) -> list[tuple[int, int]]:
        for place in range(self._read, len(self._entries)):
            entry = self._entries[place]
            if isinstance(entry, Rewound):
                self._index = [
                    each
                    for each in self._index
                    if each[0] < entry.slot or isinstance(self._entries[each[1]], Configured)
                ]
            insort(self._index, (entry.slot, place))
        self._read = len(self._entries)
        return self._index
