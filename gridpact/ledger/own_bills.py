"""What a home's store says that it has been billed. A history from the PCC takes the place of what came before it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from gridpact.ledger.reader import Ledger, open_ledger
from gridpact.market.settlement import Bill, Statement
from gridpact.protocol.messages import Billed, History
from gridpact.protocol.records import Entry, Notified
from gridpact.protocol.wire import peek
from gridpact.units import DAY_S, FAR_FUTURE, parse_time

_Numbered = Iterable[tuple[int, Entry]]


class _Cover(NamedTuple):
    """What a history stands in for."""

    number: int
    slots: range
    sequence: int


class OwnAccount:
    """A statement for each local month, such as 2027-01, which follows the store as it grows."""

    def __init__(self, store: Path, timezone: str) -> None:
        self._store, self._zone = store, ZoneInfo(timezone)
        self._read_until, self._covers = 0, list[_Cover]()
        self.months: dict[str, Statement] = {}
        self.total = Statement()

    def month_of(self, time: float) -> str:
        return f"{datetime.fromtimestamp(time, self._zone):%Y-%m}"

    def days(self, month: str) -> dict[str, Statement]:
        days = defaultdict[str, Statement](Statement)
        # A local month lies within a day of the one in UTC, and a history is stored under the first of its slots.
        start = parse_time(f"{month}-01", "UTC") - DAY_S
        end = start + 33 * DAY_S
        first = min([start, *(each.slots.start for each in self._covers if start in each.slots)])
        with open_ledger(self._store) as ledger:
            notices = ((row.number, row.entry) for row in ledger.rows_between(first, end, self._read_until))
            for slot, bill in _bills(notices, self._covers):
                if self.month_of(slot) == month:
                    days[f"{datetime.fromtimestamp(slot, self._zone):%Y-%m-%d}"].add(bill)
        return dict(sorted(days.items()))

    def catch_up(self) -> None:
        with open_ledger(self._store) as ledger:
            since, months, total = self._read_until, defaultdict(Statement, self.months), self.total
            if covers := _covers(_notices(ledger, since)):
                since, months, total = 0, defaultdict(Statement), Statement()
            for slot, bill in _bills(_notices(ledger, since), self._covers + covers):
                months[self.month_of(slot)].add(bill)
                total.add(bill)
            self._read_until, self._covers = ledger.head()[0], self._covers + covers
        self.months, self.total = dict(months), total


def own_bills(entries: Sequence[Entry]) -> list[tuple[int, Bill]]:
    """Each with its slot."""
    return list(_bills(enumerate(entries), _covers(enumerate(entries))))


def _notices(ledger: Ledger, after: int) -> _Numbered:
    return ((row.number, row.entry) for row in ledger.rows_after(after) if row.kind == "notified")


def _covers(entries: _Numbered) -> list[_Cover]:
    # The search spares the reading of years of other notices.
    likely = ((number, each) for number, each in entries if isinstance(each, Notified) and "history" in each.notice)
    return [
        _Cover(number, range(body.slot, FAR_FUTURE if body.until is None else body.until), body.sequence)
        for number, each in likely
        if isinstance(body := peek(each.notice.encode()).body, History)
    ]


def _bills(entries: _Numbered, covers: Sequence[_Cover]) -> Iterator[tuple[int, Bill]]:
    def latest_over(slot: int) -> _Cover | None:
        return next((each for each in reversed(covers) if slot in each.slots), None)

    for number, entry in entries:
        notice = peek(entry.notice.encode()).body if isinstance(entry, Notified) else None
        if isinstance(notice, History):
            for each in notice.bills:
                if (cover := latest_over(each.slot)) and cover.number == number:
                    yield each.slot, each.bill
        elif isinstance(notice, Billed):
            cover = latest_over(notice.slot)
            if not cover or notice.sequence > cover.sequence:
                yield notice.slot, notice.bill
