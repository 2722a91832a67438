"""Where Python's own runtime needs help: ending tasks and threads, and collecting garbage."""

import asyncio
import gc
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


async def cancel_all(tasks: Sequence[asyncio.Future[Any]]) -> None:
    """Cancel until it takes, because a single cancellation can be lost. The wait lets drivers release devices."""
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        await asyncio.wait(pending, timeout=4)


def collect_garbage_rarely() -> None:
    """Python looks for cycles after 700 new objects, so it would trace a large round's messages again and again."""
    gc.set_threshold(50_000)


async def in_a_thread(work: Callable[[], T]) -> T:
    """Unlike with `asyncio.to_thread`, no shutdown waits for it."""
    future: Future[T] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work())
            except Exception as error:
                future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)
