import asyncio
import json
import lzma
import shutil
import socket
import subprocess

import pytest

from deploy.bundles.software import pack_wheel
from testbed.processes import Children

from helpers import gridpact_json, needs, street, unless_silent, write_site
from support.cards import (
    IMAGED,
    boot_folder,
    build_image,
    contents,
    delivered_wh,
    first_boot,
    local_wheels,
    real_street,
    scratch_environment,
    sh,
    unit_command,
    unpack,
)
from support.home_broker import home_broker
from support.wall_clock import until

pytestmark = needs("mosquitto", "mcopy", "systemctl", "flock")


def flash_and_boot(run, folder, name, system):
    image = build_image(folder / f"{name}.img", IMAGED[system])
    if system == "trixie":
        (folder / f"{name}.img.xz").write_bytes(lzma.compress(image.read_bytes(), preset=0))
        image = folder / f"{name}.img.xz"
    run("flash", folder / "fleet", name, image, "--wheels", local_wheels(folder / "wheels"))

    boot = unpack(folder / f"{name}-{name}.img", root := folder / name)
    assert "Done." in first_boot(root), (boot / "gridpact.log").read_text()
    assert not any(b"PRIVATE KEY" in data for data in contents(boot).values()) and not (boot / "gridpact").exists()
    assert (root / f"etc/systemd/system/multi-user.target.wants/gridpact@{name}.service").is_symlink()
    return root


