"""Serves what a device has said on loopback, and runs its driver against that."""

import asyncio
import tempfile
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from support.hardware import ModbusDevice, driving
from support.home_broker import home_broker
from support.hubs import replying


@asynccontextmanager
async def streaming(*parts, every_s=None):
    """Yields its address. With `every_s`, it repeats itself."""

    async def serve(reader, writer):
        writer.write(b"".join(parts))
        while every_s and not writer.is_closing():
            await asyncio.sleep(every_s)
            writer.write(b"".join(parts))
        await reader.read()
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    try:
        yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()


def recorded_modbus(registers):
    """Whatever was not asked when it was recorded is refused."""
    reads = {int(place.split()[1]): words for place, words in sorted(registers.items(), key=lambda it: len(it[1]))}
    first, end = min(reads), max(address + len(words) for address, words in reads.items())
    device = ModbusDevice([0] * (end - first), first)
    for address, words in reads.items():
        device.put(address, words)
    return device


@asynccontextmanager
async def playing(recording, modbus=None):
    """`recording` is as `gridpact doctor --record` writes it. Yields the driver."""
    settings, devices = dict(recording["settings"]), {}
    async with AsyncExitStack() as stack:
        if "stream" in recording:
            settings["address"] = await stack.enter_async_context(streaming(*map(bytes.fromhex, recording["stream"])))
        elif "replies" in recording:
            settings["url"] = await stack.enter_async_context(replying(recording["replies"]))
            settings |= {"token": "any"} if settings["driver"] == "home-assistant" else {}
        elif "messages" in recording:
            broker = await stack.enter_async_context(
                home_broker(Path(stack.enter_context(tempfile.TemporaryDirectory())))
            )
            devices["home_broker"] = broker.settings
            for topic, payload in recording["messages"]:
                broker.say({topic: payload})
        else:
            settings["address"] = (
                await stack.enter_async_context(modbus or recorded_modbus(recording["registers"]))
            ).address

        home, role = recording.get("home"), recording["role"]
        devices |= {"loads": {home["flexible"][0]["id"]: settings}} if role == "load" else {role: settings}
        yield await stack.enter_async_context(driving(home, **devices))
