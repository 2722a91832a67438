"""Values on a home's own broker."""

import asyncio
import json
from collections.abc import Callable, Mapping
from pathlib import Path

from gridpact.devices.driver import Fresh, Warn
from gridpact.devices.protocols.json_paths import find, number_at, total_of
from gridpact.devices.protocols.tape import note
from gridpact.devices.tables import Source
from gridpact.mqtt.address import Broker
from gridpact.mqtt.packet import Packet
from gridpact.mqtt.reconnecting import Link
from gridpact.mqtt.tls import tls_context
from gridpact.runtime import cancel_all

_LONGEST_PAYLOAD = 65_536  # bytes
# A device that publishes only on change may be quiet this long, as long as its status says that it is online.
_QUIET_S = 3600


def number_in(payload: bytes, source: Source) -> float | None:
    number = number_at(_document(payload), source.path)
    return None if number is None else source.scale * number


def _document(payload: bytes) -> object:
    try:
        return json.loads(payload[:_LONGEST_PAYLOAD])
    except (ValueError, RecursionError):
        return None


class Feed:
    """The latest number from each source, for as long as it counts."""

    def __init__(
        self,
        sources: Mapping[str, list[Source]],
        status_topic: str | None,
        stale_s: float,
        complain: Warn,
        quiet_s: float | None = None,
    ) -> None:
        self._sources, self._status_topic, self._stale_s, self._complain = sources, status_topic, stale_s, complain
        self._quiet_s = max(stale_s, _QUIET_S if quiet_s is None else quiet_s)
        self._latest = {source: Fresh[float]() for each in sources.values() for source in each}
        self._unheard = {source.topic for source in self._latest}
        self._is_online = False

    def link(
        self,
        broker: Broker,
        folder: Path,
        on_packet: Callable[[Packet], None],
        will: Packet | None,
        also: frozenset[str] = frozenset(),
    ) -> Link:
        link = Link(broker, tls_context(broker, folder), on_packet=on_packet, on_change=self._on_link, will=will)
        link.follow(also.union(filter(None, [self._status_topic, *(source.topic for source in self._latest)])))
        return link

    async def run(self, link: Link) -> None:
        """Run the link, and say what does not arrive over it."""
        watcher = asyncio.create_task(self._watch(link))
        try:
            await link.run()
        finally:
            await cancel_all([watcher])

    def take(self, packet: Packet) -> set[str]:
        """Return the names of the values that the packet renews."""
        note("message", packet.payload, packet.topic)
        self._unheard.discard(packet.topic)
        if packet.topic == self._status_topic:
            self._is_online = packet.payload.strip().lower() in (b"online", b"true", b"1")
            if not self._is_online:
                self._latest = {source: Fresh() for source in self._latest}

        renewed = set()
        for source in (source for source in self._latest if source.topic == packet.topic):
            if (number := number_in(packet.payload, source)) is not None:
                self._latest[source].put(number)
                renewed.add(source)
                continue
            self._complain(f"{source.topic} holds no number" + (f" at {source.path}" if source.path else ""))
            # A word such as "unavailable" ends the last value. A message about something else does not.
            if not isinstance(document := _document(packet.payload), dict) or find(document, source.path):
                self._latest[source] = Fresh()
        return {name for name, sources in self._sources.items() if not renewed.isdisjoint(sources)}

    def get(self, name: str) -> float | None:
        stale_s = self._quiet_s if self._is_online else self._stale_s
        return total_of([self._latest[source].get(stale_s) for source in self._sources[name]])

    async def _watch(self, link: Link) -> None:
        """A register may stand still for good reason, so only its first value is waited for."""
        while True:
            await asyncio.sleep(self._stale_s)
            dead = [
                each for name, each in self._sources.items() if each and self.get(name) is None and name[-2:] != "wh"
            ]
            if link.is_online and self._unheard:
                self._complain(
                    f"nothing has come on {min(self._unheard)}; check the topic, and that the device sends it"
                )
            elif link.is_online and dead:
                self._complain(f"{dead[0][0].topic} has no fresh value; check the device behind it")

    def _on_link(self, failure: str | None) -> None:
        if failure:
            self._is_online = False
            self._complain(f"no connection to {failure}; check home_broker")
