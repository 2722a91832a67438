"""The testbed's own broker."""

import os
from pathlib import Path
from typing import Literal

from broker.mosquitto import find_mosquitto
from gridpact.errors import InputError
from gridpact.files import write_file
from testbed.processes import BROKER, Child, Children, python_module

Kind = Literal["mosquitto", "embedded"]


def choose_broker(wanted: Kind | None) -> Kind:
    if wanted == "mosquitto" and not find_mosquitto():
        raise InputError("--broker: Mosquitto is not installed; install the package mosquitto, or choose embedded")
    return wanted or ("mosquitto" if find_mosquitto() else "embedded")


def start_broker(children: Children, kind: Kind, bundle: Path, port: int, region: str = "") -> Child:
    if kind == "embedded":
        return children.start(BROKER, python_module("broker.embedded", port))

    # Started as root, Mosquitto would become another user, who cannot read its key.
    stay_root = "user root\n" if os.geteuid() == 0 else ""
    write_file(bundle / "testbed.conf", stay_root + (bundle / "mosquitto.conf").read_text())
    name = f"{BROKER}.{region}" if region else BROKER
    return children.start(name, [find_mosquitto() or "mosquitto", "-c", "testbed.conf"], bundle)
