"""The link against a broker of our own that is slow, refusing, flapping or talking nonsense."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

import pytest

from gridpact.mqtt import reconnecting
from gridpact.mqtt.address import Broker

from support.wall_clock import until

CONNECT, SUBSCRIBE = 1, 8
WELCOME = b"\x20\x02\0\0"


@asynccontextmanager
async def linked(*, welcome=WELCOME, granted=b"\0", hangs_up=False, longest_pause_s=0.01):
    seen = SimpleNamespace(times=[], open=0, changes=[])

    async def serve(reader, writer):
        seen.times.append(time.monotonic())
        seen.open += 1
        with suppress(asyncio.IncompleteReadError, OSError, asyncio.CancelledError):
            while True:
                kind, size = await reader.readexactly(2)
                packet = await reader.readexactly(size)
                if kind >> 4 == CONNECT:
                    writer.write(welcome)
                elif kind >> 4 == SUBSCRIBE:
                    writer.write(b"\x90\x03" + packet[:2] + granted)
                    if hangs_up:
                        break
        seen.open -= 1
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        broker = Broker(url=f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        link = reconnecting.Link(broker, on_change=seen.changes.append, longest_pause_s=longest_pause_s)
        link.follow(frozenset({"a/b"}))
        task = asyncio.create_task(link.run())
        yield seen
        task.cancel()
        await until(lambda: seen.open == 0, 10)


@pytest.mark.parametrize(
    ("broker", "cause"),
    [
        ({"welcome": b""}, "did not answer"),
        ({"welcome": b"\x20\x02\0\x05"}, "refuses this client: Not authorized"),
        ({"granted": b"\x80"}, "refuses the subscription to a/b"),
        ({"welcome": b"\x30\x01\xff"}, "127.0.0.1"),
    ],
    ids=["no CONNACK", "refused", "refused subscription", "nonsense"],
)
async def test_a_failed_try_is_never_online_says_why_and_leaves_nothing_open(monkeypatch, broker, cause):
    monkeypatch.setattr(reconnecting, "_TIMEOUT_S", 0.2)
    async with linked(**broker) as seen:
        await until(lambda: len(seen.changes) >= 4 and seen.open <= 1, 20)
        assert None not in seen.changes and any(cause in each for each in seen.changes)


async def test_a_broker_that_hangs_up_at_once_is_tried_ever_less_often():
    async with linked(hangs_up=True, longest_pause_s=10) as seen:
        await until(lambda: len(seen.times) == 5)
    assert None in seen.changes and seen.times[4] - seen.times[3] >= 0.8
