"""A Modbus connection, by TCP or on a serial line, and meters that a table describes."""

import asyncio
import logging
import math
import struct
from collections.abc import Awaitable, Callable, Sequence

from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from gridpact.devices.counting import Values
from gridpact.devices.driver import DeviceError
from gridpact.devices.meter import MeterContext, MeterDriver
from gridpact.devices.settings import ModbusLine, ModbusMeter, Register, RegisterTable, tcp_address

_MOST_REGISTERS = 125  # in one request, by the standard
_TIMEOUT_S = 3
_FORMATS = {
    **{"int16": ">h", "int32": ">i", "int64": ">q", "float32": ">f"},
    **{"uint16": ">H", "uint32": ">I", "uint64": ">Q", "float64": ">d"},
}
# It would log each failed request, and the drivers say so themselves, once a minute.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


class Refused(DeviceError):
    """The device answered with a Modbus exception."""


def width(kind: str) -> int:
    return struct.calcsize(_FORMATS[kind]) // 2


def decode(kind: str, words: Sequence[int]) -> float:
    value: float = struct.unpack(_FORMATS[kind], struct.pack(f">{len(words)}H", *words))[0]
    return value


def encode(kind: str, value: int) -> list[int]:
    return list(struct.unpack(f">{width(kind)}H", struct.pack(_FORMATS[kind], value)))


class Bus:
    """One connection, which the devices at one address share: many inverters accept no second one."""

    def __init__(self, line: ModbusLine) -> None:
        self._client: AsyncModbusTcpClient | AsyncModbusSerialClient
        if tcp := tcp_address(line.address):
            self._client = AsyncModbusTcpClient(tcp[0], port=tcp[1], timeout=_TIMEOUT_S, retries=0, reconnect_delay=0)
        else:
            bits, parity, stop_bits = line.framing
            self._client = AsyncModbusSerialClient(
                line.address,
                baudrate=line.baud,
                bytesize=int(bits),
                parity=parity,
                stopbits=int(stop_bits),
                timeout=_TIMEOUT_S,
                retries=0,
                reconnect_delay=0,
            )
        self._turn = asyncio.Lock()

    async def read(self, unit: int, address: int, count: int, bank: str = "holding") -> list[int]:
        read = self._client.read_input_registers if bank == "input" else self._client.read_holding_registers
        size = min(count, _MOST_REGISTERS)
        if address + count > 2**16:
            raise Refused("there are no registers past 65535")

        words = list((await self._ask(address, lambda: read(address, count=size, device_id=unit))).registers)
        if len(words) != size:
            raise DeviceError(f"it gave {len(words)} registers for {size}")
        return words + (await self.read(unit, address + size, count - size, bank) if count > size else [])

    async def write(self, unit: int, address: int, words: list[int]) -> None:
        await self._ask(address, lambda: self._client.write_registers(address, words, device_id=unit))

    def close(self) -> None:
        self._client.close()

    async def _ask(self, address: int, request: Callable[[], Awaitable[ModbusPDU]]) -> ModbusPDU:
        async with self._turn:
            if not (self._client.connected or await self._client.connect()):
                raise DeviceError("no connection; check the address, and that Modbus is switched on")
            try:
                response = await request()
            except ModbusException:
                self.close()
                raise DeviceError("no answer; check the unit number and the cable") from None
        if response.isError():
            raise Refused(f"it refuses register {address}; check the unit number and the device's settings")
        return response


class TableMeter(MeterDriver):
    def __init__(self, settings: ModbusMeter, context: MeterContext, bus: Bus, table: RegisterTable) -> None:
        super().__init__(settings.address, settings, context)
        self._settings, self._bus, self._table = settings, bus, table
        self._counter = self._new_counter(table.import_wh is not None, table.export_wh is not None)

    async def _session(self) -> None:
        table = self._table
        while True:
            registers = table.power_w, table.import_wh, table.export_wh, table.reactive_var
            self._take(Values(*[await self._value(each) if each else None for each in registers]))
            await asyncio.sleep(self._settings.poll_seconds)

    async def _value(self, register: Register) -> float | None:
        words = await self._bus.read(self._settings.unit, register.address, width(register.type), self._table.bank)
        value = decode(register.type, words[::-1] if self._table.low_word_first else words)
        # The ends of an integer's range are how meters say that they have no value.
        half = 2 ** (16 * len(words) - 1)
        unsigned_ends, signed_ends = (2 * half - 1,), (-half, half - 1)
        missing = {"u": unsigned_ends, "i": signed_ends}.get(register.type[0], ())
        return value * register.scale if math.isfinite(value) and value not in missing else None
