"""Meters and inverters as they look from their cables."""

import asyncio
import os
import struct
import time
import tty
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from der_node.catalogue import Catalogue
from gridpact.devices.meters.base import MeterContext
from gridpact.devices.settings import Devices
from gridpact.equipment import Home
from gridpact.runtime import cancel_all
from gridpact.schema import parse
from testbed.processes import free_port

from support.wall_clock import until


def crc16(data, polynomial, start):
    for byte in data:
        start ^= byte
        for _ in range(8):
            start = start >> 1 ^ polynomial * (start & 1)
    return start


def signed(*lines):
    body = "\r\n".join(["/XMX5TEST", "", *lines, "!"]).encode()
    return body + b"%04X\r\n" % crc16(body, 0xA001, 0)


def telegram(power_w=500, import_wh=1_000_000, export_wh=0, stamp="270115130000W"):
    return signed(
        "1-3:0.2.8(50)",
        f"0-0:1.0.0({stamp})",
        f"1-0:1.8.1({import_wh / 1000:010.3f}*kWh)",
        "1-0:1.8.2(000000.000*kWh)",
        f"1-0:2.8.1({export_wh / 1000:010.3f}*kWh)",
        "1-0:2.8.2(000000.000*kWh)",
        f"1-0:1.7.0({max(power_w, 0) / 1000:06.3f}*kW)",
        f"1-0:2.7.0({max(-power_w, 0) / 1000:06.3f}*kW)",
    )


def sml_frame(*entries, serial=b""):
    """Each entry is an OBIS code's middle three numbers, a unit, a power of ten, a value, and perhaps a status."""

    def entry(code, unit, power, value, status=None):
        word = b"\x01" if status is None else b"\x65" + status.to_bytes(4)
        number = value if isinstance(value, bytes) else b"\x59" + struct.pack(">q", value)
        scaled = b"\x62%c\x52%b" % (unit, struct.pack("b", power))
        return b"\x77\x07\x01\x00%b\xff%b\x01%b%b\x01" % (bytes(code), word, scaled, number)

    body = b"".join(entry(*each) for each in entries)
    body += entry((96, 1, 0), 255, 0, bytes([len(serial) + 1]) + serial) if serial else b""
    body = body.replace(b"\x1b" * 4, b"\x1b" * 8)
    padding = -len(body) % 4
    frame = b"\x1b" * 4 + b"\x01" * 4 + body + bytes(padding) + b"\x1b" * 4 + bytes([0x1A, padding])
    return frame + struct.pack("<H", crc16(frame, 0x8408, 0xFFFF) ^ 0xFFFF)


KEY = "00010203 04050607 08090A0B 0C0D0E0F"


def encrypted(plain, security=0x30, title=b"SAG\x67\x70\x01\xbd\x54", counter=bytes([0, 0, 1, 7])):
    """By AES-GCM, as meters do it. Only those with the security byte 0x30 send its tag."""
    sealed = AESGCM(bytes.fromhex(KEY)).encrypt(title + counter, plain, bytes([security, *range(16)]))
    rest = bytes([security]) + counter + sealed[: len(plain) + (12 if security == 0x30 else 0)]
    return b"\xdb\x08" + title + b"\x82" + len(rest).to_bytes(2) + rest


def mbus_frames(power_w, import_wh, export_wh, first_bytes=245):
    def register(code, value, unit):
        return b"\x09\x06\x01\x00%b\xff\x06%b\x02\x02\x0f\x00\x16%c" % (bytes(code), value.to_bytes(4), unit)

    registers = [((1, 8, 0), import_wh, 30), ((2, 8, 0), export_wh, 30)]
    registers += [((1, 7, 0), max(power_w, 0), 27), ((2, 7, 0), max(-power_w, 0), 27), *[((32, 7, 0), 230, 35)] * 8]
    plain = b"\x0f" + bytes(19) + b"".join(register(*each) for each in registers) + b"\x09\x0c181220004711"
    data = encrypted(plain, 0x20)
    bodies = b"\x53\xff\x00\x01\x67" + data[:first_bytes], b"\x53\xff\x11\x01\x67" + data[first_bytes:]
    return b"".join(bytes([0x68, *[len(body) % 256] * 2, 0x68, *body, sum(body) % 256, 0x16]) for body in bodies)


