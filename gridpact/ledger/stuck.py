"""What in a site's books needs a person, and what that person should do."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from gridpact.ledger.books import Books
from gridpact.ledger.meter_accounts import BILLED_AFTER_LEAVING
from gridpact.protocol.records import Gap
from gridpact.timing import EXPORTS_END_S
from gridpact.units import DAY_S, iso

Kind = Literal["meter", "gap", "price", "correction", "notices", "refusal", "clock", "backup", "cap"]
# A node that restarts or loses its network for a while is not stuck.
PATIENCE_SLOTS = 6
# A month's export is due by then.
_EXPORT_PATIENCE_S = 45 * DAY_S
NO_EXPORT = "its export has not come"
_CORRECT = "add a correction to the site file"


@dataclass(frozen=True)
class Stuck:
    kind: Kind
    text: str


def stuck(books: Books, now: float) -> Iterator[Stuck]:
    patience_s = PATIENCE_SLOTS * books.calendar.site_at(now).timing.slot_s
    for gap in books.meters.gaps:
        yield Stuck("gap", f"{describe(gap)}; take it from the utility's meter, and {_CORRECT}")

    for gap in unreported(books, int(now)):
        if gap.cause == NO_EXPORT:
            if now - gap.start > _EXPORT_PATIENCE_S:
                ends = f"a slot shares for {EXPORTS_END_S // DAY_S} days"
                yield Stuck("meter", f"{describe(gap)}; give it to gridpact submit, since {ends}")
        elif now - gap.start > patience_s:
            has_left = gap.end < int(now)
            cure = f"run its node once more, or {_CORRECT}" if has_left else "run gridpact doctor on its node"
            yield Stuck("meter", f"{describe(gap)}; {cure}")

    if slots := sorted(slot for slot, record in books.unsettled.items() if record.unpriced):
        waiting = f"{len(slots)} slots from {iso(slots[0])} to {iso(slots[-1])} have no price, so their bills wait"
        yield Stuck("price", f"{waiting}; give the PCC a price file that covers them")


def unreported(books: Books, until: int) -> Iterator[Gap]:
    """For each member, the time since its last reading. One that is shut out and has never reported owes none."""
    calendar = books.calendar
    for name in sorted(calendar.names):
        for start, end in books.exports.awaited(name, until):
            yield Gap(customer=name, start=start, end=end, cause=NO_EXPORT)
    for name in sorted(name for name in calendar.names if name in books.meters.names or name in calendar.latest.keys):
        joins, leaves = calendar.membership(name)
        start, end = max(books.meters[name].until or calendar.first_slot, joins), min(leaves, until)
        if start < end and calendar.has_node(name, start):
            cause = "it has left without its last readings" if leaves < until else "its node has not reported"
            yield Gap(customer=name, start=start, end=end, cause=cause)


def describe(gap: Gap) -> str:
    wrong = "is billed too much" if gap.cause == BILLED_AFTER_LEAVING else "is not billed in full"
    return f"{gap.customer} {wrong} from {iso(gap.start)} until {iso(gap.end)}: {gap.cause}"
