"""The software that a device gets: gridpact as it is installed here, and wheels of what it needs."""

import base64
import hashlib
import io
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from email.parser import BytesParser
from importlib.metadata import distribution
from importlib.util import find_spec
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from gridpact.errors import InputError
from gridpact.protocol.upkeep import Program

_PACKAGES = "gridpact", "pcc_node", "der_node", "load_node", "broker", "deploy", "testbed", "gridpact_cli"
_ON_EVERY_NODE = {"cryptography", "h11", "paho-mqtt", "pydantic", "pynacl", "rich", "typer", "tzdata"}
_TO_PLAN = {"numpy", "piqp", "scipy"}
_ON_NO_NODE = {"iotcore", "matplotlib", "pip", "pyyaml", "segno"}
# For each Raspberry Pi OS: its Python, and its glibc's minor version.
SYSTEMS = {"bookworm": ("3.11", 36), "trixie": ("3.13", 41)}


def requirements(program: Program, *, plans: bool = False) -> list[str]:
    """Only a home that `plans` needs a solver."""
    declared = [Requirement(text) for text in distribution("gridpact").requires or ()]
    always = [each for each in declared if not each.marker]
    if program == "pcc_node":
        return [str(each) for each in always if each.name not in _ON_NO_NODE]

    if program == "broker":
        return [str(each) for each in always if each.name in _ON_EVERY_NODE]

    drivers = [each for each in declared if each.marker and each.marker.evaluate({"extra": "devices"})]
    wanted = _ON_EVERY_NODE | _TO_PLAN if plans else _ON_EVERY_NODE
    return [str(each).partition(";")[0] for each in always + drivers if each.marker or each.name in wanted]


def own_wheel() -> tuple[str, bytes]:
    """Pack the running gridpact, so that no source tree and no package index is needed."""
    own = distribution("gridpact")
    contents = {}
    for package in _PACKAGES:
        spec = find_spec(package)
        assert spec and spec.origin
        folder = Path(spec.origin).parent
        for path in folder.rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts:
                contents[path.relative_to(folder.parent).as_posix()] = path.read_bytes()

    described = {name: (own.read_text(name) or "").encode() for name in ("METADATA", "entry_points.txt")}
    described["licenses/LICENSE"] = (own.read_text("licenses/LICENSE") or "").encode()
    return pack_wheel("gridpact", own.version, contents, described)


def pack_wheel(
    name: str, version: str, contents: Mapping[str, bytes], described: Mapping[str, bytes]
) -> tuple[str, bytes]:
    """The same contents give the same bytes, so a device can tell that it has this software already."""
    info = f"{name}-{version}.dist-info"
    entries = {**contents, **{f"{info}/{file}": data for file, data in described.items()}}
    entries[f"{info}/WHEEL"] = b"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"

    def record(path: str) -> str:
        digest = base64.urlsafe_b64encode(hashlib.sha256(entries[path]).digest()).rstrip(b"=").decode()
        return f"{path},sha256={digest},{len(entries[path])}\n"

    entries[f"{info}/RECORD"] = ("".join(map(record, sorted(entries))) + f"{info}/RECORD,,\n").encode()
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for path in sorted(entries):
            archive.writestr(zipfile.ZipInfo(path), entries[path], zipfile.ZIP_DEFLATED)
    return f"{name}-{version}-py3-none-any.whl", packed.getvalue()


def aarch64_wheels(needed: list[str], system: str) -> Path:
    """Return a folder of wheels, which is fetched once and then kept in the user's cache."""
    key = hashlib.sha256(" ".join([distribution("gridpact").version, *needed]).encode()).hexdigest()[:12]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gridpact"
    if (folder := cache / f"{system}-{key}").is_dir():
        return folder

    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        draft = Path(scratch) / "wheels"
        _download(needed, system, draft)
        if not folder.exists():
            draft.replace(folder)
    return folder


def wheels_for(needed: list[str], platform: str, given: Path | None) -> list[Path]:
    """For a running node, which has told its Python and its processor."""
    python, _, machine = platform.partition(" ")
    system = next((name for name, (own, _) in SYSTEMS.items() if own == python), None)
    if not (given or (system and machine == "aarch64")):
        raise InputError(f"a node with Python {python} on {machine} needs other packages; give them with --wheels")
    return sorted(closure(needed, given or aarch64_wheels(needed, str(system)), python, machine))


def closure(needed: list[str], folder: Path, python: str, machine: str = "aarch64") -> set[Path]:
    """The wheels in a folder that these requirements take, with all that those need in turn."""
    # Where it has a package for several kinds of machine, the one that fits comes last, and stays.
    abi = "cp" + python.replace(".", "")
    paths = sorted(folder.glob("*.whl"), key=lambda path: (machine in path.name, abi in path.name))
    wheels = {canonicalize_name(path.name.partition("-")[0]): path for path in paths}
    device = {"python_version": python, "python_full_version": f"{python}.0", "sys_platform": "linux"}
    device |= {"platform_system": "Linux", "os_name": "posix", "platform_machine": machine}
    waiting, found = [*map(Requirement, needed)], set[tuple[Path, str]]()
    while waiting:
        wanted = waiting.pop()
        path = wheels.get(canonicalize_name(wanted.name))
        if not (path and wanted.specifier.contains(path.name.split("-")[1], prereleases=True)):
            raise InputError(f"--wheels: {folder} lacks {wanted.name}{wanted.specifier}; add its wheel")
        for extra in {"", *wanted.extras} - {own for each, own in found if each == path}:
            found.add((path, extra))
            waiting += [
                each for each in _requires(path) if not each.marker or each.marker.evaluate(device | {"extra": extra})
            ]
    return {path for path, _ in found}


def _requires(wheel: Path) -> list[Requirement]:
    try:
        with zipfile.ZipFile(wheel) as archive:
            name = next(each for each in archive.namelist() if each.partition("/")[2] == "METADATA")
            return [*map(Requirement, BytesParser().parsebytes(archive.read(name)).get_all("Requires-Dist", []))]
    except (zipfile.BadZipFile, StopIteration, ValueError):
        raise InputError(f"{wheel}: is not a whole wheel; fetch it again") from None


def runs_on(wheel: str, system: str) -> bool:
    abi, platform = wheel.removesuffix(".whl").rpartition("-")[::2]
    python = "cp" + SYSTEMS[system][0].replace(".", "")
    return abi.endswith(("-none", "-abi3", f"-{python}")) and (platform == "any" or "aarch64" in platform)


def _download(arguments: Iterable[str], system: str, folder: Path) -> None:
    python, glibc = SYSTEMS[system]
    platforms = ["manylinux2014_aarch64", *(f"manylinux_2_{minor}_aarch64" for minor in range(17, glibc + 1))]
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check", f"--dest={folder}"]
    command += ["--only-binary=:all:", f"--python-version={python}", *(f"--platform={each}" for each in platforms)]

    result = subprocess.run([*command, *arguments], capture_output=True, text=True, check=False)
    if result.returncode:
        cause = result.stderr.strip().rpartition("\n")[2]
        raise InputError(f"the wheels for {system} cannot be fetched ({cause}); go online, or give --wheels")
