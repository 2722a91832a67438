"""Writing and sending bills, and ending each slot's waits. A meter is billed when it reports, and waits for no other.

Where the site shares, what is left beyond the contracts is shared once all meters have reported, or once the wait for
them is over. A meter that comes later shares in what is still left, and so do the exports of members with no node.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from gridpact.ledger.books import Books, Waits
from gridpact.ledger.slot_bills import unmetered
from gridpact.ledger.stuck import describe
from gridpact.market.contracts import Contract
from gridpact.market.settlement import Prices
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Billed, Exported, Metered
from gridpact.protocol.records import Settled
from gridpact.protocol.state import Unsettled
from gridpact.timing import EXPORTS_END_S, LAPSES_S, SHARING_ENDS_S, common_edge
from gridpact.units import DAY_S, iso
from pcc_node.accounts.outbox import Outbox
from pcc_node.accounts.prices import SlotPrices

# Each traded slot that waits for a home's meter is a record to hold, so past this many the home is left out.
MOST_UNMETERED_SLOTS = 100
# The neighbours of one who has left need not wait a month for its meter.
_LEAVER_SLOTS = 12


class Biller:
    def __init__(self, context: Context, books: Books, prices: SlotPrices, outbox: Outbox) -> None:
        self._context, self._books, self._prices, self._outbox = context, books, prices, outbox
        self._looked_in = 0  # the slot

    @property
    def behind(self) -> set[str]:
        """Those who owe so many meter readings or receipts that they may not trade until they catch up."""
        owed = Counter(name for record in self._books.unsettled.values() for name in unmetered(record))
        backed_up = {name for name in self._outbox.waiting_for if self._outbox.is_backed_up(name)}
        return backed_up | {name for name, slots in owed.items() if slots >= MOST_UNMETERED_SLOTS}

    def expect(self, slot: int, contracts: list[Contract], prices: dict[str, Prices], seller_share: float) -> None:
        self._books.expect(slot, contracts, prices, seller_share)
        self._store(slot)

    def on_tick(self) -> None:
        now = self._context.now.time
        # Months of slots may wait for exports, so old ones are looked at only once a slot.
        is_new_slot, self._looked_in = self._looked_in != self._context.slot, self._context.slot
        for slot, record in list(self._books.unsettled.items()):
            if not is_new_slot and record.is_sharing and now - (record.waiting_since or now) > DAY_S:
                continue
            if record.waiting_since is None and slot < self._context.slot:
                self._books.unsettled[slot] = self._context.keep(record.model_copy(update={"waiting_since": now}))
            waits = self._waits(record)
            is_due = waits.for_meters and record.sharers and not record.is_sharing
            if is_due or waits.for_sharers or waits.for_contracts:
                self.settle(slot)

    def bill_the_unpriced(self) -> None:
        for record in [record for record in self._books.unsettled.values() if record.unpriced]:
            if self._prices.of(record.slot).keys() & record.unpriced:
                self.settle(record.slot)

    def settle(self, slot: int, readings: Mapping[str, Metered] = {}, payloads: Sequence[bytes] = ()) -> None:
        context, books = self._context, self._books
        if any(metered.notices for metered in readings.values()):
            self._date_lost_settings(slot, books.billed_prices(slot, readings))
        waits = self._waits(books.unsettled.get(slot) or Unsettled(slot=slot), has_news=bool(readings))
        entry = books.settle(slot, readings, self._prices.of(slot), waits)
        if not context.is_simulated:
            entry = entry.model_copy(update={"readings": [payload.decode() for payload in payloads]})
        self.book(entry)

        for gap in entry.gaps:
            context.warn("gap", describe(gap))
        if (record := books.unsettled.get(slot)) and record.unpriced:
            context.warn("no price", f"no price for {iso(slot)}; its bills wait for a price file that has one")

    def settle_export(self, exported: Exported, payload: bytes) -> None:
        waits = Waits(self._context.now.time, for_meters=True)
        entry = self._books.settle_export(exported, self._prices.of(exported.slot), waits)
        self.book(entry.model_copy(update={"exported": payload.decode()}))

    def book(self, entry: Settled) -> None:
        context, calendar = self._context, self._books.calendar
        context.effects.entries.append(entry)
        for bill in entry.bills:
            share = self._books.seller_share if bill.shared else None
            # An id's new holder is told nothing of the one before.
            is_its_own = bill.customer not in calendar.reused or entry.slot >= calendar.membership(bill.customer)[0]
            if is_its_own and all(calendar.has_node(bill.customer, slot) for slot in (entry.slot, context.slot)):
                self._outbox.deliver(bill.customer, Billed(slot=entry.slot, bill=bill, seller_share=share))
        self._store(entry.slot)
        if entry.readings or entry.exported or entry.correction:
            context.keep(self._books.meters.state)

    def _date_lost_settings(self, slot: int, billed: Mapping[str, Prices]) -> None:
        """A restored PCC takes its site file for new. A returned bill that fits only that file shows that it is not."""
        context, calendar = self._context, self._books.calendar
        latest, known = calendar.latest, self._prices.of(slot)
        stated = latest.site.prices(slot, self._prices.files(slot))
        since = common_edge(slot, calendar.site_at(slot).timing, latest.site.at(slot).timing)
        if since < (latest.since or 0) and any(
            known.get(name) != own == stated.get(name) for name, own in billed.items()
        ):
            context.effects.entries.append(entry := latest.model_copy(update={"slot": context.slot, "since": since}))
            self._books.configure(entry)

    def _store(self, slot: int) -> None:
        if record := self._books.unsettled.get(slot):
            self._context.keep(record)
        else:
            self._context.forget(Unsettled(slot=slot))

    def _waits(self, record: Unsettled, *, has_news: bool = False) -> Waits:
        now, calendar = self._context.now.time, self._books.calendar
        site = calendar.site_at(record.slot)
        sharing_s = 0 if record.sharing_since is None else now - record.sharing_since
        waited_s = 0 if record.waiting_since is None else now - record.waiting_since

        def has_lapsed(name: str) -> bool:
            has_left = calendar.membership(name)[1] <= now
            is_skipped = self._books.meters[name].until > record.slot
            return is_skipped or waited_s >= (_LEAVER_SLOTS * site.timing.slot_s if has_left else LAPSES_S)

        absent = unmetered(record) if waited_s and not (has_news or record.unpriced) else ()
        awaits_exports = sharing_s >= SHARING_ENDS_S and calendar.members_without_node(record.slot)
        return Waits(
            now,
            for_meters=sharing_s >= 60 * site.market.sharing_wait_minutes,
            for_sharers=sharing_s >= (EXPORTS_END_S if awaits_exports else SHARING_ENDS_S),
            for_contracts=bool(absent) and all(map(has_lapsed, absent)),
        )
