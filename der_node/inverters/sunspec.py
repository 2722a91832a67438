"""An inverter or a battery that speaks SunSpec."""

import asyncio
import math
import time
from dataclasses import replace

from der_node.inverters.steering import Steering
from der_node.inverters.sunspec_control import MODELS, Controls
from der_node.inverters.sunspec_writer import Writer
from gridpact.devices.control import SLACK_W, Order
from gridpact.devices.driver import DeviceError, Driver, Fresh, Refused, Warn
from gridpact.devices.earlier_settings import Found
from gridpact.devices.protocols.modbus import Bus
from gridpact.devices.protocols.sunspec import REPEATS, Device, Point
from gridpact.devices.readings import Ability, Command, InverterReading
from gridpact.devices.settings import SunSpecInverter
from gridpact.equipment import Home

# The ids of the inverter models: with integers, with floats, and that of IEEE 1547.
_INVERTERS = *range(101, 104), *range(111, 114), 701
_STALE_S = 30
# How often its settings are read, which somebody else may change; and how long a battery that is missing is waited
# for, before its models are looked for again.
_SETTINGS_S = 60
_RESCAN_S = 600

# Model 714 lists DC ports, and model 160 trackers. These are the power of one.
_PORT_W = Point(12, "int16", 17)
_STORAGE_PORT = 1  # a port's type, in its first register
_TRACKER_W = Point(11, "uint16", 4)