class Terminal:
    """A pseudo-terminal under a name that stays, as a USB adapter's does."""

    def __init__(self, path):
        self.path = path
        self.plug_in()

    def plug_in(self):
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.path.symlink_to(os.ttyname(self._far))

    def unplug(self):
        self.path.unlink()
        os.close(self._near)
        os.close(self._far)

    def send(self, data):
        try:
            os.write(self._near, data)
        except BlockingIOError:
            return

    async def run_p1(self, power_w):
        since = time.time()
        while True:
            energy_wh = power_w * (time.time() - since) / 3600
            self.send(telegram(power_w, 1e6 + max(energy_wh, 0), 1e6 + max(-energy_wh, 0)))
            await asyncio.sleep(0.1)


def model(number, length, **points):
    """Points are named by offset, as in at14=500. The others are not implemented, in either kind's way."""
    words = [number, length] + [0x8000 if number < 120 or number in (203, 701, 802) else 0xFFFF] * length
    for name, value in points.items():
        values = value if isinstance(value, list) else [value & 0xFFFF]
        words[int(name[2:]) : int(name[2:]) + len(values)] = values
    return words


def words_of(layout, value):
    data = struct.pack(layout, value)
    return list(struct.unpack(f">{len(data) // 2}H", data))


def sunspec(*models, end=(0xFFFF, 0)):
    return [0x5375, 0x6E53, *model(1, 66), *(word for each in models for word in each), *end]


def solar_inverter(watts, rating_w=10_000, timer=0):
    return [
        model(103, 50, at14=watts // 10, at15=1, at20=0, at21=0),
        model(121, 30, at2=rating_w // 10, at22=1),
        model(123, 24, at5=10_000, at7=timer, at9=0, at15=0, at19=timer, at21=0, at22=0, at23=-2, at25=-1),
    ]


class ModbusDevice:
    def __init__(self, words, base=40_000):
        self.words, self.base, self.port, self.writes = list(words), base, free_port(), []
        self.refused = set()
        # Its oddities: where no read may begin or end, an exception that comes once, and what it takes of a write.
        self.inside_a_point, self.exception_once, self.refuses_function = set(), {}, {}
        self.ignores_writes, self.on_request = False, lambda: None
        self.address = f"tcp://127.0.0.1:{self.port}"

    async def __aenter__(self):
        async def action(function, first, address, count, current, written):
            self.on_request()
            if address in self.exception_once:
                return ExcCodes(self.exception_once.pop(address))
            is_refused = address in self.refused or self.refuses_function.get(address) == function
            if (written and is_refused) or {address, address + count} & self.inside_a_point:
                return ExcCodes.ILLEGAL_ADDRESS
            if written:
                self.writes.append((address, list(written)))
            if written and not self.ignores_writes:
                self.words[address - self.base : address - self.base + len(written)] = written
            current[self.base - first : self.base - first + len(self.words)] = self.words
            return None

        data = SimData(self.base, values=self.words, datatype=DataType.REGISTERS)
        self._server = ModbusTcpServer(SimDevice(1, [data], action=action), address=("127.0.0.1", self.port))
        await self._server.serve_forever(background=True)
        return self

    async def __aexit__(self, *_):
        await self._server.shutdown()

    def put(self, address, words):
        self.words[address - self.base : address - self.base + len(words)] = words

    def get(self, address, count=1):
        return self.words[address - self.base : address - self.base + count]

    def index(self, number, offset):
        at = 2
        while self.words[at] != number:
            at += 2 + self.words[at + 1]
        return at + offset

    def at(self, number, *offsets):
        words = [self.words[self.index(number, offset)] for offset in offsets]
        return [word - 0x10000 * (word >= 0x8000) for word in words]


@asynccontextmanager
async def driving(home=None, start_wh=(0, 0), may_curtail=True, store=None, **settings):
    """Runs the driver of one device, and yields it. What it warns of is in its `warnings`."""
    warnings = []
    with ExitStack() as stack:
        catalogue = Catalogue(parse(Devices, settings, source="node.toml"), Path("node.toml"), stack, store)
        driver = catalogue.meter(MeterContext(warnings.append, 50_000, start_wh))
        home = Home(**home or {})
        driver = driver or catalogue.inverter(home, warnings.append, may_curtail=may_curtail)
        driver = driver or catalogue.load(home.flexible[0], warnings.append)
        driver.warnings, task = warnings, asyncio.create_task(driver.run())
        try:
            yield driver
        finally:
            assert not task.done(), task.exception()
            await cancel_all([task])


def at(device, driver="sunspec", **settings):
    return {"driver": driver, "address": device.address, "poll_seconds": 0.05, **settings}


async def first_reading(driver):
    await until(driver.read)
    return driver.read()
