"""An inverter or a battery whose values are on a home's own broker, and that takes its setpoints there."""

import json
from dataclasses import replace
from pathlib import Path

from der_node.inverters.steering import Steering, reading_of
from gridpact.devices.control import Order
from gridpact.devices.driver import Driver, Warn
from gridpact.devices.protocols.mqtt import Feed
from gridpact.devices.readings import Command, InverterReading
from gridpact.devices.settings import MqttInverter
from gridpact.equipment import Home
from gridpact.mqtt.address import Broker
from gridpact.mqtt.packet import Packet


class MqttInverterDriver(Driver):
    def __init__(self, settings: MqttInverter, home: Home, broker: Broker, folder: Path, warn: Warn) -> None:
        super().__init__("MQTT inverter", warn)
        self._settings, self.battery, self.revert_s = settings, home.battery, None
        self.steering = Steering(settings, home.battery, settings.revert_seconds, self.complain)
        for control in self.steering.controls.values():
            control.renew_s = settings.revert_seconds / 3
        sources = {"pv_w": settings.pv_w, "battery_w": settings.battery_w, "percent": settings.charge_percent}
        self._feed = Feed(sources, settings.status_topic, settings.stale_seconds, self.complain)
        self._link = self._feed.link(broker, folder, self._on_packet, self._setpoint(is_active=False))

    def read(self) -> InverterReading | None:
        reading = reading_of(self.battery, *map(self._feed.get, ("pv_w", "battery_w", "percent")))
        return reading and self.steering.judged(reading)

    def command(self, command: Command | None) -> None:
        """Its one message holds every setpoint, and always a battery's power."""
        steering, controls = self.steering, self.steering.controls
        if not (self._settings.control and self._link.is_online):
            for control in controls.values():
                control.is_told = False
            return

        is_normal = command and command.battery_mode == "normal"
        steering.command(replace(command, battery_mode=None) if command and is_normal else command)
        orders = steering.orders(self.read())
        orders["reactive"] = Order("reactive", command.reactive_var) if command else None
        are_due = [control.want(orders[ability]) for ability, control in controls.items()]
        if any(are_due) and (packet := self._setpoint(is_active=command is not None)):
            self._link.publish(packet)
            for control in controls.values():
                control.note_told(has_renewed=True)

    async def _session(self) -> None:
        await self._feed.run(self._link)

    def _on_packet(self, packet: Packet) -> None:
        self._feed.take(packet)

    def _setpoint(self, *, is_active: bool) -> Packet | None:
        """It is never retained, so that nobody acts on one from a node that is gone."""
        settings = self._settings
        if not (settings.control and settings.setpoint_topic):
            return None
        setpoint: dict[str, float | None] = {"version": 1, "active": is_active}
        if is_active:
            battery, limit, reactive = (control.order for control in self.steering.controls.values())
            setpoint |= {
                "battery_w": round(battery.power_w) if battery else None,
                "pv_limit_w": round(limit.power_w) if limit else None,
                "reactive_var": round(reactive.power_w) if reactive else 0,
                "valid_seconds": settings.revert_seconds,
            }
        return Packet(settings.setpoint_topic, json.dumps(setpoint).encode())
