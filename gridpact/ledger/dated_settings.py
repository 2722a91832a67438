"""The site's settings over the years: which held for a slot, and who was a member in it."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeVar

from gridpact.ledger.tariff_history import Tariffs
from gridpact.market.settlement import Prices
from gridpact.protocol.records import Configured
from gridpact.site import Site
from gridpact.tariff import PriceFile
from gridpact.timing import in_force
from gridpact.units import FAR_FUTURE

if TYPE_CHECKING:  # a home has no numpy
    from gridpact.series import Series

T = TypeVar("T")
Period = tuple[int, int]  # from and until


class Calendar:
    def __init__(self, entries: Iterable[Configured] = ()) -> None:
        self._settings: list[tuple[int, Configured]] = []
        self._tariffs: list[tuple[int, Tariffs]] = []
        self._dated_back: list[range] = []
        self._listed: dict[str, tuple[int, int]] = {}  # when each id's latest holder was in the site file
        self._stated: dict[str, tuple[int, int]] = {}  # the dates that it last had there
        self._last_keys: dict[str, str] = {}  # of those that have been taken out
        self._nodeless: dict[str, list[Period]] = {}
        self.reused: set[str] = set()  # ids that somebody had before
        for entry in entries:
            self.add(entry)

    def __bool__(self) -> bool:
        return bool(self._settings)

    @property
    def latest(self) -> Configured:
        return self._settings[-1][1]

    @property
    def first_slot(self) -> int:
        """That the ledger can bill in full."""
        return _since(self._settings[0][1])

    @property
    def names(self) -> Iterable[str]:
        return self._listed.keys()

    @property
    def slot_lengths_s(self) -> set[int]:
        return {era.timing.slot_s for _, entry in self._settings for _, era in entry.site.eras}

    def add(self, entry: Configured) -> range:
        """Return the earlier time whose tariffs it changes, which is mostly none."""
        since, tariffs, dates = _since(entry) if self else 0, Tariffs(entry.site), list[int]()
        self._list_members(entry, since)
        if self:
            before = Tariffs(self.latest.site)
            for _, earlier in self._tariffs:
                dates = earlier.amend(before, tariffs)

        self._settings.append((since, entry))
        self._tariffs.append((since, tariffs))
        self._dated_back.append(range(min([since, *dates]), since))
        return self._dated_back[-1]

    def site_at(self, time: float) -> Site:
        return self._in_force(self._settings, time).site.at(time)

    def slot_at(self, time: float) -> tuple[int, int]:
        """The start and the end of the slot that holds a time."""
        timing = self.site_at(time).timing
        start = timing.slot_of(time)
        return start, start + timing.slot_s

    def first_slot_from(self, time: int) -> int:
        """The first that begins at or after a time."""
        return self.slot_at(time - 1)[1]

    def membership(self, name: str) -> tuple[int, int]:
        """From when and until when an id's latest holder is a member. A date holds even if it was given late."""
        (since, until), (joins, leaves) = self._listed.get(name, (0, 0)), self._stated.get(name, (0, FAR_FUTURE))
        return joins or since, min(until, leaves)

    def is_member(self, name: str, slot: int) -> bool:
        joins, leaves = self.membership(name)
        return joins <= slot < leaves

    def members(self, slot: int) -> list[str]:
        """Those with a key, from whom a reading can come."""
        keys = self._in_force(self._settings, slot).keys
        return [name for name in self.names if name in keys and self.is_member(name, slot)]

    def without_node(self, name: str, since: int) -> list[Period]:
        """When, from a slot on, it is a member that is billed from exports."""
        if name not in self._nodeless:
            return []
        joins, leaves = self.membership(name)
        first = max(self.first_slot_from(joins), since)
        last = leaves if leaves == FAR_FUTURE else self.first_slot_from(leaves)
        periods = ((max(start, first), min(end, last)) for start, end in self._nodeless[name])
        return [(start, end) for start, end in periods if start < end]

    def has_node(self, name: str, slot: int) -> bool:
        return not any(start <= slot < end for start, end in self._nodeless.get(name, ()))

    def members_without_node(self, slot: int) -> list[str]:
        return [name for name in self._nodeless if self.is_member(name, slot) and not self.has_node(name, slot)]

    def key(self, name: str) -> str:
        """One who was taken out of the site file still signs its last readings."""
        return self.latest.keys.get(name) or self._last_keys.get(name, "")

    def is_dated_back(self, slot: int) -> bool:
        return any(slot in each for each in self._dated_back)

    def prices(self, slot: int, files: Mapping[PriceFile, "Series"], only: str = "") -> dict[str, Prices]:
        """Of each member that has any in a slot, or of one customer, whether it was a member then or not."""
        names = [only] if only else [name for name in self.names if self.is_member(name, slot)]
        return self._in_force(self._tariffs, slot).prices(names, slot, self.site_at(slot).timing.slot_s, files)

    def _list_members(self, entry: Configured, since: int) -> None:
        before, now = self.latest.site.customer if self else {}, entry.site.customer
        for name in before.keys() - now.keys():
            self._last_keys[name] = self.latest.keys.get(name, "")
        for name in now.keys() - before.keys():
            self.reused |= self._listed.keys() & {name}
            self._last_keys.pop(name, None)
        for name, customer in now.items():
            had_node = before[name].node if name in before else True
            if name not in before:
                self._nodeless.pop(name, None)
            if had_node and not customer.node:
                self._nodeless.setdefault(name, []).append((since if name in before else 0, FAR_FUTURE))
            elif customer.node and not had_node:
                self._nodeless[name][-1] = self._nodeless[name][-1][0], since
            self._stated[name] = entry.site.membership.get(name, (0, FAR_FUTURE))
            self._listed[name] = min(self._listed[name][0], since) if name in before else since, FAR_FUTURE
        for name in self._listed.keys() - now.keys():
            self._listed[name] = self._listed[name][0], min(self._listed[name][1], since)

    def _in_force(self, dated: list[tuple[int, T]], time: float) -> T:
        return in_force(dated, time)


def _since(entry: Configured) -> int:
    return entry.slot + entry.site.timing.slot_s if entry.since is None else entry.since
