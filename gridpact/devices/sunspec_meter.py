"""A meter with SunSpec models 201 to 204, or their floating-point twins."""

import asyncio

from gridpact.devices.counting import Values
from gridpact.devices.driver import DeviceError
from gridpact.devices.meter import MeterContext, MeterDriver
from gridpact.devices.modbus import Bus
from gridpact.devices.settings import SunSpecMeter
from gridpact.devices.sunspec import Device

# The ids of the meter models, with integers and with floats.
_METERS = *range(201, 205), *range(211, 215)


class SunSpecMeterDriver(MeterDriver):
    def __init__(self, settings: SunSpecMeter, context: MeterContext, bus: Bus) -> None:
        super().__init__(settings.address, settings, context)
        self._settings, self._bus = settings, bus

    async def _session(self) -> None:
        device = await Device.find(self._bus, self._settings.unit)
        while block := await device.read(*_METERS):
            imported, exported = block["TotWhImp"], block["TotWhExp"]
            # An accumulator of 0 means "not implemented", but beside one that counts it is a true zero.
            if not (imported or exported):
                imported = exported = None
            if block["W"] is not None:
                self._take(Values(block["W"], imported, exported, block["Var"]))
            await asyncio.sleep(self._settings.poll_seconds)
        raise DeviceError(f"unit {self._settings.unit} is no meter; a meter often has a unit number of its own")
