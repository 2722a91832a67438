"""Running a command, for its answer or for what it takes.

This imports nothing large, since a child's peak memory starts from its parent's.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from typing import Any, NamedTuple

TODAY = [sys.executable, "-P", "-m", "gridpact_cli"]


class Usage(NamedTuple):
    seconds: float
    cpu_s: float
    peak_mb: float


def gridpact(*arguments: object) -> Any:
    """Run `gridpact` with these arguments, which must succeed, and return its JSON."""
    return json.loads(subprocess.check_output(_command(*arguments, "--json")))


def usage_of(*arguments: object) -> Usage:
    """Run `gridpact` with these arguments, which must succeed."""
    command, started = _command(*arguments), time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, used = os.wait4(process.pid, 0)
    assert status == 0, command
    return Usage(time.monotonic() - started, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)


def cpu_s_side_by_side(*commands: list[object]) -> list[float]:
    """A virtual machine's speed drifts, so they share one core, and each repeats until the slowest has ended.

    Each run gets an `--out` of its own.
    """
    core, running = {min(os.sched_getaffinity(0))}, {}
    times_s: list[list[float]] = [[] for _ in commands]

    with tempfile.TemporaryDirectory() as folder:

        def start(place: int) -> None:
            command = [*map(str, commands[place]), "--out", tempfile.mkdtemp(dir=folder)]
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
            os.sched_setaffinity(process.pid, core)
            running[process.pid] = place, process

        try:
            for place in range(len(commands)):
                start(place)
            while not all(times_s):
                pid, status, used = os.wait4(-1, 0)
                place, _ = running.pop(pid)
                assert status == 0, commands[place]
                times_s[place].append(used.ru_utime + used.ru_stime)
                start(place)
        finally:
            for _, process in running.values():
                process.kill()
                process.wait()
    return [statistics.mean(each) for each in times_s]


def _command(*arguments: object) -> list[str]:
    return [*TODAY, *map(str, arguments)]
