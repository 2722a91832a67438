"""What a node's program does before all else: it finds what to run, and watches over a change that is on trial.

That always happens in the installed release, which no change touches. A trial runs as a child. It is undone if the
child ends, or has not found itself well in time. Settings and software that have proved themselves take over this
process, so a node has no second one for long.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from gridpact.node.log import Log
from gridpact.node.service import notify
from gridpact.node.updates.installation import Generation, Installation

# In the environment of a program that has been launched: "trial" or "current".
_LAUNCHED = "GRIDPACT_LAUNCHED"
# And what leads back to the installed release.
_INSTALLED_PROGRAM, _INSTALLED_PATH = "GRIDPACT_INSTALLED_PROGRAM", "GRIDPACT_INSTALLED_PATH"
# A trial that has been cut short this often may be what cuts the power, or fills the memory.
_MOST_STARTS = 3
_LOOK_EVERY_S = 0.2
_STOP_S = 10


def is_on_trial() -> bool:
    return os.environ.get(_LAUNCHED) == "trial"


def launch(installation: Installation, program: str) -> Generation | None:
    """Return what this process is to run, unless that takes another program."""
    if _LAUNCHED in os.environ:
        return installation.state.trial if is_on_trial() else installation.current
    os.environ.update({_INSTALLED_PROGRAM: program, _INSTALLED_PATH: os.environ.get("PYTHONPATH", "")})
    while trial := installation.state.trial:
        _try(installation, trial)
    installation.tidy()

    current = installation.current
    if current and (current.program != program or installation.packages_of(current.software)):
        os.execve(sys.executable, _command(installation, current.program), environment(installation, current))
    return current


def start_again(installation: Installation) -> NoReturn:
    if is_on_trial():
        sys.exit(0)
    installed = {name: value for name, value in os.environ.items() if name != _LAUNCHED}
    installed["PYTHONPATH"] = os.environ[_INSTALLED_PATH]
    os.execve(sys.executable, _command(installation, os.environ[_INSTALLED_PROGRAM]), installed)


def environment(installation: Installation, generation: Generation) -> dict[str, str]:
    paths: list[Path | str | None] = [installation.packages_of(generation.software), os.environ.get("PYTHONPATH")]
    return os.environ | {_LAUNCHED: "current", "PYTHONPATH": os.pathsep.join(map(str, filter(None, paths)))}


def _command(installation: Installation, program: str) -> list[str]:
    return [sys.executable, "-P", "-m", program, "--config", str(installation.config)]


def _try(installation: Installation, trial: Generation) -> None:
    state, failure = installation.state, "the node was cut off in each of its trials"
    if state.trial_starts < _MOST_STARTS:
        installation.note(trial_starts=state.trial_starts + 1, prolonged_s=0)
        failure = _watch(installation, trial, state.trial_s)
    # By its name, since a later release may have added fields to it.
    if (left := installation.state.trial) and left.name == trial.name:
        failure = "; ".join(filter(None, [installation.state.failure, failure]))
        Log(installation.config.parent.name).warn("update", f"undoing the change {trial.number}: {failure}")
        installation.fail(trial.number, failure)


def _watch(installation: Installation, trial: Generation, seconds: float) -> str:
    """Return how the child has ended."""
    own = environment(installation, trial) | {_LAUNCHED: "trial", "NOTIFY_SOCKET": ""}
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    child = subprocess.Popen(_command(installation, trial.program), env=own, process_group=0)
    started_at = time.monotonic()
    notify("READY=1")
    try:
        while child.poll() is None:
            if (age_s := time.monotonic() - started_at) > seconds:
                seconds = installation.state.prolonged_s
                if age_s > seconds:
                    return f"it was not well after {age_s:.0f} s"
            notify("WATCHDOG=1")
            time.sleep(_LOOK_EVERY_S)
        return f"its program ended with status {child.returncode}"
    finally:
        signal.signal(signal.SIGTERM, before)
        child.terminate()
        with suppress(subprocess.TimeoutExpired):
            child.wait(_STOP_S)
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()
