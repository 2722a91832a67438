"""Settlement at the PCC. Each meter is billed when it reports, and waits for no other.

Where the site shares, what is left beyond the contracts is shared once all meters have reported, or once the wait for
them is over. A meter that comes later shares in what is still left.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from gridpact.errors import PeerError
from gridpact.ledger.billing import bill_readings, end_sharing, is_open, share_the_rest, unmetered
from gridpact.market.contracts import Contract
from gridpact.market.settlement import Energy, Prices
from gridpact.protocol.checks import SHARING_ENDS_S, most_metered_wh
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Billed, Metered, Receipt
from gridpact.protocol.records import MetersState, Settled, Unsettled
from gridpact.units import iso
from pcc_node.accounts.outbox import Outbox
from pcc_node.setup import Setup

# Readings that arrive within this time of each other share one ledger entry.
_BATCH_S = 1.0
# Each traded slot that waits for a home's meter is a record to hold, so past this many the home is left out.
MOST_UNMETERED_SLOTS = 100


@dataclass
class _Batch:
    expected: int
    energy: dict[str, Energy] = field(default_factory=dict)
    payloads: list[str] = field(default_factory=list)
    sharers: list[str] = field(default_factory=list)


class Accounts:
    def __init__(self, context: Context, setup: Setup, outbox: Outbox) -> None:
        self._context, self.setup, self._outbox = context, setup, outbox
        self._read_until = dict((context.recall_one(MetersState) or MetersState()).read_until)
        self._unsettled = {record.slot: record for record in context.recall(Unsettled)}
        self._batches: dict[int, _Batch] = {}
        self._early: dict[str, tuple[Metered, bytes]] = {}  # from those whose slot ended before the PCC's did

    @property
    def behind(self) -> set[str]:
        """Those who owe so many meter readings or receipts that they may not trade until they catch up."""
        owed = Counter(name for record in self._unsettled.values() for name in unmetered(record))
        backed_up = {name for name in self._outbox.waiting_for if self._outbox.is_backed_up(name)}
        return backed_up | {name for name, slots in owed.items() if slots >= MOST_UNMETERED_SLOTS}

    def expect(self, slot: int, contracts: list[Contract], prices: dict[str, Prices], seller_share: float) -> None:
        """Hold a slot's contracts, and the terms that they were made on, until the meters report."""
        if contracts or self.setup.site.market.sharing:
            earlier = self._unsettled.get(slot) or Unsettled(slot=slot)
            record = earlier.model_copy(update={"contracts": contracts, "prices": prices, "seller_share": seller_share})
            self._unsettled[slot] = self._context.keep(record)

    def receive(self, sender: str, metered: Metered, payload: bytes) -> None:
        context, slot, energy = self._context, metered.slot, metered.energy
        # A customer reports its slots in order, so one number says which have been billed.
        if slot <= self._read_until.get(sender, -1):
            context.send(sender, Receipt(slot=slot))
            raise PeerError("duplicate")
        if slot != context.timing.slot_of(slot) or min(energy.import_wh, energy.export_wh) < 0:
            raise PeerError("malformed", "not a slot's reading")
        if slot > context.slot:
            raise PeerError("stale", "the slot has not ended")
        most_wh = most_metered_wh(self.setup.connection_w(sender), context.timing.slot_s)
        if max(energy.import_wh, energy.export_wh) > most_wh:
            raise PeerError("beyond rated power")
        if self._outbox.is_backed_up(sender):
            raise PeerError("backlog", "its earlier bills have no receipts")
        if any(sender in batch.energy for batch in self._batches.values()):
            raise PeerError("duplicate")
        if slot == context.slot:
            self._early[sender] = metered, payload
            return

        if not (batch := self._batches.get(slot)):
            unread = [name for name in self.setup.members if self._read_until.get(name, -1) < slot]
            batch = self._batches[slot] = _Batch(expected=len(unread))
            context.after(min(_BATCH_S, context.timing.answer_s / 10), lambda: self._close(slot, batch))
        batch.energy[sender] = energy
        if metered.shares and self.setup.site.market.sharing:
            batch.sharers.append(sender)
        if not context.is_simulated:
            batch.payloads.append(payload.decode())
        if len(batch.energy) >= batch.expected:
            self._close(slot, batch)

    def on_tick(self) -> None:
        self._take_early()
        for record in list(self._unsettled.values()):
            is_due = record.sharers and not record.is_sharing and self._has_waited(record, self._wait_s)
            if is_due or self._has_waited(record, SHARING_ENDS_S):
                self._settle(record.slot, _Batch(expected=0))

    def _take_early(self) -> None:
        """Take the readings that waited for their slot to end. One that is refused will be repeated."""
        for sender in [name for name, (metered, _) in self._early.items() if metered.slot < self._context.slot]:
            with suppress(PeerError):
                self.receive(sender, *self._early.pop(sender))

    def bill_the_unpriced(self) -> None:
        for record in [record for record in self._unsettled.values() if record.unpriced]:
            if self.setup.prices(record.slot).keys() & record.unpriced:
                self._settle(record.slot, _Batch(expected=0))

    def close_batches(self) -> None:
        """Hold no reading past a change of members, since its key may no longer be in force."""
        self._early.clear()
        for slot, batch in list(self._batches.items()):
            self._close(slot, batch)

    def _close(self, slot: int, batch: _Batch) -> None:
        if self._batches.get(slot) is batch:
            del self._batches[slot]
            self._settle(slot, batch)
            self._read_until |= dict.fromkeys(batch.energy, slot)
            self._context.keep(MetersState(read_until=self._read_until))
            for name in batch.energy:
                self._context.send(name, Receipt(slot=slot))

    def _settle(self, slot: int, batch: _Batch) -> None:
        context, site = self._context, self.setup.site
        record = self._unsettled.pop(slot, None) or Unsettled(slot=slot)
        bills, record = bill_readings(record, self.setup.prices(slot), batch.energy, batch.sharers)
        # The wait runs from the first reading, so that after an outage all homes have time to catch up.
        if site.market.sharing and batch.energy and record.sharing_since is None:
            record = record.model_copy(update={"sharing_since": context.now.time})

        has_all = all(name in record.metered for name in self.setup.members)
        shares = bool(record.sharers) and (has_all or record.is_sharing or self._has_waited(record, self._wait_s))
        if shares:
            bills, record = share_the_rest(record, bills, site)
        is_complete = has_all and not record.unpriced and record.sharing_since is not None
        if ends := is_complete or self._has_waited(record, SHARING_ENDS_S):
            record = end_sharing(record)

        entry = Settled(slot=slot, readings=batch.payloads, bills=bills, shares=shares, ends_sharing=ends)
        context.effects.entries.append(entry)
        for bill in bills:
            self._outbox.deliver(bill.customer, Billed(slot=slot, bill=bill))

        if not is_open(record):
            context.forget(record)
            return
        self._unsettled[slot] = context.keep(record)
        if record.unpriced:
            context.warn("no price", f"no price for {iso(slot)}; its bills wait for a price file that has one")

    @property
    def _wait_s(self) -> float:
        return 60 * self.setup.site.market.sharing_wait_minutes

    def _has_waited(self, record: Unsettled, seconds: float) -> bool:
        return record.sharing_since is not None and self._context.now.time >= record.sharing_since + seconds
