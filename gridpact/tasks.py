"""Ending asyncio tasks."""

import asyncio
from collections.abc import Sequence
from typing import Any


async def cancel_all(tasks: Sequence[asyncio.Future[Any]]) -> None:
    """Cancel until it takes, because a single cancellation can be lost. The wait lets drivers release devices."""
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        await asyncio.wait(pending, timeout=4)
