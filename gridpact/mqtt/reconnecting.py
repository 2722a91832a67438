"""A node's line to its broker, which comes back after any failure."""

import asyncio
import random
import ssl
import time
from collections import deque
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from itertools import cycle

from paho.mqtt.client import MQTTMessageInfo

from gridpact.errors import InputError
from gridpact.mqtt.address import Broker
from gridpact.mqtt.connection import Connection, connect
from gridpact.mqtt.packet import Packet

# Messages. It holds a round to every home of the largest site, and bounds the memory if the broker stalls.
_MOST_QUEUED = 50_000
_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 10
# A connection that ends sooner counts as a failed try, so the pauses go on growing.
_SOUND_AFTER_S = 10
_TIMEOUT_S = 10


class Link:
    """A connection that keeps coming back. What is published while it is down is dropped."""

    def __init__(
        self,
        broker: Broker,
        tls: ssl.SSLContext | None = None,
        *,
        on_packet: Callable[[Packet], None] = lambda _: None,
        on_change: Callable[[str | None], None] = lambda _: None,
        longest_pause_s: float = _LONGEST_PAUSE_S,
        will: Packet | None = None,
    ) -> None:
        """`on_change` is called with None once connected and subscribed, and with the cause when not.

        The `will` is published when the connection ends, whether by a crash or on purpose.
        """
        self._broker, self._tls, self._will = broker, tls, will
        self._on_packet, self._on_change = on_packet, on_change
        self._longest_pause_s = min(longest_pause_s, _LONGEST_PAUSE_S)
        self._topics: frozenset[str] = frozenset()
        self._unsent: deque[MQTTMessageInfo] = deque()
        self._new_topics: asyncio.Future[None] | None = None
        self._online: Connection | None = None

    @property
    def is_online(self) -> bool:
        return self._online is not None

    def publish(self, packet: Packet) -> None:
        if self._online and self.backlog < _MOST_QUEUED:
            self._unsent.append(self._online.publish(packet))

    def follow(self, topics: frozenset[str]) -> None:
        if topics != self._topics:
            self._topics = topics
            if self._new_topics and not self._new_topics.done():
                self._new_topics.set_result(None)

    @property
    def backlog(self) -> int:
        while self._unsent and (self._unsent[0].rc or self._unsent[0].is_published()):
            self._unsent.popleft()
        return len(self._unsent)

    async def probe(self) -> None:
        """Connect once, or raise `InputError`."""
        try:
            async with self._connect(self._broker.host):
                pass
        except OSError as error:
            raise InputError(
                f"no MQTT broker answers at {self._where} ({error}); start it or correct the URL"
            ) from None

    async def run(self) -> None:
        pause_s, hosts = _FIRST_PAUSE_S, cycle(self._broker.hosts)
        host = next(hosts)
        while True:
            began = time.monotonic()
            try:
                async with self._connect(host) as connection:
                    await self._converse(connection)
            except OSError as error:
                was_sound = self.is_online and time.monotonic() - began > _SOUND_AFTER_S
                pause_s = min(_FIRST_PAUSE_S if was_sound else 2 * pause_s, self._longest_pause_s)
                host, self._online = host if self.is_online else next(hosts), None
                self._unsent.clear()
                self._on_change(f"{self._where}: {error}")
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))

    @property
    def _where(self) -> str:
        return f"{self._broker.host}:{self._broker.port}"

    def _connect(self, host: str) -> AbstractAsyncContextManager[Connection]:
        broker = self._broker if host == self._broker.host else self._broker.at(host)
        return connect(broker, self._tls, on_packet=self._on_packet, will=self._will, timeout_s=_TIMEOUT_S)

    async def _converse(self, connection: Connection) -> None:
        subscribed: frozenset[str] = frozenset()
        while True:
            if (topics := self._topics) != subscribed:
                if added := topics - subscribed:
                    await connection.subscribe(sorted(added))
                if removed := subscribed - topics:
                    connection.unsubscribe(sorted(removed))
                subscribed = topics
            elif not self._online:
                self._online = connection
                self._on_change(None)
            else:
                self._new_topics = asyncio.get_running_loop().create_future()
                await connection.until(self._new_topics)
