"""An inverter or a battery that speaks SunSpec."""

import asyncio
from dataclasses import replace

from der_node.inverters.steering import Steering
from der_node.inverters.sunspec_control import Controls
from gridpact.devices.driver import DeviceError, Driver, Fresh, Warn
from gridpact.devices.modbus import Bus, Refused
from gridpact.devices.readings import Command, InverterReading
from gridpact.devices.settings import SunSpecInverter
from gridpact.devices.sunspec import Device, Point
from gridpact.equipment import Home

# The ids of the inverter models: with integers, with floats, and that of IEEE 1547.
_INVERTERS = *range(101, 104), *range(111, 114), 701
_STALE_S = 30

# Model 714 lists DC ports, and model 160 trackers. These are the offsets at which each repeats, and one's power.
_PORTS = slice(20, None, 25)
_PORT_W = Point(12, "int16", 17)
_STORAGE_PORT = 1  # a port's type, in its first register
_TRACKERS = slice(10, None, 20)
_TRACKER_W = Point(11, "uint16", 4)


class SunSpecInverterDriver(Driver):
    def __init__(self, settings: SunSpecInverter, home: Home, bus: Bus, warn: Warn, *, may_curtail: bool) -> None:
        super().__init__(settings.address, warn)
        self._settings, self._home, self._bus = settings, home, bus
        self._may_curtail, self._has_seen_battery = may_curtail, False
        self._steering = Steering(settings.revert_seconds)
        self._latest: Fresh[InverterReading] = Fresh()

    def read(self) -> InverterReading | None:
        return self._latest.get(_STALE_S)

    def command(self, command: Command | None) -> None:
        var = command.reactive_var / self._settings.reactive_scale if command else 0
        self._steering.command(command and replace(command, reactive_var=var))

    async def _session(self) -> None:
        device, steering = await Device.find(self._bus, self._settings.unit), self._steering
        try:
            while True:
                self._latest.put(reading := steering.with_shedding(await self._measure(device)))
                if self._has_seen_battery and reading.stored_wh is None:
                    steering.command(None)
                if self._settings.control and steering.is_due:
                    await self._tell(device, steering.wanted)
                await asyncio.sleep(self._settings.poll_seconds)
        finally:
            # The node is stopping, or the device has failed. Either way, no setpoint may stay behind.
            if self._settings.control and steering.may_be_held:
                try:
                    await self._tell(device, None)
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

    async def _tell(self, device: Device, command: Command | None) -> None:
        reading = self.read() or InverterReading(0)
        blocks = {model: block for model in (123, 124, 704) if (block := await device.read(model))}
        rating_w = await _first(device, "WMax", 121, 702, 120) or 1000 * self._home.inverter_kva
        self._has_seen_battery |= reading.stored_wh is not None

        controls = Controls(blocks, rating_w, self._settings.revert_seconds, self._has_seen_battery, self._may_curtail)
        if not (rating_w and controls.are_usable):
            self.complain("it offers no controls; allow them in the inverter, or switch control off")
        else:
            self._steering.forget_sent()
            for group in controls.writes(command, reading.pv_w):
                await self._write(device, group, is_release=command is None)
        self._steering.note_sent(command)

    async def _write(self, device: Device, group: list[tuple[int, list[int]]], *, is_release: bool) -> None:
        """A refusal keeps one control from being switched on half set, but nothing from being let go."""
        for address, words in group:
            try:
                await device.write(address, words)
            except Refused as error:
                self.complain(str(error))
                if not is_release:
                    return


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
        starts = [start for start in range(len(ports.words))[_PORTS] if ports.words[start] == _STORAGE_PORT]
        flows = [ports.value(_PORT_W.after(start)) or 0 for start in starts]
    elif trackers := await device.read(160):
        for start in range(len(trackers.words))[_TRACKERS]:
            if sign := {"StCha": -1, "StDisCha": 1}.get(trackers.text(start + 1, 8).partition(" ")[0]):
                flows.append(sign * (trackers.value(_TRACKER_W.after(start)) or 0))
    return sum(flows) if flows else None
