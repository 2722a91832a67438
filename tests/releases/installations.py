"""An installed gridpact, used from outside: a release in a venv of its own, or today's code."""

import fcntl
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
RELEASED = [
    commit for line in (HERE / "commits.txt").read_text().splitlines() if (commit := line.split("#")[0].strip())
]
COMMITS = os.environ.get("RELEASES", "").split() or RELEASED
# Bounds that a release did not state, on libraries that have changed since. Its devices have the older ones.
NEEDED_THEN = {"0b82208": ["pymodbus<3.17"]}


def numbers(version):
    return [int(number) for number in re.findall(r"\d+", version)]


@dataclass(frozen=True)
class Installation:
    programs: Path
    source: Path
    extra_environment: dict = field(default_factory=dict)

    @property
    def environment(self):
        inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return inherited | self.extra_environment

    @cached_property
    def version(self):
        code = "from importlib.metadata import version; print(version('gridpact'))"
        return numbers(self.python("-c", code, folder=HERE))

    def is_from(self, version):
        """Whether it is that release or a later one."""
        return self.version >= numbers(version)

    def run(self, program, *arguments, folder, expect=0):
        command = [self.programs / program, *map(str, arguments)]
        result = subprocess.run(command, cwd=folder, env=self.environment, capture_output=True, text=True, timeout=600)
        assert result.returncode == expect, f"{program} {arguments}: {result.stdout[-2000:]}{result.stderr[-2000:]}"
        return result.stdout

    def gridpact(self, *arguments, folder, expect=0):
        return self.run("gridpact", *arguments, folder=folder, expect=expect)

    def json(self, *arguments, folder, expect=0):
        return json.loads(self.gridpact(*arguments, "--json", folder=folder, expect=expect))

    def python(self, *arguments, folder):
        return self.run("python", "-P", *arguments, folder=folder)

    def broken(self, folder, old, new):
        """Return a copy in which a piece of the source, wherever it stands, is replaced."""
        project = tomllib.loads((self.source / "pyproject.toml").read_text())
        for package in project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]:
            shutil.copytree(self.source / package, folder / package, ignore=shutil.ignore_patterns("__pycache__"))
        holders = [path for path in folder.rglob("*.py") if old in path.read_text()]
        assert holders, f"no source file holds {old!r}"
        for path in holders:
            path.write_text(path.read_text().replace(old, new))
        return replace(self, extra_environment={"PYTHONPATH": str(folder)})


TODAY = Installation(Path(sys.executable).parent, ROOT)


def install(commit):
    """Install a commit from this repository's history. It is kept in the project's venv for the next run."""
    found = subprocess.run(["git", "rev-parse", "--verify", f"{commit}^{{commit}}"], cwd=ROOT, capture_output=True)
    assert found.returncode == 0, f"this clone lacks the commit {commit}; run: git fetch --unshallow"
    folder = ROOT / ".venv" / "releases" / found.stdout.decode().strip()
    source, venv, done = folder / "source", folder / "venv", folder / "complete"
    source.mkdir(parents=True, exist_ok=True)

    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not done.exists():
            archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
            subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
            subprocess.run([sys.executable, "-m", "venv", "--clear", venv], check=True)
            wanted = f"{source}[devices,grids]", *NEEDED_THEN.get(commit, ())
            subprocess.run([venv / "bin" / "pip", "install", "--quiet", "--no-compile", *wanted], check=True)
            done.touch()
    return Installation(venv / "bin", source)
