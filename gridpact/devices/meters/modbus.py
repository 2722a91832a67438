"""A meter whose Modbus registers a table describes."""

import asyncio

from gridpact.devices.driver import Refused as Refused
from gridpact.devices.meters.base import MeterContext, MeterDriver
from gridpact.devices.meters.counting import Values
from gridpact.devices.protocols.modbus import Bus, TableRegisters
from gridpact.devices.settings import ModbusMeter
from gridpact.devices.tables import Register, RegisterTable


class TableMeter(MeterDriver):
    def __init__(self, settings: ModbusMeter, context: MeterContext, bus: Bus, table: RegisterTable) -> None:
        super().__init__(settings.address, settings, context)
        values = {name: [register] for name, register in table if isinstance(register, Register)}
        self._registers, self._poll_s = TableRegisters(bus, settings.unit, table, values), settings.poll_seconds
        self._counter = self._new_counter(table.import_wh is not None, table.export_wh is not None)

    async def _session(self) -> None:
        while True:
            self._take(Values(serial="", voltages_v=(), **await self._registers.poll()))
            await asyncio.sleep(self._poll_s)
