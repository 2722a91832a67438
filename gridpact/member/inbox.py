"""What the PCC has signed for a home: taking each commit and bill once, and getting back those that were lost.

Each notice names the one before it. Where that is not the last that this node holds, one of the two has come back
from a backup or on a new card. The node then asks for its history, which takes the place of what it had.
"""

from gridpact.errors import PeerError
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Billed, Commit, History, Notice, Recall, Receipt
from gridpact.protocol.records import Notified
from gridpact.protocol.state import InboxState
from gridpact.protocol.wire import peek
from gridpact.site import PCC
from gridpact.timing import LAPSES_S

# The PCC rests between two answers, so the next is asked for a little later.
_PAUSE_S = 0.25


class Inbox:
    def __init__(self, context: Context) -> None:
        self._context, self.state = context, context.recall_one(InboxState) or InboxState()
        self._asking: Recall | None = None

    def keep(self, **changes: object) -> None:
        self.state = self._context.keep(self.state.model_copy(update=changes))

    def take(self, notice: Notice) -> None:
        """Give its receipt, and raise unless it is new. A false commit gets one too, so that it holds up no bill."""
        context, held = self._context, self.state.sequence
        holds = held if notice.sequence < held else 0
        context.send(PCC, Receipt(slot=notice.slot, sequence=notice.sequence, holds=holds))
        # The PCC sends notices in order, one at a time, so one number says which are held.
        if notice.sequence <= held:
            raise PeerError("duplicate")

        if notice.previous not in (None, held):
            # A slot can get bills until its contracts lapse. A sequence is about a time, in milliseconds.
            self.recall(min(self.state.billed_slot, (notice.previous or 0) // 1000) - LAPSES_S)
        is_metered = isinstance(notice, Billed) and notice.bill.metered and not notice.bill.is_correction
        self.keep(sequence=notice.sequence, billed_slot=notice.slot if is_metered else self.state.billed_slot)

    def store(self, slot: int, payload: bytes) -> None:
        self._context.effects.entries.append(Notified(slot=slot, notice=payload.decode()))

    def notices(self, slot: int) -> tuple[list[str], list[Notice]]:
        """A slot's commit and bills, as they were signed and as they read."""
        payloads, notices = [], []
        for entry in self._context.archive.entries(Notified, start=slot, end=slot + 1):
            notice = peek(entry.notice.encode()).body
            if isinstance(notice, Commit | Billed):
                payloads.append(entry.notice)
                notices.append(notice)
        return payloads, notices

    def recall(self, slot: int) -> None:
        if self.state.recall_from is None or slot < self.state.recall_from:
            self.keep(recall_from=max(slot, 0))
            self._asking = None

    def on_tick(self) -> None:
        if self.state.recall_from is not None and not self._asking:
            asking = self._asking = Recall(slot=self.state.recall_from, holds=self.state.sequence)
            self._context.send_repeatedly(PCC, asking, while_=lambda: self._asking is asking)

    def on_history(self, history: History, payload: bytes) -> None:
        if not self._asking or history.slot != self._asking.slot or history.sequence < self._asking.holds:
            raise PeerError("duplicate")
        self.store(history.slot, payload)
        self.keep(recall_from=history.until)
        self._asking = None
        self._context.after(_PAUSE_S, self.on_tick)
