"""A Modbus connection, by TCP or on a serial line, and the registers that a table describes."""

import asyncio
import logging
import math
import struct
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Protocol

from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from gridpact.devices.driver import DeviceError
from gridpact.devices.driver import Refused as Refused
from gridpact.devices.protocols.json_paths import total_of
from gridpact.devices.protocols.tape import note
from gridpact.devices.settings import ModbusLine, tcp_address
from gridpact.devices.switchboard import Value
from gridpact.devices.tables import InverterTable, Register, RegisterTable, RegisterWrite

MOST_REGISTERS = 125  # in one request, by the standard
# The exceptions that say "not now": acknowledged, busy, and two from a gateway.
_BUSY = 5, 6, 10, 11
# Some devices answer so for a moment, and others for a register that they lack.
_FAILED = 4
_PAUSES_S = 0.1, 0.3, 1  # before each further try after those
# SolarEdge has no value where a float is at its end.
_LARGEST = 1e30
_TIMEOUT_S = 3
_FORMATS = {
    **{"int16": ">h", "int32": ">i", "int64": ">q", "float32": ">f"},
    **{"uint16": ">H", "uint32": ">I", "uint64": ">Q", "float64": ">d"},
}
# It would log each failed request, and the drivers say so themselves, once a minute.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


def width(kind: str) -> int:
    return struct.calcsize(_FORMATS[kind]) // 2


def decode(kind: str, words: Sequence[int]) -> float:
    value: float = struct.unpack(_FORMATS[kind], struct.pack(f">{len(words)}H", *words))[0]
    return value


def encode(kind: str, value: float) -> list[int]:
    """An integer is rounded, and kept within what its type can hold."""
    if "int" in kind:
        half = 2 ** (16 * width(kind) - 1)
        value = min(max(round(value), 0), 2 * half - 1) if kind[0] == "u" else min(max(round(value), -half), half - 1)
    return list(struct.unpack(f">{width(kind)}H", struct.pack(_FORMATS[kind], value)))


class _Response(Protocol):
    """What is needed of an answer, whose class pymodbus renames from time to time."""

    @property
    def registers(self) -> Sequence[int]: ...

    def isError(self) -> bool: ...


def _exception_code(response: _Response) -> int:
    return getattr(response, "exception_code", 0)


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
        self._by_function_6: set[tuple[int, int]] = set()  # units and addresses

    async def read(self, unit: int, address: int, count: int, bank: str = "holding") -> list[int]:
        read = self._client.read_input_registers if bank == "input" else self._client.read_holding_registers
        size = min(count, MOST_REGISTERS)
        if address + count > 2**16:
            raise Refused("there are no registers past 65535")

        words = list((await self._ask(address, lambda: read(address, count=size, device_id=unit))).registers)
        if len(words) != size:
            raise DeviceError(f"it gave {len(words)} registers for {size}")
        note("registers", struct.pack(f">{size}H", *words), f"{bank} {address}")
        return words + (await self.read(unit, address + size, count - size, bank) if count > size else [])

    async def write(self, unit: int, address: int, words: list[int]) -> None:
        """Some devices take a single register only by function 16, and others only by function 6."""
        if (unit, address) not in self._by_function_6 or len(words) > 1:
            try:
                await self._ask(address, lambda: self._client.write_registers(address, words, device_id=unit))
                return
            except Refused:
                if len(words) > 1:
                    raise
        self._by_function_6.discard((unit, address))
        await self._ask(address, lambda: self._client.write_register(address, words[0], device_id=unit))
        self._by_function_6.add((unit, address))

    def close(self) -> None:
        self._client.close()

    async def _ask(self, address: int, request: Callable[[], Awaitable[_Response]]) -> _Response:
        response = await self._send(request)
        for pause_s in _PAUSES_S:
            if _exception_code(response) in (*_BUSY, _FAILED):
                await asyncio.sleep(pause_s)
                response = await self._send(request)

        if _exception_code(response) in _BUSY:
            raise DeviceError("it is busy, or its gateway gets no answer; check the unit number, and who else asks it")
        if response.isError():
            raise Refused(f"it refuses register {address}; check the unit number and the device's settings")
        return response

    async def _send(self, request: Callable[[], Awaitable[_Response]]) -> _Response:
        async with self._turn:
            if not (self._client.connected or await self._client.connect()):
                raise DeviceError("no connection; check the address, and that Modbus is switched on")
            try:
                return await request()
            except ModbusException:
                self.close()
                raise DeviceError("no answer; check the unit number and the cable") from None


class TableRegisters:
    lag_s = 10.0

    def __init__(
        self, bus: Bus, unit: int, table: RegisterTable | InverterTable, values: Mapping[str, Sequence[Register]]
    ) -> None:
        self._bus, self._unit, self._table, self._values = bus, unit, table, values

    async def poll(self) -> Mapping[str, float | None]:
        return {
            name: total_of([await self._value(each) for each in registers]) for name, registers in self._values.items()
        }

    def value_for(self, write: RegisterWrite, power_w: float) -> Value:
        return decode(write.type, encode(write.type, round(write.scale * power_w, 3)))

    async def write(self, write: RegisterWrite, value: Value) -> None:
        await self._bus.write(self._unit, write.address, self._ordered(encode(write.type, float(value))))

    async def shows(self, write: RegisterWrite, value: Value) -> bool | None:
        if not write.reads_back:
            return None
        shown = decode(write.type, self._ordered(await self._bus.read(self._unit, write.address, width(write.type))))
        # A device may round a power, but no code.
        return math.isclose(shown, float(value), rel_tol=0.02 if write.value is None else 1e-6)

    def _ordered(self, words: list[int]) -> list[int]:
        return words[::-1] if self._table.low_word_first else words

    async def _value(self, register: Register) -> float | None:
        bank, size = register.bank or self._table.bank, width(register.type)
        # A power of ten can change with its value, so the two are read at once where they lie together.
        is_beside = register.factor == register.address + size
        words = await self._bus.read(self._unit, register.address, size + 1 if is_beside else size, bank)
        factor = words[size:] or [0]
        if register.factor is not None and not is_beside:
            factor = await self._bus.read(self._unit, register.factor, 1, bank)
        value, power = decode(register.type, self._ordered(words[:size])), decode("int16", factor)

        # The ends of an integer's range are how devices say that they have no value.
        half = 2 ** (16 * size - 1)
        missing = {"u": (2 * half - 1,), "i": (-half, half - 1)}.get(register.type[0], ())
        if value in missing or not abs(value) < _LARGEST or abs(power) > 10:
            return None
        return float(value * register.scale * 10**power)
