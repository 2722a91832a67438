"""`gridpact flash`: putting a node's bundle, its wheels and a first-boot hook on a boot partition."""

import re
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from deploy.bundles import software
from deploy.bundles.fleet import broker_bundle, node_bundle
from deploy.bundles.provisioning import read_manifest, script
from deploy.cards import install_hooks
from deploy.cards.partitions import Mounted, Partition, image_copy
from gridpact.errors import InputError
from gridpact.files import decode, read_text
from gridpact.site import PCC

_FOLDER = "gridpact"
_CLUSTER = 32_768  # bytes; the most that FAT wastes on a file
_SPARE = 2**20  # bytes, for the hooks and the folder entries
_SETTINGS = "cmdline.txt", "firstrun.sh", "user-data", "meta-data", "issue.txt"
_BOOKWORM_RELEASED = "2023-10-10"
_TRIXIE_RELEASED = "2025-10-01"


@dataclass(frozen=True)
class Order:
    fleet: Path
    node: str
    system: str | None = None
    wheels: Path | None = None
    dry_run: bool = False


@dataclass(frozen=True)
class Flashed:
    target: Path
    system: str
    changed: list[str]  # beside the folder gridpact
    has_broker: bool
    needed_bytes: int
    free_bytes: int


def flash(order: Order, target: Path, out: Path | None = None) -> Flashed:
    if order.node not in read_manifest(order.fleet).nodes:
        raise InputError(f'{order.fleet}: has no node "{order.node}", or it is revoked; see fleet.toml there')
    if order.wheels and not any(order.wheels.glob("*.whl")):
        raise InputError(f"--wheels: {order.wheels} holds no wheels; check the path")
    if out and (target.is_dir() or out.exists()):
        raise InputError(f"--out: {out} exists already" if out.exists() else "--out: it is for an image; leave it out")

    try:
        if target.is_dir():
            return _write(order, Mounted(target), target)
        if not target.is_file():
            raise InputError("is neither a mounted boot partition nor an image file; check the path")
        stem = target.name.removesuffix(".xz").removesuffix(".img")
        return _write_image(order, target, out or target.with_name(f"{stem}-{order.node}.img"))
    except InputError as error:
        raise InputError(f"{target}: {error}") from None
    except OSError as error:
        raise InputError(
            f"{error.filename or target}: {error.strerror}; check its permissions and free space"
        ) from None


def _write_image(order: Order, image: Path, out: Path) -> Flashed:
    if out.exists():
        raise InputError(f"its copy {out} exists already; remove that, or name another with --out")
    with tempfile.TemporaryDirectory(prefix=".gridpact-", dir=None if order.dry_run else out.parent) as scratch:
        with image_copy(image, draft := Path(scratch) / "image", whole=not order.dry_run) as partition:
            flashed = _write(order, partition, out)
        if not order.dry_run:
            draft.replace(out)
    return flashed


def _write(order: Order, partition: Partition, target: Path) -> Flashed:
    names = partition.names()
    if not {"cmdline.txt", "config.txt"} <= names:
        raise InputError("is not a Raspberry Pi boot partition: cmdline.txt or config.txt is missing; give bootfs")
    if names & {"kernel.img", "kernel7.img", "kernel7l.img"}:
        raise InputError("holds the 32-bit Raspberry Pi OS, for which there are no wheels; use the 64-bit one")

    found = {name: decode(partition.read(name)) for name in _SETTINGS if name in names}
    if "vmlinuz" in names or "" < _built(found) < _BOOKWORM_RELEASED:
        raise InputError("holds another system than Raspberry Pi OS Bookworm or Trixie; write one of those to it")
    system = order.system or _system(found)
    # The first release of Trixie had no cloud-init yet.
    is_early = "user-data" not in found and ("firstrun.sh" in found or _built(found) == _TRIXIE_RELEASED)
    has_cloud_init = system == "trixie" and not is_early
    wanted = install_hooks.with_cloud_init(found) if has_cloud_init else install_hooks.with_firstrun(found)
    changed = {name: text for name, text in wanted.items() if text != found.get(name)}

    with tempfile.TemporaryDirectory() as scratch:
        stage = Path(scratch)
        _gather(order, system, stage / _FOLDER)
        needed = sum(path.stat().st_size + _CLUSTER for path in stage.rglob("*")) + _SPARE
        free = partition.free_bytes() + (partition.used_bytes(_FOLDER) if _FOLDER in names else 0)
        if needed > free:
            raise InputError(f"has {free / 1e6:.0f} MB free, and {order.node} needs {needed / 1e6:.0f} MB; make room")

        if not order.dry_run:
            if _FOLDER in names:
                partition.remove(_FOLDER)
            partition.put(stage / _FOLDER)
            # What starts the installation goes last, so that half a copy is never installed.
            for name, text in {"firstboot.sh": script("firstboot.sh"), **changed}.items():
                (stage / name).write_text(text)
                partition.put(stage / name, "" if name in changed else _FOLDER)
        return Flashed(target, system, list(changed), (stage / _FOLDER / "broker").exists(), needed, free)


def _system(found: dict[str, str]) -> str:
    if "user-data" in found:
        return "trixie"
    if _built(found) >= _TRIXIE_RELEASED:
        raise InputError("may hold Bookworm or Trixie; say which with --os")
    return "bookworm"


def _built(found: dict[str, str]) -> str:
    date = re.search(r"\d{4}-\d\d-\d\d", found.get("issue.txt", ""))
    return date[0] if date else ""


def _gather(order: Order, system: str, folder: Path) -> None:
    bundle, broker = node_bundle(order.fleet, order.node), broker_bundle(order.fleet, order.node)
    needed = read_text(bundle / "requirements.txt").splitlines()
    wheels = order.wheels or software.aarch64_wheels(needed, system)

    shutil.copytree(bundle, folder / "node", ignore=shutil.ignore_patterns("data", "wheels"))
    (folder / "node" / "wheels").mkdir()
    for wheel in wheels.glob("*.whl"):
        if not software.runs_on(wheel.name, system):
            raise InputError(f"{wheel} is not for 64-bit {system.title()}; take it out of --wheels")
        shutil.copyfile(wheel, folder / "node" / "wheels" / wheel.name)
    python = software.SYSTEMS[system][0]
    taken = software.closure(needed, wheels, python)

    if (broker / "install.sh").exists() and not (order.node == PCC and read_manifest(order.fleet).broker_apart):
        shutil.copytree(broker, folder / "broker", ignore=shutil.ignore_patterns("data", "wheels"))
        only_the_nodes = taken - software.closure(software.requirements("broker"), wheels, python)
        shutil.copytree(
            wheels,
            folder / "broker/wheels",
            ignore=lambda _, names: [it for it in names if wheels / it in only_the_nodes or not it.endswith(".whl")],
        )
