"""An inverter or a battery whose values are on a home's own broker, and that takes its setpoints there."""

import json
from pathlib import Path

from der_node.inverters.steering import Steering
from gridpact.devices.driver import Driver, Warn
from gridpact.devices.on_mqtt import Feed
from gridpact.devices.readings import Command, InverterReading
from gridpact.devices.settings import MqttInverter
from gridpact.equipment import Home
from gridpact.mqtt.address import Broker
from gridpact.mqtt.packet import Packet


class MqttInverterDriver(Driver):
    def __init__(self, settings: MqttInverter, home: Home, broker: Broker, folder: Path, warn: Warn) -> None:
        super().__init__("MQTT inverter", warn)
        self._settings, self._battery = settings, home.battery
        self._steering = Steering(settings.revert_seconds)
        sources = {"pv_w": settings.pv_w, "battery_w": settings.battery_w, "percent": settings.charge_percent}
        self._feed = Feed(sources, settings.status_topic, settings.stale_seconds, self.complain)
        self._link = self._feed.link(broker, folder, self._on_packet, self._setpoint(None))

    def read(self) -> InverterReading | None:
        pv_w, battery_w, percent = map(self._feed.get, ("pv_w", "battery_w", "percent"))
        if pv_w is None and battery_w is None:
            return None
        stored_wh = None
        if self._battery and percent is not None and battery_w is not None:
            stored_wh = self._battery.capacity_wh * min(max(percent, 0), 100) / 100
        return self._steering.with_shedding(InverterReading(max(pv_w or 0, 0), 0, battery_w or 0, stored_wh))

    def command(self, command: Command | None) -> None:
        self._steering.command(command)
        if not self._link.is_online:
            self._steering.forget_sent()
        elif self._steering.is_due and (packet := self._setpoint(command)):
            self._link.publish(packet)
            self._steering.note_sent(command)

    async def _session(self) -> None:
        await self._link.run()

    def _on_packet(self, packet: Packet) -> None:
        self._feed.take(packet)

    def _setpoint(self, command: Command | None) -> Packet | None:
        """It is never retained, so that nobody acts on one from a node that is gone."""
        settings = self._settings
        if not (settings.control and settings.setpoint_topic):
            return None
        setpoint: dict[str, float | None] = {"version": 1, "active": command is not None}
        if command:
            reading = self.read()
            setpoint |= {
                # A battery that cannot be read is left to itself.
                "battery_w": round(command.battery_w) if reading and reading.stored_wh is not None else None,
                "pv_limit_w": command.pv_limit_w and round(command.pv_limit_w),
                "reactive_var": round(command.reactive_var),
                "valid_seconds": settings.revert_seconds,
            }
        return Packet(settings.setpoint_topic, json.dumps(setpoint).encode())