@pytest.mark.slow
async def test_flashed_cards_boot_into_nodes_that_trade_on_real_meters(run, tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("pi")
    async with (
        home_broker(folder) as home,
        real_street(folder, 4, home_broker=home.settings, home_assistant={}) as made,
    ):
        data, inverter = made
        run("provision", write_site(folder, data), "--out", folder / "fleet")
        systems = {"pcc": "trixie", "sun": "bookworm", "near": "trixie"}
        roots = {name: flash_and_boot(run, folder, name, system) for name, system in systems.items()}
        assert (roots["sun"] / "wifi").read_text() == "Café Wi-Fi\n"

        with Children(folder / "logs") as children, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.bind(str(folder / "notify"))
            systemd.settimeout(60)
            monkeypatch.setenv("NOTIFY_SOCKET", str(folder / "notify"))
            monkeypatch.setenv("WATCHDOG_USEC", "2000000")
            for name, root in roots.items():
                children.start(name, unit_command(root, f"gridpact@{name}.service"), folder)
            monkeypatch.delenv("NOTIFY_SOCKET")
            children.start("broker", unit_command(roots["pcc"], "gridpact-broker.service"), folder)

            ledger = roots["pcc"] / "var/lib/gridpact/pcc/ledger.sqlite"
            await until(lambda: delivered_wh(ledger) and home.json("gridpact-home/v1/street/sun/state").get("saving"))
            assert {systemd.recv(99) for _ in range(8)} == {b"READY=1", b"WATCHDOG=1"}

            doctor = [roots["sun"] / "usr/local/bin/gridpact", "doctor", "--json", "--config"]
            config = roots["sun"] / "etc/gridpact/sun/node.toml"
            answer = await asyncio.to_thread(unless_silent, lambda: sh(*doctor, config))
            checks = {each["check"]: each for each in json.loads(answer)["checks"]}
            assert {checks[name]["status"] for name in checks.keys() - {"clock"}} == {"ok"}
            assert "exporting 18000 W" in checks["meter"]["text"] and "PV 19000 W" in checks["inverter"]["text"]

            # The inverter's server runs on this loop, which must go on while the node lets go of it.
            await asyncio.to_thread(children.__exit__)

        assert inverter.writes and inverter.at(123, 9, 22) == [0, 0]
        state = home.json("gridpact-home/v1/street/sun/state")
        assert state["sold_kwh"] > 0 and state["saving"] > 0 and 0.08 <= state["price"] < 0.375
        assert home.json("homeassistant/sensor/gridpact_street_sun/sold_kwh/config")["device_class"] == "energy"
        await until(lambda: home.heard["gridpact-home/v1/street/sun/status"] == b"offline")

    report = gridpact_json("report", ledger)
    assert report["traded_kwh"] > 0 and report["worse_off"] == 0 == gridpact_json("replay", ledger)["mismatches"]
    assert not any(b"Traceback" in log for log in contents(folder / "logs").values())


@pytest.mark.slow
def test_first_boot_finishes_after_power_cuts_and_an_upgrade_keeps_the_data(run, tmp_path):
    root, fleet = tmp_path / "root", tmp_path / "fleet"
    boot, wheels = boot_folder(root / "boot/firmware", IMAGED["trixie"]), local_wheels(tmp_path / "wheels")
    run("provision", write_site(tmp_path, street()), "--out", fleet)
    run("flash", fleet, "near", boot, "--wheels", wheels)

    def boot_with_power_cut_at(tool):
        (cutter := tmp_path / f"cut-{tool}").mkdir()
        (cutter / tool).write_text("#!/bin/sh\nkill -KILL 0\n")
        (cutter / tool).chmod(0o755)
        environment = scratch_environment(root)
        environment["PATH"] = f"{cutter}:{environment['PATH']}"
        cut = subprocess.run(["sh", boot / "gridpact/firstboot.sh"], env=environment, start_new_session=True)
        assert cut.returncode == -9 and (boot / "gridpact/node/signing.key").exists()

    for tool in "touch", "install", "shred":
        boot_with_power_cut_at(tool)
        assert (root / "etc/systemd/system/multi-user.target.wants/gridpact-setup.service").is_symlink()
    (boot / "gridpact/node/tls.key").unlink()
    assert "Done." in first_boot(root) and not (boot / "gridpact").exists()

    settings, software = root / "etc/gridpact/near", root / "opt/gridpact/near"
    assert (settings / "tls.key").stat().st_mode & 0o777 == 0o600
    (settings / "data/store.sqlite").write_text("years of bills")
    earlier = (software / "current").resolve()

    run("provision", write_site(tmp_path, street(currency="CHF")), "--out", fleet, "--renew", "near")
    bundle = shutil.copytree(fleet / "nodes/near", tmp_path / "copied bundle")
    shutil.copytree(wheels, bundle / "wheels")
    name, wheel = pack_wheel(
        "more", "1", {"more.py": b""}, {"METADATA": b"Metadata-Version: 2.1\nName: more\nVersion: 1\n"}
    )
    (bundle / "wheels" / name).write_bytes(wheel)
    sh("sh", bundle / "install.sh", env=scratch_environment(root))

    assert (root / "var/lib/gridpact/near/store.sqlite").read_text() == "years of bills"
    assert "CHF" in (settings / "node.toml").read_text() and not earlier.exists()
    assert (settings / "tls.crt").read_bytes() == (bundle / "tls.crt").read_bytes()
    sh(software / "current/bin/python", "-c", "import more, load_node.main", cwd=tmp_path)

    # A bundle that differs only in its settings needs no package index.
    sh("sh", fleet / "nodes/near/install.sh", env=scratch_environment(root) | {"PIP_NO_INDEX": "1"})
    assert list(software.glob("current/lib/*/site-packages/more.py"))

    run("flash", fleet, "far", boot, "--wheels", wheels)
    assert "Done." in first_boot(root) and (root / "var/lib/gridpact/near/store.sqlite").exists()
    assert {path.name for path in root.glob("etc/systemd/**/gridpact@*")} == {"gridpact@far.service"}
    assert not list(root.glob("etc/gridpact/near*"))

    # Of several nodes on a machine, the PCC's command stays.
    for name in "pcc", "sun":
        shutil.copytree(wheels, fleet / "nodes" / name / "wheels")
        sh("sh", fleet / "nodes" / name / "install.sh", env=scratch_environment(root))
    assert "/pcc/" in str((root / "usr/local/bin/gridpact").readlink())
    assert "Storage=persistent" in (root / "etc/systemd/journald.conf.d/90-gridpact.conf").read_text()
