"""Gets commits and bills to customers: stored first, then sent in order until each has its receipt."""

from collections import defaultdict, deque
from collections.abc import Iterable

from gridpact.errors import PeerError
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Notice, Receipt
from gridpact.protocol.records import SequenceState, Undelivered

# A home that has not acknowledged this many commits and bills is left out, so that its queue stays bounded.
MOST_UNDELIVERED = 200


class Outbox:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._sequence = (context.recall_one(SequenceState) or SequenceState()).last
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
        return len(self._queues.get(name, ())) >= MOST_UNDELIVERED

    def resume(self, names: Iterable[str]) -> None:
        """Send at once what is waiting for nodes that have just come within reach."""
        for name in sorted(self._queues.keys() & names):
            self._send_first(name)

    def deliver(self, to: str, notice: Notice) -> None:
        # Starting from the time keeps the numbers rising even after the ledger is restored from a backup.
        self._sequence = max(self._sequence + 1, int(self._context.now.time * 1000))
        notice = notice.model_copy(update={"sequence": self._sequence})
        if self._context.is_simulated:  # where nothing is lost
            self._context.send(to, notice)
            return

        self._context.keep(SequenceState(last=self._sequence))
        record = Undelivered(to=to, notice=notice)
        self._queues[to].append(self._context.keep(record))
        if len(self._queues[to]) == 1:
            self._send_first(to)

    def receive(self, sender: str, receipt: Receipt) -> None:
        queue = self._queues.get(sender)
        if not queue or queue[0].notice.sequence != receipt.sequence:
            raise PeerError("duplicate")

        self._context.forget(queue.popleft())
        if queue:
            self._send_first(sender)
        else:
            del self._queues[sender]

    def _send_first(self, name: str) -> None:
        queue = self._queues[name]
        first = queue[0]
        now = self._tried_at[name] = self._context.now.monotonic
        self._context.send_repeatedly(
            name, first.notice, while_=lambda: bool(queue) and queue[0] is first and self._tried_at[name] == now
        )
