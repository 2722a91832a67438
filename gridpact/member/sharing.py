"""A home's check of what the PCC shares of its energy. It signs no such entry, so it holds each to its own meter."""

from gridpact.errors import PeerError
from gridpact.market.settlement import Energy
from gridpact.member.inbox import Inbox
from gridpact.member.offers import OwnPrices
from gridpact.protocol.checks import SHARING_ENDS_S, objection_to_sharing
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Billed, Metered
from gridpact.protocol.records import Reported, Unshared
from gridpact.units import iso


class SharingCheck:
    def __init__(
        self, context: Context, inbox: Inbox, own_prices: OwnPrices, cap_micro: int | None, *, shares: bool
    ) -> None:
        self._inbox, self._shares = inbox, shares
        self._context, self._own_prices, self._cap_micro = context, own_prices, cap_micro
        self._is_off = context.is_simulated  # where no bill is false
        self._unshared = {record.slot: record for record in context.recall(Unshared)}

    def on_metered(self, metered: Metered) -> None:
        if metered.shares and not self._is_off:
            self._keep(Unshared(slot=metered.slot, energy=metered.energy))

    def on_bill(self, billed: Billed) -> None:
        bill, slot = billed.bill, billed.slot
        record = self._unshared.get(slot) or (self._from_the_store(slot) if bill.shared else None)
        if self._is_off or not (record or bill.shared):
            return

        # Where it has no record, it did not agree to share, and so has nothing to share.
        left = (record.energy if record else Energy(0, 0)) - bill.energy_delivered
        if reason := objection_to_sharing(bill, self._own_prices(slot, bill.prices), left, self._cap_micro):
            raise PeerError("false bill", f"for {iso(slot)}: {reason}")

        now = self._context.now.time
        self._keep(Unshared(slot=slot, energy=left - bill.energy_shared, billed_at=now))
        # Twice as long as the PCC shares, so that a bill that was slow to come is still understood.
        for old in [each for each in self._unshared.values() if (each.billed_at or now) < now - 2 * SHARING_ENDS_S]:
            self._context.forget(self._unshared.pop(old.slot))

    def _from_the_store(self, slot: int) -> Unshared | None:
        """A neighbour's export can come after the record has been dropped."""
        reported = [*self._context.archive.entries(Reported, start=slot, end=slot + 1)]
        if not (self._shares and reported):
            return None
        energy = left = reported[-1].metered.energy
        for bill in (each.bill for each in self._inbox.notices(slot)[1] if isinstance(each, Billed)):
            # A PCC that has been restored bills the slot afresh.
            left = (energy if bill.metered == energy else left) - bill.energy_delivered - bill.energy_shared
        return Unshared(slot=slot, energy=left)

    def _keep(self, record: Unshared) -> None:
        self._unshared[record.slot] = self._context.keep(record)
