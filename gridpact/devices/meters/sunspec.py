"""A meter with SunSpec models 201 to 204, or their floating-point twins."""

import asyncio

from gridpact.devices.driver import DeviceError
from gridpact.devices.meters.base import MeterContext, MeterDriver
from gridpact.devices.meters.counting import Values
from gridpact.devices.protocols.modbus import Bus
from gridpact.devices.protocols.sunspec import Device
from gridpact.devices.settings import SunSpecMeter

# The ids of the meter models, with integers and with floats.
_METERS = *range(201, 205), *range(211, 215)
_INVERTERS = *range(101, 104), *range(111, 114), 701
# The common model, and the offset and length of the serial number in it.
_COMMON = 1
SERIAL = 50, 16
# Some meters give 0 for both accumulators now and then. One is taken to have none only after so many polls.
_DOUBTED_POLLS = 5


class SunSpecMeterDriver(MeterDriver):
    def __init__(self, settings: SunSpecMeter, context: MeterContext, bus: Bus) -> None:
        super().__init__(settings.address, settings, context)
        self._settings, self._bus = settings, bus

    async def _session(self) -> None:
        device = await Device.find(self._bus, self._settings.unit)
        # A map that several devices share begins with another's common model.
        common = None if device.models.keys() & set(_INVERTERS) else await device.read(_COMMON)
        serial = text if common and (text := common.text(*SERIAL)).isascii() else ""
        polls = 0
        while block := await device.read(*_METERS):
            imported, exported = block["TotWhImp"], block["TotWhExp"]
            # An accumulator of 0 means "not implemented", but beside one that counts it is a true zero.
            if not (imported or exported):
                imported = exported = None
            polls += 1
            if block["W"] is not None and (self._counter or imported or exported or polls > _DOUBTED_POLLS):
                voltages_v = [block[f"PhVph{name}"] for name in "ABC"]
                self._take(Values(block["W"], imported, exported, block["Var"], serial=serial, voltages_v=voltages_v))
            await asyncio.sleep(self._settings.poll_seconds)
        raise DeviceError(f"unit {self._settings.unit} is no meter; a meter often has a unit number of its own")
