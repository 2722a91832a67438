"""One connection to a broker: paho's client, driven by the event loop. However it ends, its socket is closed.

Everything goes at QoS 0, since the machines repeat what matters.
"""

import asyncio
import secrets
import socket
import ssl
import threading
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, suppress
from typing import Any
from urllib.parse import unquote

from paho.mqtt.client import Client, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from gridpact.mqtt.address import Broker
from gridpact.mqtt.packet import Packet

_KEEPALIVE_S = 20
# How often paho may see to its pings.
_HOUSEKEEPING_S = 1


class Connection:
    """Every failure is an `OSError`. Each message is handled as it is read, so a flood waits in TCP, not in memory."""

    def __init__(self, client: Client, on_packet: Callable[[Packet], None], timeout_s: float) -> None:
        self._client, self._timeout_s = client, timeout_s
        self._loop = asyncio.get_running_loop()
        self._socket = line = client.socket()
        assert isinstance(line, socket.socket)
        self._number = line.fileno()
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        self._ended: asyncio.Future[str] = self._loop.create_future()
        self._reply: asyncio.Future[list[ReasonCode]] = self._loop.create_future()
        client.on_message = lambda _, __, message: on_packet(
            Packet(message.topic, bytes(message.payload), message.retain)
        )
        client.on_connect = lambda _, __, ___, code, ____: self._on_reply([code])
        client.on_subscribe = lambda _, __, ___, codes, ____: self._on_reply(codes)
        client.on_socket_register_write = lambda *_: self._loop.add_writer(self._number, self._write)
        client.on_socket_close = lambda *_: self._end("the connection was closed")

        self._loop.add_reader(self._number, self._read)
        self._loop.add_writer(self._number, self._write)
        self._timer = self._loop.call_later(_HOUSEKEEPING_S, self._keep_alive)

    def publish(self, packet: Packet) -> MQTTMessageInfo:
        return self._client.publish(packet.topic, packet.payload, retain=packet.retain)

    async def accepted(self) -> None:
        (code,) = await self._next_reply()
        if code.is_failure:
            raise ConnectionRefusedError(f"it refuses this client: {code}")

    async def subscribe(self, topics: Collection[str]) -> None:
        self._client.subscribe([(topic, 0) for topic in topics])
        for topic, code in zip(topics, await self._next_reply(), strict=False):
            if code.is_failure:
                raise ConnectionRefusedError(f"it refuses the subscription to {topic}; check its access rules")

    def unsubscribe(self, topics: Collection[str]) -> None:
        self._client.unsubscribe(list(topics))

    async def until(self, awaited: asyncio.Future[Any]) -> None:
        """Wait for it, and raise if the connection ends first."""
        await asyncio.wait([awaited, self._ended], return_when=asyncio.FIRST_COMPLETED)
        if not awaited.done():
            raise ConnectionResetError(self._ended.result())

    def close(self) -> None:
        if not self._ended.done():
            self._client.disconnect()
            self._write()
        self._end("it was closed")
        assert self._socket
        self._socket.close()

    async def _next_reply(self) -> list[ReasonCode]:
        try:
            async with asyncio.timeout(self._timeout_s):
                await self.until(self._reply)
        except TimeoutError:
            raise TimeoutError(f"it did not answer within {self._timeout_s:g} s") from None
        codes, self._reply = self._reply.result(), self._loop.create_future()
        return codes

    def _on_reply(self, codes: list[ReasonCode]) -> None:
        if not self._reply.done():
            self._reply.set_result(codes)

    def _read(self) -> None:
        self._step(self._client.loop_read)
        # TLS may have taken more from the socket than that packet.
        while not self._ended.done() and isinstance(self._socket, ssl.SSLSocket) and self._socket.pending():
            self._step(self._client.loop_read)

    def _write(self) -> None:
        self._step(self._client.loop_write)
        if not (self._ended.done() or self._client.want_write()):
            self._loop.remove_writer(self._number)

    def _keep_alive(self) -> None:
        self._timer = self._loop.call_later(_HOUSEKEEPING_S, self._keep_alive)
        self._step(self._client.loop_misc)

    def _step(self, step: Callable[[], int]) -> None:
        try:
            if step():
                self._end("the connection was lost")
        except Exception as error:  # paho lets a malformed packet raise whatever it may
            self._end(repr(error))

    def _end(self, cause: str) -> None:
        """Once paho has closed the socket its number may be another's, so this is the last to use it."""
        if not self._ended.done():
            self._ended.set_result(cause)
            self._timer.cancel()
            self._loop.remove_reader(self._number)
            self._loop.remove_writer(self._number)
            self._client.on_socket_register_write = lambda *_: None


@asynccontextmanager
async def connect(
    broker: Broker,
    tls: ssl.SSLContext | None,
    *,
    on_packet: Callable[[Packet], None],
    will: Packet | None,
    timeout_s: float,
) -> AsyncIterator[Connection]:
    """The `will` is published when the connection ends, whether by a crash or on purpose."""
    client = Client(CallbackAPIVersion.VERSION2, f"gridpact-{secrets.token_hex(6)}", reconnect_on_failure=False)
    if name := broker.address.username:
        client.username_pw_set(unquote(name), broker.address.password and unquote(broker.address.password))
    if tls:
        client.tls_set_context(tls)
    if will:
        client.will_set(will.topic, will.payload, retain=will.retain)

    await _dial(client, broker)
    connection = Connection(client, on_packet, timeout_s)
    try:
        await connection.accepted()
        yield connection
    finally:
        if will:
            connection.publish(will)
        connection.close()


async def _dial(client: Client, broker: Broker) -> None:
    """Looking up the name and the handshake both block, so they get a thread, which no shutdown waits for."""
    loop = asyncio.get_running_loop()
    dialled: asyncio.Future[Exception | None] = loop.create_future()

    def finish(error: Exception | None) -> None:
        if (dialled.cancelled() or error) and (line := client.socket()):
            line.close()
        if not dialled.cancelled():
            dialled.set_result(error)

    def dial() -> None:
        error = None
        try:
            client.connect(broker.host, broker.port, _KEEPALIVE_S)
        except (OSError, ValueError) as failure:
            error = failure
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(finish, error)

    threading.Thread(target=dial, daemon=True).start()
    if (error := await dialled) or not client.socket():
        raise ConnectionError(str(error or "the connection was closed"))
