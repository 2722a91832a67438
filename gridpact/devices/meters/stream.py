"""Meters that talk unasked, on a serial port or through a serial-to-TCP adapter."""

import asyncio
from collections.abc import Callable
from typing import Protocol

from gridpact.devices.driver import DeviceError
from gridpact.devices.meters.base import MeterContext, MeterDriver
from gridpact.devices.meters.counting import Values
from gridpact.devices.protocols.tape import note
from gridpact.devices.settings import StreamSettings, tcp_address


class Decoder(Protocol):
    def add(self, data: bytes) -> None: ...

    def next_values(self) -> Values | None:
        """Return the next whole message, or None. A bad one is consumed, and raises `DeviceError`."""


class StreamMeter(MeterDriver):
    def __init__(self, settings: StreamSettings, context: MeterContext, decoder: Callable[[], Decoder]) -> None:
        super().__init__(settings.address, settings, context)
        self._settings, self._decoder = settings, decoder

    async def _session(self) -> None:
        async with asyncio.timeout(10):
            reader, writer = await self._open()
        try:
            decoder = self._decoder()
            # An adapter that lost power leaves a connection that looks open, and only the silence tells.
            async with asyncio.timeout(self._stale_s) as silence:
                while data := await reader.read(4096):
                    decoder.add(data)
                    note("stream", data)
                    if self._drain(decoder):
                        silence.reschedule(asyncio.get_running_loop().time() + self._stale_s)
            raise DeviceError("the connection was closed")
        except TimeoutError:
            raise DeviceError("nothing readable arrives; check the cable, baud and framing") from None
        finally:
            writer.close()

    def _drain(self, decoder: Decoder) -> bool:
        has_read = False
        while True:
            try:
                if not (values := decoder.next_values()):
                    return has_read
                self._take(values)
                has_read = True
            except DeviceError as error:
                self.complain(str(error))

    async def _open(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        settings = self._settings
        if tcp := tcp_address(settings.address):
            return await asyncio.open_connection(*tcp)

        import serialx

        bits, parity, stop_bits = settings.framing
        try:
            return await serialx.open_serial_connection(
                url=settings.address,
                baudrate=settings.baud,
                byte_size=int(bits),
                parity=parity,
                stopbits=int(stop_bits),
            )
        except Exception as error:  # termios and serialx each have errors of their own
            raise DeviceError(f"cannot be opened ({error}); check the cable and the port's name") from None
