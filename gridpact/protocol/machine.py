"""What every node's state machine shares.

A machine does no I/O. Its driver calls `handle` with an event and the time, and gets back `Effects`: what to store,
to send and to compute. What it stored long ago it may look up in its `Archive`. The event loop of a real node
is one such driver, and each simulation is another.
"""

import heapq
import itertools
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gridpact.devices.readings import Command, InverterReading, LoadReading, MeterReading
from gridpact.errors import PeerError
from gridpact.mqtt.packet import Packet
from gridpact.protocol import wire
from gridpact.protocol.archive import Archive, NoArchive
from gridpact.protocol.clock import Now as Now
from gridpact.protocol.clock import SiteClock
from gridpact.protocol.messages import Message
from gridpact.protocol.records import Entry, Trace
from gridpact.protocol.signing import Identity, SimulatedIdentity
from gridpact.protocol.state import Choices, State
from gridpact.protocol.upkeep import Upkeep
from gridpact.site import PCC
from gridpact.timing import Timing, in_force

# How many messages a peer may send unasked: at once, and then more for each second and each tick.
FLOOD_BURST = 200
FLOOD_PER_SECOND = 20
FLOOD_PER_TICK = 4
# Messages that any network repeats or delays are counted, but are not worth a line in the log.
_ORDINARY = {"stale", "duplicate"}


@dataclass(slots=True)
class Tick:
    meter: MeterReading | None = None
    inverter: InverterReading | None = None
    loads: dict[str, LoadReading] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Job:
    """Work too slow for the event loop. Its result, or its exception, comes back as `Finished`."""

    work: Callable[[], Any]
    then: Callable[[Any], None]

    def run(self) -> "Finished":
        try:
            return Finished(self, self.work())
        except Exception as error:
            return Finished(self, error)


@dataclass(frozen=True, slots=True)
class Finished:
    job: Job
    result: object


# None only lets time pass, for the machine's `alarm`.
Event = Tick | Packet | wire.LocalMessage | Finished | Choices | None


@dataclass(slots=True)
class Effects:
    """The caller stores `entries` and `state` in one transaction, and only then does the rest."""

    entries: list[Entry] = field(default_factory=list)
    state: dict[str, State | None] = field(default_factory=dict)
    traces: list[Trace] = field(default_factory=list)
    packets: list[Packet] = field(default_factory=list)
    local_messages: list[wire.LocalMessage] = field(default_factory=list)  # in their place, under `simulate`
    jobs: list[Job] = field(default_factory=list)
    commands: list[Command | None] = field(default_factory=list)  # None returns to self-consumption
    upkeep: list[tuple[str, Upkeep]] = field(default_factory=list)  # by sender; these are the driver's business
    warnings: list[tuple[str, str]] = field(default_factory=list)  # a fixed event name, and its text


S = TypeVar("S", bound=State)


def _nothing_is_lost() -> None:
    pass


class Context:
    """What a machine's parts share: the time, their stored state, their timers, and the effects so far."""

    def __init__(self, identity: Identity, timing: Timing, stored: Iterable[State]) -> None:
        self.identity, self.timing = identity, timing
        self.timings = [(0, timing)]  # each with the time from which it holds
        self.clock = SiteClock()
        self.now, self.slot, self.tick = Now(0, 0), 0, 0
        self.archive: Archive = NoArchive()
        self.effects = Effects()
        self.timers: list[tuple[float, int, Callable[[], None]]] = []
        self.sent: Counter[str] = Counter()
        self.stored = sorted(stored, key=lambda record: record.key)
        self.is_simulated = isinstance(identity, SimulatedIdentity)
        self._order = itertools.count()

    def set_time(self, system: Now) -> None:
        if system is not self.clock.system:  # a simulation gives many events the same
            self.clock.read(system)
            self.move_clock(0)

    def move_clock(self, seconds: float) -> None:
        if seconds:
            self.clock.move(seconds)
        if (now := self.clock.now).time != self.now.time:
            self.timing = in_force(self.timings, now.time)
            self.slot, self.tick = self.timing.slot_of(now.time), self.timing.tick_of(now.time)
        self.now = now

    def slot_end(self, time: float) -> int:
        timing = in_force(self.timings, time)
        return timing.slot_of(time) + timing.slot_s

    def recall(self, kind: type[S]) -> list[S]:
        """What was stored before this start. It can be asked for until the first event."""
        return [record for record in self.stored if isinstance(record, kind)]

    def recall_one(self, kind: type[S]) -> S | None:
        return next(iter(self.recall(kind)), None)

    def keep(self, record: S) -> S:
        if not self.is_simulated:  # where nothing ever restarts
            self.effects.state[record.key] = record
        return record

    def forget(self, record: State) -> None:
        if not self.is_simulated:
            self.effects.state[record.key] = None

    def send(self, to: str, body: Message) -> Callable[[], None]:
        """Send a message, and return a function that sends it again without signing it again."""
        if self.is_simulated:
            self.effects.local_messages.append(wire.hand_over(self.identity, to, body))
            return _nothing_is_lost
        return self._post(to, wire.seal(self.identity, to, body))

    def _post(self, to: str, packet: Packet) -> Callable[[], None]:
        def post() -> None:
            self.sent[to] += 1
            self.effects.packets.append(packet)

        post()
        return post

    def send_repeatedly(self, to: str, body: Message, *, while_: Callable[[], bool]) -> None:
        """Send a message, and repeat it after an eighth, a quarter and then each half of the time for an answer."""
        send_again = self.send(to, body)
        if not self.is_simulated:
            self._repeat(send_again, while_, self.timing.answer_s / 8)

    def _repeat(self, send_again: Callable[[], None], while_: Callable[[], bool], pause_s: float) -> None:
        def repeat() -> None:
            if while_():
                send_again()
                self._repeat(send_again, while_, min(2 * pause_s, self.timing.answer_s / 2))

        self.after(pause_s, repeat)

    def after(self, seconds: float, action: Callable[[], None]) -> None:
        heapq.heappush(self.timers, (self.now.monotonic + seconds, next(self._order), action))

    def warn(self, event: str, text: str) -> None:
        self.effects.warnings.append((event, text))


