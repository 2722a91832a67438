"""Gets a home's readings to the PCC, one at a time and in order.

The PCC answers each with the home's account, and the next reading is whichever goes on from there. That is usually the
oldest that has no receipt. After the PCC has lost some, it comes from the store, with the notices that the PCC once
signed for that slot. After the home has lost some, it is an estimate that leads to the first that is left.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import astuple

from gridpact.errors import PeerError
from gridpact.market.settlement import NO_ENERGY, Energy
from gridpact.member.inbox import Inbox
from gridpact.member.registers import are_different, rise_wh
from gridpact.member.time_sync import Greeter
from gridpact.protocol.checks import HAS_LEFT, UNKNOWN_CONTRACTS, most_metered_wh
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Account, Billed, Commit, Metered, Receipt
from gridpact.protocol.records import Reported
from gridpact.protocol.state import Unreported
from gridpact.site import PCC
from gridpact.units import HOUR_S, iso

# No reading is longer than this.
_LONGEST_S = 2 * HOUR_S


class Reporter:
    def __init__(
        self,
        context: Context,
        greeter: Greeter,
        inbox: Inbox,
        connection_w: float,
        *,
        shares: bool,
        on_sent: Callable[[Metered], None],
    ) -> None:
        self._context, self._greeter, self._inbox, self._connection_w = context, greeter, inbox, connection_w
        self._shares, self._on_sent = shares, on_sent
        self._unreported = deque(context.recall(Unreported))
        self._account: Account | None = None  # unknown until the PCC has told it, which that of release 0.1.0 does not
        self._sending: Metered | None = None
        self._has_left = False

    @property
    def is_busy(self) -> bool:
        return self._sending is not None

    def add(self, metered: Metered) -> None:
        context = self._context
        if not context.is_simulated:
            context.effects.entries.append(Reported(slot=metered.slot, metered=metered))
        self._unreported.append(context.keep(Unreported(slot=metered.slot, metered=metered)))

    def on_tick(self) -> None:
        if not self._sending and self._unreported:
            self._send_next()

    def on_account(self, account: Account) -> None:
        self._has_left = False
        if account != self._account or not self._sending:
            self._account = account
            self._send_next()

    def on_receipt(self, receipt: Receipt) -> None:
        if receipt.account and not receipt.slot:  # as the PCC sends when it first hears this node
            return self.on_account(receipt.account)
        if not self._sending or self._sending.slot != receipt.slot:
            raise PeerError("duplicate")
        is_same, self._account = receipt.account == self._account, receipt.account
        if not receipt.refusal:
            if not (receipt.account and receipt.account.registers):
                self._forget_while(lambda each: each.slot <= receipt.slot)
            self._send_next()
        elif receipt.refusal == UNKNOWN_CONTRACTS and not self._sending.notices:
            self._send_next(with_notices=True)
        elif receipt.refusal == HAS_LEFT:
            self._has_left = True
            self._send_next()
        elif not is_same:
            self._send_next()
        else:
            self._context.warn(
                "reading", f"the PCC does not take the reading of {iso(receipt.slot)}: {receipt.refusal}"
            )
        return None

    def begin_again(self, account: Account | None) -> None:
        self._forget_while(lambda _: True)
        self._account, self._sending = account, None

    def _forget_while(self, is_done: Callable[[Metered], bool]) -> None:
        while self._unreported and is_done(self._unreported[0].metered):
            self._context.forget(self._unreported.popleft())

    def _send_next(self, *, with_notices: bool = False) -> None:
        if self._has_left:
            return self.begin_again(self._account)
        if not (metered := self._next()):
            self._sending = None
            return None

        payloads, notices = self._inbox.notices(metered.slot)
        # A slot that is asked for after its bill has come is one that the PCC has lost.
        if was_billed := any(isinstance(each, Billed) and each.bill.metered for each in notices):
            self._inbox.recall(metered.slot)
        update = {
            "shares": self._shares,
            "contracts": sum(len(each.contracts) for each in notices if isinstance(each, Commit)),
            "notices": payloads if with_notices or was_billed else [],
        }
        sending = self._sending = metered.model_copy(update=update)
        self._on_sent(sending)
        self._context.send_repeatedly(PCC, sending, while_=lambda: self._sending is sending)
        return None

    def _next(self) -> Metered | None:
        account = self._account
        if account and account.registers:
            self._forget_while(lambda each: max(each.end, each.slot + 1) <= account.until)
        first = self._unreported[0].metered if self._unreported else None
        if not account or (first and not first.registers):
            return first

        if not first or first.slot > account.until:
            first = self._stored_after(account) or first
        if not (first and account.registers):
            return first and first.model_copy(update={"is_earliest": True})
        if first.slot == account.until and first.opening == account.registers:
            return first
        # Until the PCC has welcomed it, a node cannot know whether what its store holds has been annulled.
        return self._estimate(account, first) if self._greeter.is_welcome or self._context.is_simulated else None

    def _stored_after(self, account: Account) -> Metered | None:
        """The earliest reading that the account lacks."""
        archive, slot = self._context.archive, max(account.until - _LONGEST_S, 0)
        while (found := archive.next_slot(slot)) is not None and found < self._context.now.time:
            stored = [each.metered for each in archive.entries(Reported, start=found, end=found + 1)]
            if stored and (stored[-1].end if account.registers else stored[-1].slot + 1) > account.until:
                return stored[-1]
            slot = found + 1
        return None

    def _estimate(self, account: Account, first: Metered) -> Metered:
        """A reading from the account on, at the even rate that leads to the first one that this node has."""
        start, registers, has_gap = account.until, account.registers, first.slot > account.until
        goal, reached = (first.opening, first.slot) if has_gap else (first.registers, first.end)
        assert registers and goal
        end = min(self._context.slot_end(start), reached) if has_gap else reached
        rises_wh = [round(rise_wh(*each)) for each in zip(astuple(registers), astuple(goal), strict=True)]
        # Where either of the two is an estimate, the account can be ahead of this node's figure.
        most_wh = most_metered_wh(self._connection_w, reached - start)
        least_wh = -most_wh if first.estimated else -most_metered_wh(self._connection_w, 0)

        is_replaced = are_different(meter := first.meter_at(reached), account.meter)
        if is_one_meter := not is_replaced and all(least_wh <= wh <= most_wh for wh in rises_wh):
            total = Energy(*(max(wh, 0) for wh in rises_wh))
            goal = goal + total - Energy(*rises_wh)  # after a small fall, the account waits for the meter
        else:
            total = first.energy if first.slot == start else NO_ENERGY
        energy = total.share(end - start, reached - start)
        closing = goal if end == reached else registers + energy
        return Metered(
            slot=start,
            seconds=end - start,
            energy=energy,
            registers=closing,
            old_registers=None if registers + energy == closing else registers,
            meter=meter if end == reached else account.meter,
            estimated=True,
            is_incomplete=not is_one_meter or (first.is_incomplete and not has_gap),
        )
