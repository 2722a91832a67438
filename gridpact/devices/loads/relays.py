"""Relays on a home's own broker, such as the two of SG-Ready."""

import asyncio
from collections.abc import Mapping
from pathlib import Path

from gridpact.devices.driver import DeviceError, Warn
from gridpact.devices.protocols.mqtt import Feed
from gridpact.devices.settings import MqttLoad
from gridpact.devices.switchboard import Value
from gridpact.devices.tables import TopicWrite
from gridpact.mqtt.address import Broker
from gridpact.mqtt.packet import Packet
from gridpact.mqtt.reconnecting import Link
from gridpact.mqtt.tls import tls_context

# A broker publishes a last will once it has heard nothing for one and a half of the 20 s between pings.
WILL_S = 30


class Relays:
    lag_s = 10.0

    def __init__(self, settings: MqttLoad, broker: Broker, folder: Path, complain: Warn) -> None:
        self._has_meter = bool(settings.power_w)
        self._feed = Feed({"power_w": settings.power_w}, settings.status_topic, settings.stale_seconds, complain)
        writes = [*settings.on, *settings.off, *(settings.release or ())]
        self._shown = {write.state_topic: "" for write in writes if write.state_topic}
        self._link = self._feed.link(broker, folder, self._on_packet, None, also=frozenset(self._shown))

        # A connection has one last will, so each relay has a connection of its own that releases it.
        wills = [Packet(write.topic, write.value.encode()) for write in settings.release or () if settings.control]
        self._links = [self._link, *(Link(broker, tls_context(broker, folder), will=will) for will in wills)]

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for link in self._links[1:]:
                tasks.create_task(link.run())
            await self._feed.run(self._link)

    async def poll(self) -> Mapping[str, float | None]:
        async with asyncio.timeout(self.lag_s):
            while not self._is_ready:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
        return {"power_w": self._feed.get("power_w")}

    def value_for(self, write: TopicWrite, power_w: float) -> Value:
        return write.value

    async def write(self, write: TopicWrite, value: Value) -> None:
        if not self._link.is_online:
            raise DeviceError("no connection; check home_broker")
        self._link.publish(Packet(write.topic, str(value).encode()))

    async def shows(self, write: TopicWrite, value: Value) -> bool | None:
        if not write.state_topic:
            return None
        return self._shown[write.state_topic] == str(value).strip().lower()

    @property
    def _is_ready(self) -> bool:
        return all(link.is_online for link in self._links) and not (
            self._has_meter and self._feed.get("power_w") is None
        )

    def _on_packet(self, packet: Packet) -> None:
        self._feed.take(packet)
        if packet.topic in self._shown:
            self._shown[packet.topic] = packet.payload[:1000].decode(errors="replace").strip().lower()
