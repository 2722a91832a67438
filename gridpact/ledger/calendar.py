"""The site's settings over the years: which held for a slot, and who was a member in it."""

from collections.abc import Iterable, Mapping

from gridpact.market.settlement import Prices
from gridpact.protocol.records import Configured
from gridpact.series import Series
from gridpact.site import Site
from gridpact.tariff import PriceFile
from gridpact.timing import in_force
from gridpact.units import FAR_FUTURE


class Calendar:
    def __init__(self, entries: Iterable[Configured] = ()) -> None:
        self._settings: list[tuple[int, Configured]] = []
        self._tariffs: list[tuple[int, Configured]] = []
        self._periods: dict[str, tuple[int, int]] = {}  # in which each id was last in the site file
        self._last_keys: dict[str, str] = {}  # of those that no longer are
        for entry in entries:
            self.add(entry)

    def __bool__(self) -> bool:
        return bool(self._settings)

    @property
    def latest(self) -> Configured:
        return self._settings[-1][1]

    @property
    def first_slot(self) -> int:
        return self._settings[0][1].slot

    def add(self, entry: Configured) -> None:
        since = entry.slot + entry.site.timing.slot_s if entry.since is None else entry.since
        if not self:
            since = 0
        before = self.latest.site.customer if self else {}
        for name in before.keys() - entry.site.customer.keys():
            joins, leaves = self.membership(name)
            self._periods[name] = joins, min(leaves, since)
            self._last_keys[name] = self.latest.keys.get(name, "")
        for name in entry.site.customer.keys() - before.keys():
            self._periods[name] = since, FAR_FUTURE
            self._last_keys.pop(name, None)

        self._settings.append((since, entry))
        self._tariffs.append((since if entry.tariffs_since is None else entry.tariffs_since, entry))

    def site_at(self, time: float) -> Site:
        return self._entry_at(self._settings, time).site.at(time)

    def slot_at(self, time: float) -> tuple[int, int]:
        """The start and the end of the slot that holds a time."""
        timing = self.site_at(time).timing
        return timing.slot_of(time), timing.slot_of(time) + timing.slot_s

    def membership(self, name: str) -> tuple[int, int]:
        """From when and until when an id's latest holder is a member."""
        since, until = self._periods.get(name, (0, 0))
        joins, leaves = self.latest.site.membership.get(name, (0, FAR_FUTURE))
        return max(since, joins), min(until, leaves)

    def members(self, slot: int) -> list[str]:
        """Those with a key, from whom a reading can come."""
        entry = self._entry_at(self._settings, slot)
        return [name for name in entry.site.customer if name in entry.keys and entry.site.is_member(name, slot)]

    def key(self, name: str) -> str:
        """One who was taken out of the site file still signs its last readings."""
        return self.latest.keys.get(name) or self._last_keys.get(name, "")

    def is_dated_back(self, slot: int) -> bool:
        entry = self._entry_at(self._tariffs, slot)
        return entry.tariffs_since is not None and slot < (entry.since or 0)

    def prices(self, slot: int, files: Mapping[PriceFile, Series]) -> dict[str, Prices]:
        """Of each member that has any in a slot."""
        site, tariffs = self.site_at(slot), self._entry_at(self._tariffs, slot).site.at(slot)
        by_tariff: dict[str, Prices | None] = {}
        tariff_of: dict[str, str] = {}
        # Settings that are dated back may no longer name every member and tariff of that time.
        for each in [site] if tariffs is site else [site, tariffs]:
            by_tariff |= each.tariff_prices(slot, site.timing.slot_s, files)
            tariff_of |= {name: each.tariff_name(customer) for name, customer in each.customer.items()}
        members = (name for name in site.customer if site.is_member(name, slot))
        return {name: prices for name in members if (prices := by_tariff[tariff_of[name]])}

    def _entry_at(self, dated: list[tuple[int, Configured]], time: float) -> Configured:
        return in_force(dated, time)
