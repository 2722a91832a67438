"""A home's check of what the PCC shares of its energy. It signs no such entry, so it holds each to its own meter."""

from itertools import groupby

from gridpact.errors import PeerError
from gridpact.market.settlement import Bill, Energy
from gridpact.member.inbox import Inbox
from gridpact.member.offers import OwnPrices
from gridpact.protocol.checks import objection_to_sharing
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Billed, History, Metered
from gridpact.protocol.records import Reported
from gridpact.protocol.state import Unshared
from gridpact.timing import SHARING_ENDS_S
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
        # While it asks for its history, the bills that it holds may be ones that the PCC has lost.
        if self._is_off or not (record or bill.shared) or self._inbox.state.recall_from is not None:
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

    def on_history(self, history: History) -> None:
        by_slot = sorted(history.bills, key=lambda each: each.slot)
        for slot, billed in groupby(by_slot if self._shares else (), lambda each: each.slot):
            bills = [each.bill for each in billed]
            if (energy := bills[0].metered) and (slot in self._unshared or any(each.shared for each in bills)):
                self._keep(Unshared(slot=slot, energy=_left(energy, bills), billed_at=self._context.now.time))

    def _from_the_store(self, slot: int) -> Unshared | None:
        """A neighbour's export can come after the record has been dropped."""
        reported = [*self._context.archive.entries(Reported, start=slot, end=slot + 1)]
        if not (self._shares and reported):
            return None
        bills = [each.bill for each in self._inbox.notices(slot)[1] if isinstance(each, Billed)]
        return Unshared(slot=slot, energy=_left(reported[-1].metered.energy, bills))

    def _keep(self, record: Unshared) -> None:
        self._unshared[record.slot] = self._context.keep(record)


def _left(metered: Energy, bills: list[Bill]) -> Energy:
    left = metered
    for bill in bills:
        # A PCC that has been restored bills the slot afresh.
        left = (metered if bill.metered == metered else left) - bill.energy_delivered - bill.energy_shared
    return left
