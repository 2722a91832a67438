"""How a site's books stand, as its PCC last stored them."""

from dataclasses import dataclass

from gridpact.ledger.books import Books
from gridpact.ledger.reader import Ledger
from gridpact.ledger.stuck import unreported
from gridpact.market.contracts import by_party
from gridpact.protocol.records import Gap
from gridpact.protocol.state import MetersState, Unsettled


def stored_books(ledger: Ledger) -> Books:
    state = ledger.state()
    meters = next((each for each in state if isinstance(each, MetersState)), MetersState())
    return Books(ledger.calendar(), meters, [each for each in state if isinstance(each, Unsettled)])


@dataclass(frozen=True)
class Standing:
    """What a member's statement for a period must say beside its figures."""

    joins: int
    leaves: int
    gaps: list[Gap]
    is_reused: bool  # its id had another holder in that period
    is_final: bool  # it has left, and nothing more is to come

    @classmethod
    def of(cls, books: Books, name: str, start: int, end: int) -> "Standing":
        joins, leaves = books.calendar.membership(name)
        gaps = [gap for gap in books.meters.gaps if gap.touches(name, start, end)]
        has_account = name in books.meters.names or name in books.exports.billed
        is_read = has_account and not any(gap.customer == name for gap in unreported(books, leaves))
        is_awaited = any(
            name in record.unpriced or name in record.sharers or name in by_party(record.contracts)
            for record in books.unsettled.values()
        )
        is_reused = name in books.calendar.reused and start < joins
        return cls(joins, leaves, gaps, is_reused, is_final=is_read and leaves <= end and not (gaps or is_awaited))
