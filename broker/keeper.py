"""Runs a site's Mosquitto, and is a node of its own beside it, so that a broker takes changes like any other."""

import asyncio
import os
import re
import signal
import subprocess
import sys
from collections.abc import Collection
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from broker import watchdog
from broker.mosquitto import find_mosquitto, for_version
from gridpact.errors import InputError, PeerError
from gridpact.files import read_toml, write_file
from gridpact.ledger.store import open_store
from gridpact.node.config import Key, NodeConfig
from gridpact.node.program import run_program
from gridpact.node.runner import Parts, Runner
from gridpact.node.updates.launcher import is_on_trial
from gridpact.node.updates.settings import read_settings
from gridpact.node.wall_clock import WallClock
from gridpact.protocol.machine import Context, Machine
from gridpact.protocol.messages import Message
from gridpact.site import PCC
from gridpact.timing import Timing


class KeeperConfig(NodeConfig):
    role: Literal["broker"]
    id: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}\.keeper$")]
    pcc_key: Key
    timing: Timing = Timing()


class _Keeper(Machine):
    def __init__(self, context: Context, pcc_key: str) -> None:
        super().__init__(context)
        self._pcc_key = pcc_key

    def _key_of(self, sender: str) -> str | None:
        return self._pcc_key if sender == PCC else None

    def _on_message(self, sender: str, body: Message, payload: bytes) -> None:
        raise PeerError("stale")  # what goes to all the homes


class _Mosquitto:
    """It runs from a copy of the settings, since on a reload it reads the same paths again."""

    def __init__(self, config: KeeperConfig, folder: Path) -> None:
        if not (program := find_mosquitto()):
            raise InputError("Mosquitto is not installed; install the package mosquitto")
        self._program, self._config, self._live = program, config, (folder / config.store).parent / "mosquitto"
        self._process: asyncio.subprocess.Process | None = None
        self._copy(folder)

    async def run(self) -> None:
        broker = self._config.broker
        command = [watchdog.__file__, broker.host, str(broker.port), self._program, "-c", "mosquitto.conf"]
        process = self._process = await asyncio.create_subprocess_exec(sys.executable, "-I", *command, cwd=self._live)
        try:
            raise InputError(f"Mosquitto has ended with status {await process.wait()}; see its log")
        finally:
            with suppress(ProcessLookupError):
                process.terminate()
            await process.wait()

    def reload(self, _: Runner, config: Path) -> bool:
        self._copy(config.parent)
        if self._process:
            self._process.send_signal(signal.SIGHUP)
        return True

    def _copy(self, folder: Path) -> None:
        files = dict(read_settings(folder))
        said = subprocess.run([self._program, "-h"], capture_output=True, text=True, check=False).stdout
        version = tuple(map(int, found.groups())) if (found := re.search(r"version (\d+)\.(\d+)", said)) else ()
        # Started as root, Mosquitto would become another user, who cannot read its key.
        stay_root = "user root\n" if os.geteuid() == 0 else ""
        files["mosquitto.conf"] = (stay_root + for_version(files["mosquitto.conf"].decode(), version)).encode()
        for name, data in files.items():
            write_file(self._live / name, data, private=True)


def _needs_no_restart(keys: Collection[str]) -> bool:
    return {*keys} <= {"access.acl"}


def assemble(path: Path, stack: ExitStack) -> Parts:
    config, folder = read_toml(path, KeeperConfig), path.parent
    identity = config.identity(folder)
    store = stack.enter_context(open_store(folder / config.store, identity, is_on_trial=is_on_trial()))
    mosquitto = _Mosquitto(config, folder)
    return Parts(
        config,
        folder,
        store,
        lambda _: _Keeper(Context(identity, config.timing, []), config.pcc_key),
        WallClock(config.timing.tick_seconds),
        services=[mosquitto.run],
        can_adopt=_needs_no_restart,
        adopt=mosquitto.reload,
    )


def main() -> None:
    run_program("broker-node", "Run a site's Mosquitto, and keep its settings up to date.", assemble, "broker")
