"""Measuring what a piece of code keeps in memory."""

import gc
import tracemalloc


def traced_bytes(action):
    """The bytes that the action still holds at its end, and the most that it held.

    CPython keeps up to 2,000 spare tuples of each length to 20, and drops them at a full collection. Their return would
    look like a leak, so they are all put in place first and no collection runs.
    """
    gc.disable()
    try:
        spare = [(number,) * length for length in range(1, 21) for number in range(2000)]
        del spare
        tracemalloc.start()
        action()
        return tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
