"""Where Python's own runtime needs help: ending tasks, and collecting garbage."""

import asyncio
import gc
from collections.abc import Sequence
from typing import Any


async def cancel_all(tasks: Sequence[asyncio.Future[Any]]) -> None:
    """Cancel until it takes, because a single cancellation can be lost. The wait lets drivers release devices."""
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        await asyncio.wait(pending, timeout=4)


def collect_garbage_rarely() -> None:
    """Python looks for cycles after 700 new objects, so it would trace a large round's messages again and again."""
    gc.set_threshold(50_000)
