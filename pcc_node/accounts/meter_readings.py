"""Taking the homes' meter readings. Each is answered: with the account after it, or with why it is not taken."""

import math
from contextlib import suppress
from dataclasses import dataclass, field

from gridpact.errors import PeerError
from gridpact.ledger.books import Books
from gridpact.protocol.checks import HAS_LEFT, NOT_ENDED, NOT_NEXT, UNKNOWN_CONTRACTS
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Metered, Receipt
from gridpact.units import iso
from pcc_node.accounts.billing import Biller
from pcc_node.accounts.outbox import Outbox

# Readings that arrive within this time of each other share one ledger entry.
_BATCH_S = 1.0
# Far beyond any register, and still exact as a float.
_MOST_WH = 2**53


@dataclass
class _Batch:
    expected: int
    readings: dict[str, Metered] = field(default_factory=dict)
    payloads: dict[str, bytes] = field(default_factory=dict)


class MeterReadings:
    def __init__(self, context: Context, books: Books, biller: Biller, outbox: Outbox) -> None:
        self._context, self._books, self._biller, self._outbox = context, books, biller, outbox
        self._batches: dict[int, _Batch] = {}
        self._early: dict[str, tuple[Metered, bytes]] = {}  # from those whose slot ended before the PCC's did

    def receive(self, sender: str, metered: Metered, payload: bytes) -> None:
        context, books = self._context, self._books
        if any(sender in batch.readings for batch in self._batches.values()):
            raise PeerError("duplicate")
        if books.meters.has(sender, metered):
            self._answer(sender, metered)
            raise PeerError("duplicate")
        if refusal := self._refusal(sender, metered):
            # A home of release 0.1.0 takes any receipt as the end of its reading, so it gets none for a slot to come.
            if metered.registers or refusal != NOT_ENDED:
                self._answer(sender, metered, refusal)
            is_expected = refusal in (NOT_NEXT, UNKNOWN_CONTRACTS, NOT_ENDED, HAS_LEFT)
            raise PeerError("stale" if is_expected else "malformed", refusal)
        if self._outbox.is_backed_up(sender):
            raise PeerError("backlog", "its earlier bills have no receipts")
        if books.calendar.slot_at(max(metered.end - 1, metered.slot))[1] > context.now.time:
            self._early[sender] = metered, payload
            return

        slot = books.slot_for(sender, metered)
        if not (batch := self._batches.get(slot)):
            unread = [name for name in books.calendar.members(slot) if books.meters[name].until <= slot]
            batch = self._batches[slot] = _Batch(expected=len(unread))
            context.after(min(_BATCH_S, context.timing.answer_s / 10), lambda: self._close(slot, batch))
        batch.readings[sender], batch.payloads[sender] = metered, payload
        if len(batch.readings) >= batch.expected:
            self._close(slot, batch)

    def on_tick(self) -> None:
        """Take the readings that waited for their slot to end. One that is refused will be repeated."""
        early, self._early = self._early, {}
        for sender, (metered, payload) in early.items():
            with suppress(PeerError):
                self.receive(sender, metered, payload)

    def close_batches(self) -> None:
        """Hold no reading past a change of members, since its key may no longer be in force."""
        self._early.clear()
        for slot, batch in list(self._batches.items()):
            self._close(slot, batch)

    def drop_batches(self) -> None:
        self._early.clear()
        self._batches.clear()

    def _refusal(self, sender: str, metered: Metered) -> str:
        books, energy = self._books, metered.energy
        figures_wh = [
            wh
            for each in (energy, metered.registers, metered.old_registers)
            if each
            for wh in (each.import_wh, each.export_wh)
        ]
        is_a_number = min(figures_wh[:2]) >= 0 and max(map(abs, figures_wh)) <= _MOST_WH
        if not is_a_number or bool(metered.seconds) != bool(metered.registers):
            return "it is no reading of a meter"
        # A home may have another length of slot than the site, while one of the two waits for its new settings.
        if metered.slot % math.gcd(60, books.calendar.site_at(metered.slot).timing.slot_s) and not metered.registers:
            return "no slot begins at its time"
        if metered.slot > self._context.now.time:
            return NOT_ENDED
        if metered.slot >= books.calendar.membership(sender)[1]:
            return HAS_LEFT
        if not books.meters.is_next(sender, metered):
            return NOT_NEXT
        return UNKNOWN_CONTRACTS if books.lacks_contracts(sender, metered) else ""

    def _close(self, slot: int, batch: _Batch) -> None:
        if self._batches.get(slot) is not batch:
            return
        del self._batches[slot]
        self._biller.settle(slot, batch.readings, list(batch.payloads.values()))

        meters = self._books.meters
        for name, metered in batch.readings.items():
            while not meters.has(name, metered):
                self._biller.settle(meters.next_slot(name, metered), {name: metered}, [batch.payloads[name]])
            self._answer(name, metered)

    def _answer(self, name: str, metered: Metered, refusal: str = "") -> None:
        if refusal == UNKNOWN_CONTRACTS or (refusal == NOT_NEXT and self._books.meters[name].registers):
            self._context.warn(
                "recovering", f"{name} holds more than this ledger, up to {iso(metered.slot)}; asking for it"
            )
        self._context.send(name, Receipt(slot=metered.slot, account=self._books.meters[name], refusal=refusal))
