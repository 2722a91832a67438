"""Loopback relays between clients and a broker, so that the testbed can cut them."""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress


class Relay:
    def __init__(self, on_traffic: Callable[[], None] = lambda: None) -> None:
        self._on_traffic = on_traffic
        self._ends: set[asyncio.StreamWriter] = set()
        self._server: asyncio.Server | None = None
        self._far_port = 0
        self._is_cut = False

    async def start(self, far_port: int) -> int:
        """Return the port that leads to `far_port`."""
        self._far_port = far_port
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        port: int = self._server.sockets[0].getsockname()[1]
        return port

    @property
    def is_in_use(self) -> bool:
        return bool(self._ends) and not self._is_cut

    def cut(self) -> None:
        """Drop what is on its way, and every connection until `mend`."""
        self._is_cut = True
        for end in self._ends:
            _reset(end)

    def mend(self) -> None:
        self._is_cut = False

    def remove(self) -> None:
        self.cut()
        if self._server:
            self._server.close()

    async def _serve(self, near_reader: asyncio.StreamReader, near: asyncio.StreamWriter) -> None:
        ends = {near}
        try:
            with suppress(OSError, asyncio.CancelledError):
                far_reader, far = await asyncio.open_connection("127.0.0.1", self._far_port)
                ends.add(far)
                self._ends |= ends
                if not self._is_cut:
                    await asyncio.gather(self._pump(near_reader, far), self._pump(far_reader, near))
        finally:
            self._ends -= ends
            for end in ends:
                _reset(end)

    async def _pump(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        while data := await source.read(2**16):
            self._on_traffic()
            await sink.drain()
            sink.write(data)
        sink.close()


def _reset(end: asyncio.StreamWriter) -> None:
    """Not an orderly close: one of those, just as a bridge begins its TLS handshake, freezes Mosquitto 2.0.11."""
    with suppress(OSError):
        end.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    end.transport.abort()
