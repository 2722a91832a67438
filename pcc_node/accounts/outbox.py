"""Gets commits and bills to customers: stored first, then sent in order until each has its receipt.

Each names the one before it, so a home sees at once if it or the PCC has lost some.
"""

from collections import defaultdict, deque
from collections.abc import Iterable

from gridpact.errors import PeerError
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Notice, Receipt
from gridpact.protocol.state import ConfigurationState, SentState, SequenceState, Undelivered

# A home that has not acknowledged this many commits and bills is left out, so that its queue stays bounded.
MOST_UNDELIVERED = 200
# Half of what a message can hold, and far beyond any time in milliseconds.
_HIGHEST_SEQUENCE = 2**52


class Outbox:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._sequence = (context.recall_one(SequenceState) or SequenceState()).last
        self._sent = {record.to: record.sequence for record in context.recall(SentState)}
        # Release 0.1.0 did not note what it had sent to whom.
        self._is_upgraded = context.recall_one(ConfigurationState) is not None
        self._queues: dict[str, deque[Undelivered]] = defaultdict(deque)
        self._tried_at: dict[str, float] = defaultdict(float)
        for record in context.recall(Undelivered):
            self._queues[record.to].append(record)

    @property
    def waiting_for(self) -> Iterable[str]:
        return self._queues.keys()

    def expects_receipt(self, name: str) -> bool:
        """Whether a notice went out so recently that its receipt may be on the way."""
        context = self._context
        return name in self._queues and context.now.monotonic < self._tried_at[name] + context.timing.answer_s / 2

    def is_backed_up(self, name: str) -> bool:
        return self.queued(name) >= MOST_UNDELIVERED

    def queued(self, name: str) -> int:
        return len(self._queues.get(name, ()))

    def resume(self, names: Iterable[str]) -> None:
        """Send at once what is waiting for nodes that have just come within reach."""
        for name in sorted(self._queues.keys() & {*names}):
            self._send_first(name)

    def deliver(self, to: str, notice: Notice) -> None:
        # Starting from the time keeps the numbers rising even after the ledger is restored from a backup.
        self._sequence = max(self._sequence + 1, int(self._context.now.time * 1000))
        previous = self._sent.get(to, None if self._is_upgraded else 0)
        sequence = max(self._sequence, (previous or 0) + 1)
        notice = notice.model_copy(update={"sequence": sequence, "previous": previous})
        if self._context.is_simulated:  # where nothing is lost
            self._context.send(to, notice)
            return

        self._context.keep(SequenceState(last=self._sequence))
        self._note(to, sequence)
        record = Undelivered(to=to, notice=notice)
        self._queues[to].append(self._context.keep(record))
        if len(self._queues[to]) == 1:
            self._send_first(to)

    def receive(self, sender: str, receipt: Receipt) -> None:
        queue = self._queues.get(sender)
        if not queue or queue[0].notice.sequence != receipt.sequence:
            raise PeerError("duplicate")

        self.catch_up(sender, receipt.holds)
        self._context.forget(queue.popleft())
        self._go_on(sender)

    def catch_up(self, name: str, holds: int) -> int:
        """Number a home's notices on from any higher one that it holds, and return the last number."""
        if self._sent.get(name, 0) < holds < _HIGHEST_SEQUENCE:
            # One beyond it, so that the home finds the next notice not to follow its last.
            self._note(name, holds + 1)
        return self._sent.get(name, 0)

    def drop(self, name: str, *, from_slot: int = 0) -> None:
        queue = self._queues[name]
        for record in [record for record in queue if record.notice.slot >= from_slot]:
            queue.remove(record)
            self._context.forget(record)
        self._go_on(name)

    def _note(self, name: str, sequence: int) -> None:
        self._sent[name] = self._context.keep(SentState(to=name, sequence=sequence)).sequence

    def _go_on(self, name: str) -> None:
        if self._queues[name]:
            self._send_first(name)
        else:
            del self._queues[name]

    def _send_first(self, name: str) -> None:
        queue = self._queues[name]
        first = queue[0]
        now = self._tried_at[name] = self._context.now.monotonic
        self._context.send_repeatedly(
            name, first.notice, while_=lambda: bool(queue) and queue[0] is first and self._tried_at[name] == now
        )
