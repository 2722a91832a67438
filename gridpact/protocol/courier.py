"""Gets commits and bills to customers: stored first, then sent in order until each has its receipt."""

from collections import defaultdict, deque
from collections.abc import Iterable

from gridpact.errors import PeerError
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Notice, Receipt
from gridpact.protocol.records import SequenceState, Undelivered


class Courier:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._sequence = next(iter(context.recall(SequenceState)), SequenceState()).last
        self._queues: dict[str, deque[Undelivered]] = defaultdict(deque)
        for record in context.recall(Undelivered):
            self._queues[record.to].append(record)

    @property
    def waiting_for(self) -> Iterable[str]:
        return self._queues.keys()

    def resume(self) -> None:
        for name in self._queues:
            self._send_first(name)

    def deliver(self, to: str, notice: Notice) -> None:
        # Starting from the time keeps the numbers rising even after the ledger is restored from a backup.
        self._sequence = max(self._sequence + 1, int(self._context.now.time * 1000))
        self._context.keep(SequenceState(last=self._sequence))

        record = Undelivered(to=to, notice=notice.model_copy(update={"sequence": self._sequence}))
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
        self._context.insist(name, first.notice, while_=lambda: bool(queue) and queue[0] is first)
