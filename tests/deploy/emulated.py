"""`make emulate`: the wheels on flashed cards trade under qemu. It fetches an arm64 Python, so it stands apart."""

import asyncio
import getpass
import sys

import pytest

from deploy.bundles.software import SYSTEMS
from testbed.brokers import start_broker
from testbed.processes import Children

from helpers import write_site
from support.cards import IMAGED, build_image, contents, delivered_wh, real_street, sh, unpack
from support.wall_clock import until


def arm64_root(folder, system, python):
    mirror = sh("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").split()[0]
    for part in "lists/partial", "archives/partial":
        (folder / part).mkdir(parents=True)
    (folder / "sources.list").write_text(f"deb {mirror} {system} main\n")
    (folder / "status").touch()
    settings = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "APT::Sandbox::User": getpass.getuser(),
        "Dir::State": folder,
        "Dir::State::status": folder / "status",
        "Dir::Cache": folder,
        "Dir::Etc::sourcelist": folder / "sources.list",
        "Dir::Etc::sourceparts": "-",
    }
    apt = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in settings.items())]
    sh(*apt, "update")
    sh(*apt, "install", "-y", "--download-only", "--no-install-recommends", f"python{python}", "libstdc++6")
    for package in folder.glob("archives/*.deb"):
        sh("dpkg-deb", "--extract", package, folder / "root")
    if not (folder / "root/lib").exists():
        (folder / "root/lib").symlink_to("usr/lib")
    return folder / "root"


def install(card, packages, python):
    """An arm64 process cannot start another here, so this machine's pip unpacks what the card carries."""
    wheels = list((card / "gridpact/node").rglob("*.whl"))
    tags = {tag for wheel in wheels for tag in wheel.stem.rpartition("-")[2].split(".") if tag.endswith("aarch64")}
    flags = ["-q", "--no-index", "--no-deps", "--no-compile", "--ignore-requires-python"]
    flags += [f"--python-version={python}", f"--target={packages}"]
    sh(sys.executable, "-m", "pip", "install", *flags, *(f"--platform={tag}" for tag in tags), *wheels)


@pytest.mark.parametrize("system", SYSTEMS)
async def test_the_flashed_wheels_trade_on_aarch64(run, tmp_path_factory, system):
    folder, python = tmp_path_factory.mktemp("arm"), SYSTEMS[system][0]
    root = arm64_root(folder / "debian", system, python)

    async with real_street(folder, 12) as (data, inverter):
        run("provision", write_site(folder, data), "--out", fleet := folder / "fleet")
        with Children(folder / "logs") as children:
            start_broker(children, "mosquitto", fleet / "broker", 0)
            for name, program in {"pcc": "pcc_node", "sun": "der_node", "near": "load_node"}.items():
                run("flash", fleet, name, build_image(folder / f"{name}.img", IMAGED[system], megabytes=200))
                install(unpack(folder / f"{name}-{name}.img", folder / name), packages := folder / name / "lib", python)
                arm = ["qemu-aarch64-static", "-L", root, root / f"usr/bin/python{python}", "-S", "-E"]
                assert sh(*arm, "-c", "import os; print(os.uname().machine)") == "aarch64\n"
                assert "--config" in sh(*arm, "-m", "gridpact_cli", "doctor", "--help", cwd=packages)
                command = [*arm, "-m", program, "--config", fleet / "nodes" / name / "node.toml"]
                children.start(name, list(map(str, command)), packages)

            def has_ended():
                return any(child.has_died for child in children.all.values())

            await until(lambda: has_ended() or delivered_wh(fleet / "nodes/pcc/data/ledger.sqlite"), 900)
            assert not has_ended(), contents(folder / "logs")
            await asyncio.to_thread(children.__exit__)
        assert inverter.writes
