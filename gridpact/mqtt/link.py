"""The one module that touches MQTT. Everything goes at QoS 0, since the machines repeat what matters."""

import asyncio
import errno
import logging
import random
import secrets
import socket
import ssl
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

import aiomqtt
from paho.mqtt.client import MQTTMessageInfo

from gridpact.errors import InputError
from gridpact.mqtt.address import Broker
from gridpact.mqtt.packet import Packet

# Messages. It holds a round to every home of the largest site, and bounds the memory if the broker stalls.
_MOST_QUEUED = 50_000
_FIRST_PAUSE_S = 0.1
_TIMEOUT_S = 10
_QUIET = logging.Logger("mqtt", logging.CRITICAL + 1)


def tls_context(broker: Broker, folder: Path) -> ssl.SSLContext | None:
    if not broker.uses_tls:
        return None
    try:
        context = ssl.create_default_context(cafile=broker.ca and folder / broker.ca)
        if broker.certificate:
            context.load_cert_chain(folder / broker.certificate, broker.private_key and folder / broker.private_key)
    except OSError as error:
        files = ", ".join(name for name in (broker.ca, broker.certificate, broker.private_key) if name)
        raise InputError(f"{folder}: cannot load {files} ({error.strerror}); restore the node's bundle") from None
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context


def ignore_lost_connections(loop: asyncio.AbstractEventLoop, context: dict[str, object]) -> None:
    """An exception handler for what aiomqtt leaves behind when a connection drops.

    That is a copy of the error in a future that nobody reads, or a call to watch a socket that has closed.
    """
    error = context.get("exception")
    is_closed = isinstance(error, OSError) and error.errno == errno.EBADF and ".add_" in str(context.get("handle"))
    if not (is_closed or isinstance(error, aiomqtt.MqttError)):
        loop.default_exception_handler(context)


class _Client(aiomqtt.Client):
    def post(self, packet: Packet) -> MQTTMessageInfo:
        """Queue a message. Awaiting `publish` would cost a task, a timer and several turns of the loop for each."""
        return self._client.publish(packet.topic, packet.payload, retain=packet.retain)


class Link:
    """A connection that keeps coming back. What is published while it is down is dropped."""

    def __init__(
        self,
        broker: Broker,
        tls: ssl.SSLContext | None = None,
        *,
        on_packet: Callable[[Packet], None] = lambda _: None,
        on_change: Callable[[str | None], None] = lambda _: None,
        longest_pause_s: float = 10,
        will: Packet | None = None,
    ) -> None:
        """`on_change` is called with None once connected and subscribed, and with the cause when not.

        The `will` is published when the connection ends, whether by a crash or on purpose.
        """
        self._broker, self._tls, self._will = broker, tls, will
        self._on_packet, self._on_change = on_packet, on_change
        self._longest_pause_s = longest_pause_s
        self._topics: frozenset[str] = frozenset()
        self._unsent: deque[MQTTMessageInfo] = deque()
        self._has_new_topics = asyncio.Event()
        self._online: _Client | None = None

    @property
    def is_online(self) -> bool:
        return self._online is not None

    def publish(self, packet: Packet) -> None:
        if self._online and self.backlog < _MOST_QUEUED:
            self._unsent.append(self._online.post(packet))

    def follow(self, topics: frozenset[str]) -> None:
        if topics != self._topics:
            self._topics = topics
            self._has_new_topics.set()

    @property
    def backlog(self) -> int:
        while self._unsent and (self._unsent[0].rc or self._unsent[0].is_published()):
            self._unsent.popleft()
        return len(self._unsent)

    async def probe(self) -> None:
        """Connect once, or raise `InputError`."""
        try:
            async with self._client():
                pass
        except aiomqtt.MqttError as error:
            where = f"{self._broker.host}:{self._broker.port}"
            raise InputError(f"no MQTT broker answers at {where} ({error}); start it or correct the URL") from None

    async def run(self) -> None:
        pause_s = _FIRST_PAUSE_S
        while True:
            try:
                async with self._client() as client:
                    await self._converse(client)
            except* aiomqtt.MqttError as errors:
                pause_s = _FIRST_PAUSE_S if self.is_online else 2 * pause_s
                self._online = None
                self._unsent.clear()
                self._on_change(f"{self._broker.host}:{self._broker.port}: {errors.exceptions[0]}")

            pause_s = min(pause_s, self._longest_pause_s)
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))

    async def _converse(self, client: _Client) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._subscribe(client))
                # Messages bypass this queue, so the loop only waits for the connection to end.
                async for _ in client.messages:
                    pass
        except asyncio.CancelledError:
            if will := self._will:
                with suppress(aiomqtt.MqttError):
                    await client.publish(will.topic, will.payload, retain=will.retain)
            raise

    async def _subscribe(self, client: _Client) -> None:
        subscribed: frozenset[str] = frozenset()
        task = asyncio.current_task()
        # On Python 3.11 aiomqtt can swallow a cancellation, so look for one that is pending.
        while task and not task.cancelling():
            self._has_new_topics.clear()
            if (topics := self._topics) != subscribed:
                if added := topics - subscribed:
                    await client.subscribe([(topic, 0) for topic in sorted(added)])
                if removed := subscribed - topics:
                    await client.unsubscribe(sorted(removed))
                subscribed = topics
            elif not self._online:
                self._online = client
                self._on_change(None)
            else:
                await self._has_new_topics.wait()

    def _client(self) -> _Client:
        on_packet, address, will = self._on_packet, self._broker.address, self._will

        class Handover(asyncio.Queue[aiomqtt.Message]):
            """Handles each message as it is read, so that a flood waits in TCP and not in memory."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                on_packet(Packet(item.topic.value, item.payload))

        return _Client(
            self._broker.host,
            self._broker.port,
            identifier=f"gridpact-{secrets.token_hex(6)}",
            username=address.username and unquote(address.username),
            password=address.password and unquote(address.password),
            tls_context=self._tls,
            will=aiomqtt.Will(will.topic, will.payload, retain=will.retain) if will else None,
            keepalive=20,
            # A connection that drops before it is accepted shows only as this running out.
            timeout=min(_TIMEOUT_S, max(2, 4 * self._longest_pause_s)),
            queue_type=Handover,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_QUIET,
        )