class Machine:
    def __init__(self, context: Context) -> None:
        self.context = context
        self.dropped: Counter[str] = Counter()
        self._ticks = 0
        self._credit: dict[str, tuple[float, float]] = {}  # by peer: what is left, and all earned until then

    def handle(self, event: Event, now: Now) -> Effects:
        context = self.context
        context.set_time(now)
        context.stored = []

        if isinstance(event, Tick):
            self._ticks += 1
            self._on_tick(event)
        elif isinstance(event, wire.LocalMessage):
            self._on_local_message(event)
        elif isinstance(event, Finished):
            event.job.then(event.result)
        elif isinstance(event, Choices):
            self._on_choices(event)
        elif event:
            self._on_packet(event)

        while context.timers and context.timers[0][0] <= now.monotonic:
            heapq.heappop(context.timers)[2]()
        effects, context.effects = context.effects, Effects()
        return effects

    @property
    def alarm(self) -> float | None:
        """The monotonic time by which `handle` must be called again."""
        return self.context.timers[0][0] if self.context.timers else None

    @property
    def is_busy(self) -> bool:
        """Whether it still expects something in this tick. Simulated time waits for that."""
        return False

    @property
    def topics(self) -> frozenset[str]:
        root, name = wire.root(self.context.identity.site), self.context.identity.name
        return frozenset({f"{root}/to/{name}/+", f"{root}/all/+"})

    def _key_of(self, sender: str) -> str | None:
        raise NotImplementedError

    def _on_tick(self, tick: Tick) -> None:
        pass

    def _on_choices(self, choices: Choices) -> None:
        raise NotImplementedError

    def _on_message(self, sender: str, body: Message, payload: bytes) -> None:
        raise NotImplementedError

    def _on_packet(self, packet: Packet) -> None:
        sender, identity = wire.sender_of(packet.topic), self.context.identity
        try:
            if sender == identity.name or not (key := self._key_of(sender)):
                raise PeerError("unknown sender")
            if sender != PCC:
                self._spend_credit(sender)
            # Whatever a customer publishes is addressed to the PCC, even where neighbours listen.
            to = identity.name if sender == PCC else PCC
            body = wire.unseal(packet.payload, site=identity.site, sender=sender, key=key, to=to)
            if isinstance(body, Upkeep):
                self.context.effects.upkeep.append((sender, body))
            else:
                self._on_message(sender, body, packet.payload)
        except PeerError as error:
            self._drop(sender, error)

    def _on_local_message(self, message: wire.LocalMessage) -> None:
        if not self.context.is_simulated:
            raise TypeError("a real node takes only signed packets")
        try:
            self._on_message(message.sender, message.body, message.payload)
        except PeerError as error:
            self._drop(message.sender, error)

    def _drop(self, sender: str, error: PeerError) -> None:
        self.dropped[error.reason] += 1
        if error.reason not in _ORDINARY:
            self.context.warn(error.reason, f"dropped a message from {sender[:64]!r}: {error}")

    def _spend_credit(self, sender: str) -> None:
        """A token bucket for each peer, which is checked before the costly signature. Replies are free."""
        earned = FLOOD_PER_SECOND * self.context.now.monotonic + FLOOD_PER_TICK * self._ticks
        earned += self.context.sent[sender]
        credit, before = self._credit.get(sender, (FLOOD_BURST, earned))
        credit = min(FLOOD_BURST, credit + earned - before)
        if credit < 1:
            self._credit[sender] = credit, earned
            raise PeerError("flood")
        self._credit[sender] = credit - 1, earned