class SunSpecInverterDriver(Driver):
    def __init__(
        self, settings: SunSpecInverter, home: Home, bus: Bus, found: Found, warn: Warn, *, may_curtail: bool
    ) -> None:
        super().__init__(settings.address, warn)
        self._settings, self._home, self._bus = settings, home, bus
        self._may_curtail, self.battery = may_curtail, home.battery
        self.steering = Steering(settings, home.battery, settings.revert_seconds, self.complain)
        self.revert_s: int | None = None
        self._latest: Fresh[InverterReading] = Fresh()
        self._controls: Fresh[Controls] = Fresh()
        self._writer, self._has_seen_battery = Writer(found), False

    def read(self) -> InverterReading | None:
        return self._latest.get(_STALE_S)

    def command(self, command: Command | None) -> None:
        self.steering.command(command)

    async def _session(self) -> None:
        settings, self._controls = self._settings, Fresh()
        device, found_at = await Device.find(self._bus, settings.unit), time.monotonic()
        try:
            while True:
                reading = await self._measure(device)
                if reading.stored_wh is not None and not self._has_seen_battery:
                    self._has_seen_battery, self._controls = True, Fresh()
                if not self._controls.get(_SETTINGS_S if settings.control else math.inf):
                    await self._read_controls(device)
                self._latest.put(self.steering.judged(reading))
                if settings.control:
                    await self._keep(device, self._orders(reading))

                if self.battery and reading.stored_wh is None and time.monotonic() - found_at > _RESCAN_S:
                    device, found_at = await Device.find(self._bus, settings.unit), time.monotonic()
                await asyncio.sleep(settings.poll_seconds)
        finally:
            # The node is stopping, or the device has failed. Either way, no setpoint may stay behind.
            try:
                if settings.control:
                    for control in self.steering.controls.values():
                        control.hurry_release()
                    await self._keep(device, dict.fromkeys(self.steering.controls))
            except DeviceError as error:
                self.complain(f"it could not be released: {error}")

    async def _measure(self, device: Device) -> InverterReading:
        settings, battery = self._settings, self._home.battery
        if not (block := await device.read(*_INVERTERS)):
            raise DeviceError(f"unit {settings.unit} is no inverter; check the unit number")
        # An inverter that sleeps at night says "not implemented".
        total_w, var = (block["W"] or 0) * settings.power_scale, (block["Var"] or 0) * settings.reactive_scale
        if not battery:
            return InverterReading(max(total_w, 0), reactive_var=var)

        percent = await _first(device, "SoC", 124, 713, 802)
        battery_w = total_w if settings.storage_only else await _battery_w(device)
        if percent is None or battery_w is None:
            self.complain("it does not report its battery, which is left alone; if it has no PV, set storage_only")
            return InverterReading(max(total_w, 0), reactive_var=var)

        if not settings.storage_only:
            battery_w *= settings.battery_scale
        stored_wh = battery.capacity_wh * min(percent, 100) / 100
        return InverterReading(max(total_w - battery_w, 0), 0, battery_w, stored_wh, var)

    def _orders(self, reading: InverterReading) -> dict[Ability, Order | None]:
        """Its limit is on all that it gives, and so is the setpoint of model 704."""
        orders, command = self.steering.orders(reading), self.steering.wanted
        battery, limit, controls = orders["battery"], orders["limit"], self._controls.get(math.inf)
        if battery and "grid-charging" in self.steering.lacks and -battery.power_w > reading.pv_w + SLACK_W:
            self.complain("it may not charge from the grid; allow that in the inverter, or set buy_to_store = false")
            battery = orders["battery"] = replace(battery, power_w=-reading.pv_w)
        if battery and controls and not controls.storage:
            pv_w = min(reading.pv_w, limit.power_w) if limit else reading.pv_w
            orders["battery"] = replace(battery, beside_w=pv_w)
        if limit and command and reading.stored_wh is not None:
            orders["limit"] = replace(limit, beside_w=battery.power_w if battery else command.battery_w)
        return orders

    async def _read_controls(self, device: Device) -> Controls:
        settings, steering = self._settings, self.steering
        try:
            blocks = {model: block for model in MODELS if (block := await device.read(model))}
            rating_w = await _first(device, "WMax", 121, 702, 120) or 1000 * self._home.inverter_kva
        except Refused:
            if settings.control:
                raise
            blocks, rating_w = {}, 0
        controls = Controls(blocks, rating_w, settings.revert_seconds, self._has_seen_battery, self._may_curtail)
        controls = self._writer.minding_others(controls, self.complain if settings.control else lambda _: None)
        self._controls.put(controls)

        usable = steering.controls.keys() - controls.lacks
        self.revert_s = settings.revert_seconds if all(map(controls.has_timer, usable)) else None
        if not settings.control:
            return controls

        steering.lacks = controls.lacks
        for ability, control in steering.controls.items():
            control.renew_s = settings.revert_seconds / 3 if controls.has_timer(ability) else None
        if not usable:
            self.complain("it offers no controls; allow them in the inverter, or switch control off")
        elif self._has_seen_battery and "battery" in controls.lacks:
            self.complain('its battery cannot be driven by SunSpec; try the driver "modbus" or "evcc"')
        return controls

    async def _keep(self, device: Device, orders: dict[Ability, Order | None]) -> None:
        for ability, control in self.steering.controls.items():
            if not control.want(orders[ability]):
                continue
            controls, is_renewal = await self._read_controls(device), control.needs_renewing
            value = control.order.total_w if control.order else None
            if value is not None and ability == "reactive":
                value /= self._settings.reactive_scale

            group = controls.group(ability, value)
            failure = await self._writer.write(device, group, is_renewal=is_renewal) if group else ""
            control.note_told(has_renewed=is_renewal)
            if failure and control.order:
                control.fail(failure)
            elif failure:
                control.retry_release()
                self.complain(f"{control.name} could not be released: {failure}")


async def _first(device: Device, point: str, *models: int) -> float | None:
    for model in models:
        if (block := await device.read(model)) and (value := block[point]) is not None:
            return value
    return None


async def _battery_w(device: Device) -> float | None:
    """A hybrid inverter shows its battery in a model of its own, as a DC port, or as two pretend trackers."""
    if (watts := await _first(device, "W", 802)) is not None:
        return watts

    flows: list[float] = []
    if ports := await device.read(714):
        starts = [start for start in range(len(ports.words))[REPEATS[714]] if ports.words[start] == _STORAGE_PORT]
        flows = [ports.value(_PORT_W.after(start)) or 0 for start in starts]
    elif trackers := await device.read(160):
        for start in range(len(trackers.words))[REPEATS[160]]:
            if sign := {"StCha": -1, "StDisCha": 1}.get(trackers.text(start + 1, 8).partition(" ")[0]):
                flows.append(sign * (trackers.value(_TRACKER_W.after(start)) or 0))
    return sum(flows) if flows else None
