"""Which tariffs held when. A dated change holds from its date, also where it reached the PCC only later.

One that a later site file lacks was tidied away, and stays in force for its time. But if it was the last change of its
key, and the key's own value has not been edited in its place, then it was withdrawn.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gridpact.market.settlement import Prices
from gridpact.site import Site
from gridpact.tariff import PriceFile, Tariff, slot_prices

if TYPE_CHECKING:  # a home has no numpy
    from gridpact.series import Series

# A tariff's name and one of its two prices, or a customer's id and "tariff".
_Key = tuple[str, str]


@dataclass(frozen=True)
class _Change:
    since: int
    key: _Key
    value: Any


class Tariffs:
    """Those of one site file."""

    def __init__(self, site: Site) -> None:
        self._zone, self._values, self._changes = site.timezone, _values(site), [*_changes(site)]
        self._stated = self._changes

    def amend(self, old: "Tariffs", new: "Tariffs") -> list[int]:
        """Take over what is dated otherwise in a new site file than in the one before it, and return those dates."""
        last = {each.key: each for each in old._stated}
        added = [each for each in new._stated if each not in old._stated]
        withdrawn = [
            each for key, each in last.items() if each not in new._stated and old._values[key] == new._values.get(key)
        ]
        kept = [each for each in self._changes if each not in withdrawn]
        self._changes = sorted(kept + added, key=lambda each: each.since)
        self._values = new._values | self._values
        return [each.since for each in added + withdrawn]

    def prices(
        self, names: list[str], slot: int, slot_s: int, files: Mapping[PriceFile, "Series"]
    ) -> dict[str, Prices]:
        """Of those of some customers that have any in a slot."""
        values = self._values
        if changed := {each.key: each.value for each in self._changes if each.since <= slot}:
            values = values | changed
        tariff_of = {name: values[name, "tariff"] for name in names}

        def of(tariff: str) -> Prices | None:
            rates = Tariff.model_construct(None, **{field: values[tariff, field] for field in Tariff.model_fields})
            return slot_prices(rates, slot, slot_s, self._zone, files)

        by_tariff = {tariff: of(tariff) for tariff in {*tariff_of.values()}}
        return {name: prices for name, tariff in tariff_of.items() if (prices := by_tariff[tariff])}


def _values(site: Site) -> dict[_Key, Any]:
    rates = {(name, field): rate for name, tariff in site.tariffs.items() for field, rate in tariff}
    return rates | {(each.id, "tariff"): site.tariff_name(each) for each in site.customers}


def _changes(site: Site) -> Iterator[_Change]:
    for (since, _), change in zip(site.eras[1:], site.changes_in_order, strict=True):
        for name, rates in change.tariffs.items():
            yield from (_Change(since, (name, field), value) for field, value in rates if value is not None)
        yield from (
            _Change(since, (name, "tariff"), own.tariff) for name, own in change.customers.items() if own.tariff
        )
