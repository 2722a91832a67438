"""A broken relay resets its connections, since an orderly close can freeze the broker of a bridge."""

import asyncio
from contextlib import closing, suppress

import pytest

from testbed.faults.relays import Relay
from testbed.processes import free_ports


async def test_a_cut_resets_old_and_new_connections_until_it_is_mended():
    far = await asyncio.start_server(echo, "127.0.0.1", 0)
    port = await (relay := Relay()).start(far.sockets[0].getsockname()[1])
    for _ in range(2):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(b"ping")
        assert await reader.read(4) == b"ping"

        relay.cut()
        with pytest.raises(ConnectionResetError):
            await reader.read()
        await expect_reset(port)
        relay.mend()
    relay.remove()
    far.close()


async def test_a_wire_to_a_dead_broker_resets():
    with free_ports(1) as (dead,):
        port = await (relay := Relay()).start(dead)
    await expect_reset(port)
    relay.remove()


async def expect_reset(port):
    with pytest.raises(ConnectionResetError):
        reader, _ = await asyncio.open_connection("127.0.0.1", port)
        await reader.read()


async def echo(reader, writer):
    with suppress(OSError, asyncio.CancelledError), closing(writer):
        while data := await reader.read(4):
            writer.write(data)
