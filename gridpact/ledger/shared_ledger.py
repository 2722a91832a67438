"""A ledger of `gridpact share`, read slot by slot like any other."""

from collections.abc import Iterator
from functools import cached_property

from gridpact.ledger.reader import Ledger, Row
from gridpact.ledger.shared_days import bills_of
from gridpact.protocol.archive import E
from gridpact.protocol.records import Settled, SharedDay
from gridpact.site import Site
from gridpact.units import DAY_S, FAR_FUTURE


class SharedLedger(Ledger):
    """Its latest site holds for all of its days, since `share` settles again each day that a new one changes."""

    def days(self, start: int = 0, end: int = FAR_FUTURE) -> Iterator[SharedDay]:
        """The latest entry of each day that touches a period, in order of time."""
        return (day for _, day in self._numbered_days(start, end))

    def entries(self, *types: type[E], start: int = 0, end: int = FAR_FUTURE) -> Iterator[E]:
        yield from super().entries(*types, start=start, end=end)
        for day in self.days(start, end) if Settled in types else ():
            for slot, bills in bills_of(day, self._site, start, end):
                yield Settled.model_construct(slot=slot, readings=[], bills=bills, shares=True)  # type: ignore[misc]

    def slots(self, start: int = 0, end: int = FAR_FUTURE, *, newest: int = -1) -> dict[int, int]:
        days = self._numbered_days(start, end)
        found = [(slot, number) for number, day in days for slot in day.edges[:-1] if start <= slot < end]
        return dict(found[-newest:] if newest > 0 else found)

    @cached_property
    def _site(self) -> Site:
        return self.configuration().site

    def _numbered_days(self, start: int, end: int) -> Iterator[tuple[int, SharedDay]]:
        query = """SELECT * FROM entries WHERE number IN
                   (SELECT max(number) FROM entries WHERE slot > ? AND slot < ? AND kind = 'shared-day' GROUP BY slot)
                   ORDER BY slot"""
        for row in (Row.of(*found) for found in self.database.execute(query, (start - 2 * DAY_S, end))):
            if (day := self._parse(row, SharedDay)).edges[-1] > start:
                yield row.number, day
