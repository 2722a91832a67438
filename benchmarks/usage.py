"""Running a command, for its answer or for what it takes.

This imports nothing large, since a child's peak memory starts from its parent's.
"""

import json
import os
import subprocess
import sys
import time
from typing import Any, NamedTuple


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


def _command(*arguments: object) -> list[str]:
    return [sys.executable, "-P", "-m", "gridpact_cli", *map(str, arguments)]
