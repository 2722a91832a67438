"""A meter whose values are on a home's own broker."""

from pathlib import Path

from gridpact.devices.meters.base import MeterContext, MeterDriver
from gridpact.devices.meters.counting import Values
from gridpact.devices.protocols.mqtt import Feed
from gridpact.devices.settings import MqttMeter
from gridpact.mqtt.address import Broker
from gridpact.mqtt.packet import Packet

# Many devices publish only once a minute.
_STALE_S = 120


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
