"""Each bundle's number, which rises whenever provisioning changes it, and what it held at each."""

import hashlib
import json
import time
from pathlib import Path

from deploy.bundles.fleet import write_toml
from gridpact.files import read_bytes, read_toml, write_file
from gridpact.node.updates.installation import Stamp
from gridpact.node.updates.settings import STAMP, Values, read_settings, values_of


def read_stamp(bundle: Path) -> Stamp:
    return read_toml(bundle / STAMP, Stamp) if (bundle / STAMP).exists() else Stamp()


def wheel_of(bundle: Path) -> Path:
    return next(bundle.glob("gridpact-*.whl"))


def values_at(fleet: Path, name: str, number: int) -> Values | None:
    path = fleet / "history" / name / f"{number}.json"
    return json.loads(path.read_text()) if path.exists() else None


def stamp(fleet: Path, name: str, bundle: Path, *, afresh: bool = False) -> Stamp:
    requirements = hashlib.sha256(read_bytes(bundle / "requirements.txt")).hexdigest()
    software = hashlib.sha256(read_bytes(wheel_of(bundle)) + requirements.encode()).hexdigest()
    units = {path.name: path.read_bytes() for path in bundle.glob("*.service")}
    values = values_of({**read_settings(bundle), **units}) | {
        "software": f"{wheel_of(bundle).name.split('-')[1]} #{software[:12]}"
    }

    old = read_stamp(bundle)
    if values == values_at(fleet, name, old.number) and not afresh:
        return old
    # Starting from the time keeps it rising after the fleet has come back from a backup.
    new = Stamp(number=max(old.number + 1, int(time.time())), software=software, requirements=requirements)
    write_file(fleet / "history" / name / f"{new.number}.json", json.dumps(values))
    write_toml(bundle / STAMP, new)
    return new
