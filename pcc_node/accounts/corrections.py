"""Putting bills right, by new entries: for the site file's corrections, and for a tariff that is dated back."""

from collections.abc import Iterator

from gridpact.changes import Correction
from gridpact.ledger.books import Books
from gridpact.ledger.stuck import Stuck
from gridpact.protocol.machine import Context
from gridpact.protocol.state import CorrectionsState
from gridpact.units import iso
from pcc_node.accounts.billing import Biller
from pcc_node.accounts.prices import SlotPrices

# A correction of months is spread over many ticks, so that it holds up no market.
_SLOTS_A_TICK = 24


class Corrections:
    def __init__(self, context: Context, books: Books, prices: SlotPrices, biller: Biller) -> None:
        self._context, self._books, self._prices, self._biller = context, books, prices, biller
        self._state = context.recall_one(CorrectionsState) or CorrectionsState()

    @property
    def stuck(self) -> Iterator[Stuck]:
        for correction, slot in self._unbooked():
            if reason := self._obstacle(correction, slot):
                yield Stuck("correction", f'the correction "{correction.id}" waits: {reason}')

        # A restored PCC books them again from the site file, so that must go on saying what was booked.
        terms = {each.id: each.terms for each in self._books.calendar.latest.site.corrections}
        for name, booked in self._state.booked_as.items():
            if terms.get(name) != booked:
                fix = "put it back so in the site file, and add another to change the bills"
                yield Stuck("correction", f'the correction "{name}" was booked with {booked}; {fix}')

    @property
    def first_slots(self) -> list[int]:
        """Where each that is not finished stands."""
        return [*(self._state.repricing or ())[:1], *(slot for _, slot in self._unbooked())]

    def reprice(self, start: int, end: int) -> None:
        earlier = self._state.repricing or (start, end)
        self._keep(repricing=(min(start, earlier[0]), max(end, earlier[1])))

    def on_tick(self) -> None:
        """It reads the bills so far from the archive, so it must be the first in its tick to write any."""
        for _ in range(_SLOTS_A_TICK):
            if self._state.repricing:
                self._reprice_a_slot(*self._state.repricing)
            elif due := next((each for each in self._unbooked() if not self._obstacle(*each)), None):
                self._book_a_slot(*due)
            else:
                break

    def _reprice_a_slot(self, start: int, end: int) -> None:
        slot, slot_end = self._books.calendar.slot_at(start)
        if entry := self._books.reprice(slot, self._prices.of(slot), self._context.archive):
            self._biller.book(entry)
        self._keep(repricing=(slot_end, end) if slot_end < end else None)

    def _book_a_slot(self, correction: Correction, slot: int) -> None:
        prices = self._prices.of(slot, correction.customer)[correction.customer]
        self._biller.book(self._books.correct(correction, slot, prices))
        self._keep(
            booked_until=self._state.booked_until | {correction.id: self._books.calendar.slot_at(slot)[1]},
            booked_as={correction.id: correction.terms} | self._state.booked_as,
        )

    def _unbooked(self) -> Iterator[tuple[Correction, int]]:
        """Each with the next slot to book."""
        site = self._books.calendar.latest.site
        for correction in site.corrections:
            start = self._state.booked_until.get(correction.id, site.time(correction.start))
            if start < site.time(correction.until):
                yield correction, self._books.calendar.slot_at(start)[0]

    def _obstacle(self, correction: Correction, slot: int) -> str:
        books, name = self._books, correction.customer
        if name not in books.calendar.names:
            return f"the site has never had a customer {name}; correct that"
        until, (joins, leaves) = books.calendar.latest.site.time(correction.until), books.calendar.membership(name)
        reported = max(books.meters[name].until, joins, books.calendar.first_slot)
        # Otherwise its node could come back and report the same energy, or what lies before would be skipped.
        if not books.calendar.has_node(name, slot):
            if books.exports.awaits(name, slot):
                return f"the export of {name} for {iso(slot)} has not come; it is booked after that"
        elif reported < until and self._context.now.time < leaves:
            return f"the node of {name} has not reported up to {iso(until)}; it is booked once that has, or has left"
        elif books.calendar.first_slot_from(reported) < slot:
            return f"{name} is billed only until {iso(reported)}; let a correction begin there"
        return "" if self._prices.of(slot, name) else f"{iso(slot)} has no price; give the PCC one"

    def _keep(self, **changes: object) -> None:
        self._state = self._context.keep(self._state.model_copy(update=changes))
