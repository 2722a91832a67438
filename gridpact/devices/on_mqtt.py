"""Values on a home's own broker, and meters that are read from them."""

import asyncio
import json
from collections.abc import Callable, Mapping
from pathlib import Path

from gridpact.devices.counting import Values
from gridpact.devices.driver import Fresh, Warn
from gridpact.devices.json_paths import find, number_at, total_of
from gridpact.devices.meter import MeterContext, MeterDriver
from gridpact.devices.settings import MqttMeter
from gridpact.devices.tables import Source
from gridpact.devices.tape import note
from gridpact.mqtt.address import Broker
from gridpact.mqtt.link import Link, tls_context
from gridpact.mqtt.packet import Packet
from gridpact.runtime import cancel_all

_LONGEST_PAYLOAD = 65_536  # bytes
# Many devices publish only once a minute.
_STALE_S = 120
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


class MqttMeterDriver(MeterDriver):
    def __init__(self, settings: MqttMeter, context: MeterContext, broker: Broker, folder: Path) -> None:
        super().__init__("MQTT meter", settings, context)
        sources = {"power_w": settings.power_w, "import_wh": settings.import_wh, "export_wh": settings.export_wh}
        self._voltages = {f"voltage {phase}": [source] for phase, source in enumerate(settings.voltages_v)}
        stale_s = settings.stale_seconds or _STALE_S
        self._feed = Feed(
            sources | self._voltages, settings.status_topic, stale_s, self.complain, settings.quiet_seconds
        )
        self._link = self._feed.link(broker, folder, self._on_packet, None)
        self._counter = self._new_counter(bool(settings.import_wh), bool(settings.export_wh))

    async def _session(self) -> None:
        await self._feed.run(self._link)

    def _is_alive(self) -> bool:
        return self._counter is not None and self._counter.is_possible(self._feed.get("power_w"))

    def _on_packet(self, packet: Packet) -> None:
        self.read()  # counts the power so far, or drops it if it went stale
        renewed = self._feed.take(packet) - self._voltages.keys()
        # Registers that count phases apart can only be netted as a pair.
        if self._scaling.phases_apart and renewed - {"power_w"}:
            renewed |= {"import_wh", "export_wh"}
        # A phase that is not heard is not one that the meter lacks.
        voltages_v = [*map(self._feed.get, self._voltages)]
        voltages_v = [] if None in voltages_v else voltages_v
        self._take(Values(serial="", voltages_v=voltages_v, **{name: self._feed.get(name) for name in renewed}))
