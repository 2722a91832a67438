"""Values on a home's own broker, and meters that are read from them."""

import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path

from gridpact.devices.counting import Values
from gridpact.devices.driver import Fresh, Warn
from gridpact.devices.meter import MeterContext, MeterDriver
from gridpact.devices.settings import MqttMeter, Source
from gridpact.mqtt.address import Broker
from gridpact.mqtt.link import Link, tls_context
from gridpact.mqtt.packet import Packet

_LONGEST_PAYLOAD = 65_536  # bytes
# Many devices publish only once a minute.
_STALE_S = 120
# A device that publishes only on change may be quiet this long, as long as its status says that it is online.
_QUIET_S = 3600


def number_in(payload: bytes, source: Source) -> float | None:
    """An array, such as one value for each phase, adds up unless the path picks from it."""
    try:
        value = json.loads(payload[:_LONGEST_PAYLOAD])
        for step in filter(None, source.path.split(".")):
            value = value[int(step) if isinstance(value, list) else step]
        total = source.scale * sum(map(float, value if isinstance(value, list) else [value]))
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        return None
    return total if math.isfinite(total) else None


class Feed:
    """The latest number from each source, for as long as it counts."""

    def __init__(
        self, sources: Mapping[str, list[Source]], status_topic: str | None, stale_s: float, complain: Warn
    ) -> None:
        self._sources, self._status_topic, self._stale_s, self._complain = sources, status_topic, stale_s, complain
        self._latest = {source: Fresh[float]() for each in sources.values() for source in each}
        self._is_online = False

    def link(self, broker: Broker, folder: Path, on_packet: Callable[[Packet], None], will: Packet | None) -> Link:
        link = Link(broker, tls_context(broker, folder), on_packet=on_packet, on_change=self._on_link, will=will)
        link.follow(frozenset(filter(None, [self._status_topic, *(source.topic for source in self._latest)])))
        return link

    def take(self, packet: Packet) -> set[str]:
        """Return the names of the values that the packet renews."""
        if packet.topic == self._status_topic:
            self._is_online = packet.payload.strip().lower() in (b"online", b"true", b"1")
            if not self._is_online:
                self._latest = {source: Fresh() for source in self._latest}

        renewed = set()
        for source in (source for source in self._latest if source.topic == packet.topic):
            if (number := number_in(packet.payload, source)) is None:
                self._complain(f"{source.topic} holds no number" + (f" at {source.path}" if source.path else ""))
            else:
                self._latest[source].put(number)
                renewed.add(source)
        return {name for name, sources in self._sources.items() if not renewed.isdisjoint(sources)}

    def get(self, name: str) -> float | None:
        stale_s = max(self._stale_s, _QUIET_S) if self._is_online else self._stale_s
        parts = [self._latest[source].get(stale_s) for source in self._sources[name]]
        return None if None in parts or not parts else sum(part or 0 for part in parts)

    def _on_link(self, failure: str | None) -> None:
        if failure:
            self._is_online = False
            self._complain(f"no connection to {failure}; check home_broker")


class MqttMeterDriver(MeterDriver):
    def __init__(self, settings: MqttMeter, context: MeterContext, broker: Broker, folder: Path) -> None:
        super().__init__("MQTT meter", settings, context)
        sources = {"power_w": settings.power_w, "import_wh": settings.import_wh, "export_wh": settings.export_wh}
        self._feed = Feed(sources, settings.status_topic, settings.stale_seconds or _STALE_S, self.complain)
        self._link = self._feed.link(broker, folder, self._on_packet, None)
        self._counter = self._new_counter(bool(settings.import_wh), bool(settings.export_wh))

    async def _session(self) -> None:
        await self._link.run()

    def _is_alive(self) -> bool:
        return self._counter is not None and self._counter.is_possible(self._feed.get("power_w"))

    def _on_packet(self, packet: Packet) -> None:
        self.read()  # counts the power so far, or drops it if it went stale
        self._take(Values(serial="", **{name: self._feed.get(name) for name in self._feed.take(packet)}))
