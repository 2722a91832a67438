"""Taking the grid operator's values for the members with no node, which `gridpact submit` sends a slot at a time."""

from collections.abc import Iterable

from gridpact.errors import PeerError
from gridpact.ledger.books import Books
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Awaited, Exported
from gridpact.site import ADMIN
from pcc_node.accounts.billing import Biller
from pcc_node.accounts.outbox import MOST_UNDELIVERED, Outbox

# Each slot may bring each node a bill. Past this many unanswered, the next slot waits, so that no node is left out.
_MOST_QUEUED = MOST_UNDELIVERED // 4


class Exports:
    def __init__(self, context: Context, books: Books, biller: Biller, outbox: Outbox) -> None:
        self._context, self._books, self._biller, self._outbox = context, books, biller, outbox

    def receive(self, exported: Exported, payload: bytes, online: Iterable[str]) -> None:
        context, accounts = self._context, self._books.exports
        refusal = accounts.refusal(exported, context.now.time) if exported.energies else ""
        if not refusal and any(accounts.awaits(name, exported.slot) for name in exported.energies):
            if any(self._outbox.queued(name) >= _MOST_QUEUED for name in online):
                raise PeerError("duplicate")
            self._biller.settle_export(exported, payload)

        periods = {name: own for name in self._books.calendar.names if (own := accounts.awaited(name, context.slot))}
        context.send(
            ADMIN, Awaited(slot=exported.slot, first_slot=accounts.first_slot, periods=periods, refusal=refusal)
        )
