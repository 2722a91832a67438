"""Child processes that never outlive the testbed."""

import ctypes
import os
import resource
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

# The dot keeps it apart from any node's id.
BROKER = "mqtt.broker"
_PR_SET_PDEATHSIG = 1
_prctl = getattr(ctypes.CDLL(None), "prctl", None)


def python_module(name: str, *arguments: object) -> list[str]:
    return [sys.executable, "-P", "-m", name, *map(str, arguments)]


@contextmanager
def free_ports(count: int) -> Iterator[list[int]]:
    with ExitStack() as stack:
        yield [_reserve(stack.enter_context(socket.create_server(("127.0.0.1", 0)))) for _ in range(count)]


def _reserve(server: socket.socket) -> int:
    """Leave a connection in TIME_WAIT. For a minute, Linux then gives the port only to a server that asks for it."""
    with socket.create_connection(server.getsockname()):
        server.accept()[0].close()
    port: int = server.getsockname()[1]
    return port


def free_port() -> int:
    with free_ports(1) as (port,):
        return port


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@dataclass
class Child:
    name: str
    command: Sequence[str]
    log: Path
    folder: Path | None = None
    process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with self.log.open("ab") as log:
            # In a session of its own it does not hear Ctrl-C, and the testbed stops it in good order.
            self.process = subprocess.Popen(
                self.command,
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=_die_with_parent,
            )

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    @property
    def is_broker(self) -> bool:
        return self.name.startswith(BROKER)

    @property
    def has_died(self) -> bool:
        """Whether it ended without being told to."""
        return self.process is not None and self.process.poll() is not None

    @property
    def exit_message(self) -> str:
        lines = self.log.read_text(errors="replace").strip().splitlines() or ["no output"]
        return f"{self.name} stopped: {lines[-1]} (see {self.log})"


class Children:
    def __init__(self, logs: Path) -> None:
        self._logs = logs
        self.all: dict[str, Child] = {}

    def __enter__(self) -> Self:
        self._logs.mkdir(exist_ok=True)
        # Each node holds a few sockets and files, and a packed process holds hundreds of nodes.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2**16)), hard))
        return self

    def start(self, name: str, command: Sequence[str], folder: Path | None = None) -> Child:
        child = self.all[name] = Child(name, command, self._logs / f"{name}.log", folder)
        child.start()
        return child

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self, *, but: Child | None = None) -> None:
        children = [child for child in self.all.values() if child is not but]
        try:
            # The broker goes last, so that no node logs its loss.
            for is_broker in (False, True):
                _terminate([child.process for child in children if child.process and child.is_broker == is_broker])
        finally:
            for child in children:
                child.kill()


def _terminate(processes: list[subprocess.Popen[bytes]]) -> None:
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + 10
    for process in processes:
        with suppress(subprocess.TimeoutExpired):
            process.wait(max(0, deadline - time.monotonic()))


def _die_with_parent() -> None:
    """On Linux, even a SIGKILL of the testbed takes its children along."""
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
