"""Living as a systemd service: saying that the node is ready, and that its loop still ticks."""

import asyncio
import os
import socket
import time
from collections.abc import Sequence
from contextlib import suppress

from gridpact.node.runner import Runner


async def feed_watchdog(runners: Sequence[Runner]) -> None:
    notify("READY=1")
    if not (timeout_s := int(os.environ.get("WATCHDOG_USEC", 0)) / 1e6):
        return
    while True:
        if all(time.monotonic() - runner.ticked_at < 2 * runner.tick_s + timeout_s / 4 for runner in runners):
            notify("WATCHDOG=1")
        await asyncio.sleep(timeout_s / 4)


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as line:
            line.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
