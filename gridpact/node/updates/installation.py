"""What a node runs: its bundle, or the latest change that has proved itself.

A bundle is never written to. A change is unpacked beside the node's store, and one small file says which is in use.
That is replaced in a single step, after all that it names is on the disk, so a power cut leaves the old or the new.

    data/updates/state.json
                 settings/NUMBER-SOFTWARE/    like a bundle
                 software/SOFTWARE/           packages that go before those which were installed
                 parcels/                     downloads

The installed release reads that file at every start, however old it has become. So its fields are never taken away.
It also rewrites the file, and so passes on the fields that only a later release knows.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict

from gridpact.errors import InputError
from gridpact.files import read_toml, write_file
from gridpact.node.updates.parcels import Parcels
from gridpact.node.updates.settings import STAMP, Difference, Files

_CHANGES_KEPT = 10


class Stamp(BaseModel):
    """A bundle's own number, which no change may go below. One of release 0.1.0 has none."""

    version: Literal[1] = 1
    number: int = 0
    software: str = ""
    requirements: str = ""


class Generation(BaseModel):
    model_config = ConfigDict(extra="allow")

    number: int
    program: str  # which may be one that only its own software has
    software: str
    time: float
    differences: list[Difference]
    had_meter: bool = False
    must_trade: bool = False

    @property
    def name(self) -> str:
        return f"{self.number}-{self.software[:12]}"


class State(BaseModel):
    model_config = ConfigDict(extra="allow")

    applied: list[Generation] = []  # the last one is in use
    trial: Generation | None = None
    trial_starts: int = 0
    trial_s: float = 0
    prolonged_s: float = 0  # the trial's own word for how long this start of it may last
    failed: int = 0
    failure: str = ""


class Installation:
    def __init__(self, config: Path) -> None:
        self.config, bundle = config.absolute(), config.absolute().parent
        self.stamp = read_toml(bundle / STAMP, Stamp) if (bundle / STAMP).exists() else Stamp()
        self.data, self._folder = bundle / "data", bundle / "data/updates"
        self.parcels = Parcels(self._folder / "parcels")

    @property
    def state(self) -> State:
        """A bundle that was installed since goes before it. So does any, if the file cannot be read."""
        state = State()
        with suppress(OSError, ValueError):
            state = State.model_validate_json((self._folder / "state.json").read_bytes())
        state.applied = [each for each in state.applied if each.number > self.stamp.number]
        state.trial = state.trial if state.trial and state.trial.number > self.stamp.number else None
        if state.failed and state.failed <= self.stamp.number:
            state.failed, state.failure = 0, ""
        return state

    @property
    def current(self) -> Generation | None:
        return next(reversed(self.state.applied), None)

    def config_of(self, generation: Generation | None) -> Path:
        return self._folder / "settings" / generation.name / self.config.name if generation else self.config

    def packages_of(self, software: str) -> Path | None:
        return None if software == self.stamp.software else self._folder / "software" / software[:12]

    def unpack(self, generation: Generation, files: Files) -> None:
        folder = self.config_of(generation).parent
        shutil.rmtree(folder, ignore_errors=True)
        for name, data in files.items():
            write_file(folder / name, data, private=True)
        _to_disk(folder)
        (folder / "data").symlink_to(self.data)
        _sync(folder, folder.parent)

    def install(self, software: str, wheels: Mapping[str, Path]) -> None:
        if not (packages := self.packages_of(software)) or packages.exists():
            return
        packages.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=packages.parent) as scratch:
            for name, path in wheels.items():
                Path(scratch, name).symlink_to(path)
            draft = Path(scratch, "packages")
            command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-cache-dir"]
            command += ["--target", str(draft), *(str(Path(scratch, name)) for name in wheels)]
            # A sandbox's own /tmp may be in memory.
            done = subprocess.run(
                command, capture_output=True, text=True, check=False, env=os.environ | {"TMPDIR": scratch}
            )
            if done.returncode:
                cause = done.stderr.strip().rpartition("\n")[2] or f"pip ended with status {done.returncode}"
                raise InputError(f"its software cannot be installed: {cause}")
            _to_disk(draft)
            draft.replace(packages)
        _sync(packages.parent)

    def begin_trial(self, generation: Generation, seconds: float) -> None:
        self.note(trial=generation, trial_starts=0, trial_s=seconds)

    def apply(self, generation: Generation) -> None:
        self.note(applied=[*self.state.applied, generation][-_CHANGES_KEPT:], trial=None, failed=0, failure="")

    def fail(self, number: int, failure: str) -> None:
        self.note(trial=None, failed=number, failure=failure[:300])

    def note(self, **changes: object) -> None:
        write_file(self._folder / "state.json", self.state.model_copy(update=changes).model_dump_json(), durable=True)
        _sync(self._folder)

    def tidy(self) -> None:
        """At a start, when nothing runs from what is no longer in use."""
        used = [each for each in (self.current, self.state.trial) if each]
        kept = {*(self.config_of(each).parent for each in used), *(self.packages_of(each.software) for each in used)}
        for path in {*self._folder.glob("settings/*"), *self._folder.glob("software/*")} - kept:
            shutil.rmtree(path, ignore_errors=True)


def _to_disk(folder: Path) -> None:
    _sync(*folder.rglob("*"), folder)


def _sync(*paths: Path) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
