"""Raspberry Pi images as Imager leaves them, their first boot on a scratch root, and a street to run on them."""

import asyncio
import os
import site
import struct
import subprocess
import sys
from contextlib import asynccontextmanager
from importlib.metadata import version
from pathlib import Path

import yaml
from packaging.requirements import Requirement

from deploy.bundles.software import pack_wheel, requirements
from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import Settled
from gridpact.runtime import cancel_all
from testbed.processes import free_port

from helpers import street
from support.hardware import ModbusDevice, Terminal, solar_inverter, sunspec

OFFSET = 2**20
CMDLINE = "console=tty1 root=PARTUUID=1234-02 rootwait"
HOOK = " systemd.run=/boot/firstrun.sh systemd.run_success_action=reboot systemd.unit=kernel-command-line.target"
FIRSTRUN = """#!/bin/bash
set +e
echo "Café Wi-Fi" > "$GRIDPACT_ROOT/wifi"
rm -f /boot/firstrun.sh
sed -i 's| systemd.run.*||g' /boot/cmdline.txt
exit 0
"""
USER_DATA = """#cloud-config
# from Imager
hostname: roof
users:
  - name: pi
    passwd: "$5$salt$hash"
runcmd:
  - [systemctl, enable, --now, ssh]

timezone: Europe/Berlin
"""
STOCK = {"cmdline.txt": CMDLINE + "\n", "config.txt": "arm_64bit=1\n", "kernel8.img": "kernel"}
IMAGED = {
    "bookworm": STOCK | {"cmdline.txt": CMDLINE + HOOK, "firstrun.sh": FIRSTRUN},
    "trixie": STOCK | {"user-data": USER_DATA, "meta-data": "instance-id: a\n", "network-config": "version: 2\n"},
}


def sh(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def boot_folder(folder, files):
    folder.mkdir(parents=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def build_image(path, files, megabytes=16):
    sectors = megabytes * 2048
    with path.open("wb") as image:
        image.write(bytes(446) + struct.pack("<4xB3xII48x", 0x0C, OFFSET // 512, sectors) + b"\x55\xaa")
        image.seek(OFFSET + 512 * sectors + 3_000_000)
        image.write(b"the root file system" + bytes(2_000_000))
    sh("mformat", "-i", f"{path}@@{OFFSET}", "-T", sectors, "-h", 64, "-s", 32, "::")
    sh("mcopy", "-i", f"{path}@@{OFFSET}", *boot_folder(path.with_suffix(".files"), files).iterdir(), "::")
    return path


def unpack(image, root):
    (boot := root / "boot" / "firmware").mkdir(parents=True)
    sh("mcopy", "-s", "-i", f"{image}@@{OFFSET}", "::*", boot)
    return boot


def local_wheels(folder):
    """In place of wheels for another processor, empty ones, and one that lends this environment's packages."""
    described = {"METADATA": b"Metadata-Version: 2.1\nName: lent\nVersion: 1\n"}
    name, wheel = pack_wheel("lent", "1", {"lent.pth": "\n".join(site.getsitepackages()).encode()}, described)
    folder.mkdir(exist_ok=True)
    (folder / name).write_bytes(wheel)
    for wanted in {Requirement(each).name for program in ("pcc_node", "der_node") for each in requirements(program)}:
        own, number = wanted.replace("-", "_"), version(wanted)
        name, wheel = pack_wheel(
            own, number, {}, {"METADATA": f"Metadata-Version: 2.1\nName: {own}\nVersion: {number}\n".encode()}
        )
        (folder / name).write_bytes(wheel)
    return folder


def scratch_environment(root):
    return os.environ | {"GRIDPACT_ROOT": str(root), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def first_boot(root):
    """Run what the Pi would. The last lines of firstrun.sh name paths outside the scratch root, so they are cut."""
    boot, environment = root / "boot" / "firmware", scratch_environment(root)
    if (boot / "user-data").exists():
        shell, script = yaml.safe_load((boot / "user-data").read_text())["runcmd"][-1]
        subprocess.run([shell, f"{root}{script}"], env=environment)
    else:
        subprocess.run(["bash", "-c", (boot / "firstrun.sh").read_text().partition("rm -f /boot")[0]], env=environment)
    return (boot / "gridpact.log").read_text()


def unit_command(root, name):
    lines = (root / "etc/systemd/system" / name).read_text().splitlines()
    command = next(line for line in lines if line.startswith("ExecStart=")).removeprefix("ExecStart=").split()
    return [f"{root}{word}" if word.startswith(("/opt", "/etc")) else word for word in command]


@asynccontextmanager
async def real_street(folder, slot_s, **sun):
    """Yields a site whose two homes have P1 meters, and the SunSpec inverter of one."""
    ports = {name: Terminal(folder / f"{name}.tty") for name in ("sun", "near")}
    meters = [asyncio.create_task(ports[name].run_p1(watts)) for name, watts in (("sun", -18_000), ("near", 14_400))]
    async with ModbusDevice(sunspec(*solar_inverter(19_000, 30_000))) as device:
        inverter = {"driver": "sunspec", "address": device.address, "control": True, "poll_seconds": 0.2}
        customers = [
            {"id": "sun", "bus": "b2", "inverter_kva": 30, "inverter": inverter, **sun},
            {"id": "near", "bus": "b1"},
        ]
        timing = {"slot_minutes": slot_s / 60, "tick_seconds": 0.5, "lead_seconds": slot_s - 0.5, "answer_seconds": 2}
        data = street(
            customers=[
                each | {"meter": {"driver": "p1", "address": str(ports[each["id"]].path)}} for each in customers
            ],
            timing=timing,
            network={"broker": f"127.0.0.1:{free_port()}", "listen": "127.0.0.1", "dashboard_port": free_port()},
        )
        try:
            yield data, device
        finally:
            await cancel_all(meters)
            for port in ports.values():
                port.unplug()


def delivered_wh(ledger_path):
    if not ledger_path.with_name("ledger.sqlite-wal").exists() or not ledger_path.stat().st_size:
        return 0
    try:
        with open_ledger(ledger_path) as ledger:
            bills = [bill for entry in ledger.entries(Settled) for bill in entry.bills if bill.customer == "near"]
    except ValueError:  # it is still being made
        return 0
    return sum(delivery.delivered_wh for bill in bills for delivery in bill.deliveries)
