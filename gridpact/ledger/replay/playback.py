"""Plays a ledger onto a broker. No node listens to its topics, and none would accept its unsigned payloads."""

import asyncio
import time
from collections.abc import Iterator
from pathlib import Path

from gridpact.errors import CheckFailed
from gridpact.grid.span import Span
from gridpact.ledger.reader import Ledger
from gridpact.mqtt.address import Broker
from gridpact.mqtt.packet import Packet
from gridpact.mqtt.reconnecting import Link
from gridpact.mqtt.tls import tls_context
from gridpact.protocol.messages import Billed, Commit, Message, Reading
from gridpact.protocol.records import Committed, Planned, Settled, TickTrace
from gridpact.protocol.wire import Envelope, peek, topic
from gridpact.runtime import cancel_all
from gridpact.site import PCC, Site

_LONGEST_SILENCE_S = 10
_PATIENCE_S = 30


async def play(ledger: Ledger, period: range, broker: Broker, speed: float) -> int:
    """Return how many messages were published."""
    link, site = Link(broker, tls_context(broker, Path())), ledger.configuration().site
    await link.probe()
    running = asyncio.create_task(link.run())

    async def flush() -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while not link.is_online or link.backlog:
            if time.monotonic() > deadline:
                raise CheckFailed(f"the broker at {broker.host}:{broker.port} stopped answering")
            await asyncio.sleep(0.005)

    count, latest, due = 0, None, time.monotonic()
    try:
        for slot in ledger.slots(period.start, period.stop):
            for moment, envelope in sorted(_messages(ledger, site, slot), key=lambda each: each[0]):
                if latest is None or moment > latest:
                    await flush()
                    gap_s = 0 if latest is None else moment - latest
                    # Time in which nothing was logged for whole slots is cut short.
                    due += gap_s / speed if gap_s <= 2 * site.timing.slot_s else min(gap_s / speed, _LONGEST_SILENCE_S)
                    latest = moment
                    await asyncio.sleep(due - time.monotonic())
                link.publish(_packet(envelope))
                count += 1
        await flush()
    finally:
        await cancel_all([running])
    return count


def _packet(envelope: Envelope) -> Packet:
    live = topic(envelope.site, envelope.sender, envelope.to, envelope.body.kind)
    payload = b'{"replay":true,"message":%s}' % envelope.model_dump_json().encode()
    return Packet(live.replace("gridpact/", "gridpact-replay/", 1), payload)


def _messages(ledger: Ledger, site: Site, slot: int) -> Iterator[tuple[float, Envelope]]:
    """A slot's market comes at its start here, so that each slot is played whole before the next."""

    def between(sender: str, to: str, body: Message) -> Envelope:
        return Envelope(site=site.id, sender=sender, to=to, body=body)

    for plan in ledger.of_slot(slot, Planned)[-1:]:
        yield from ((slot, peek(payload.encode())) for payload in plan.offers)

    for entry in ledger.of_slot(slot, Committed):
        for name, contracts in entry.by_party.items():
            yield slot, between(PCC, name, Commit(slot=slot, attempt=entry.attempt, contracts=contracts))

    for trace in ledger.traces(TickTrace, slot, slot + 1):
        tick = site.timing.tick_of(trace.time)
        for name, (watts, var) in trace.power.items():
            span = Span(watts, watts, watts, natural_var=var)
            yield (
                trace.time,
                between(name, PCC, Reading(slot=slot, tick=tick, active_w=watts, reactive_var=var, span=span)),
            )

    end = slot + site.timing.slot_s
    for settled in ledger.of_slot(slot, Settled):
        yield from ((end, peek(payload.encode())) for payload in settled.readings)
        yield from ((end, between(PCC, bill.customer, Billed(slot=slot, bill=bill))) for bill in settled.bills)
