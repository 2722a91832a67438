"""`make boot`: flashed nodes under real systemd, each in a container of Debian. It needs root and systemd-nspawn.

Run as a script, this fetches the systems and the wheels. The tests then run in a network namespace of their own, which
the containers share. They are x86, so the Pi's firmware, its initramfs and its wheels have no part in this.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from deploy.bundles import software
from deploy.bundles.provisioning import provision_fleet
from gridpact.protocol.records import Settled

from helpers import street, unless_silent, wait_for, write_site
from releases.installations import COMMITS, TODAY, install
from support.cards import IMAGED, boot_folder, local_wheels, sh
from support.installed import InstalledSite
from support.releases import later_wheel

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gridpact-boot"
PACKAGES = "systemd,systemd-sysv,dbus,python3-venv,procps,iproute2,mosquitto"
# As Raspberry Pi OS sets cloud-init up.
CLOUD = """\
datasource_list: [NoCloud, None]
datasource: {NoCloud: {seedfrom: 'file:///boot/firmware/'}}
network: {config: disabled}
"""
ONCE = (
    "systemd.run=/boot/firmware/firstrun.sh",
    "systemd.run_success_action=poweroff",
    "systemd.unit=kernel-command-line.target",
)
HOMES = "sun", "near"


def prepare():
    with tempfile.TemporaryDirectory() as scratch:
        install(COMMITS[0]).gridpact("provision", write_site(Path(scratch), street()), "--out", "old", folder=scratch)
        old = Path(scratch, "old/nodes/near/requirements.txt").read_text().split()
    # That one is only for P1 meters, and needs a package that has no wheel.
    old = [each for each in old if not each.startswith("dsmr")]
    needed = {name: software.requirements(name) for name in ("pcc_node", "der_node", "broker")} | {"released": old}
    platforms = [f"--platform=manylinux{each}_x86_64" for each in ("2014", *(f"_2_{n}" for n in range(17, 37)))]

    for system, (python, _) in software.SYSTEMS.items():
        if not (CACHE / system).exists():
            shutil.rmtree(draft := CACHE / f"{system}.new", ignore_errors=True)
            CACHE.mkdir(parents=True, exist_ok=True)
            sh("debootstrap", "--variant=minbase", f"--include={PACKAGES}", system, draft)
            if system == "trixie":  # debootstrap cannot resolve what it needs
                sh(
                    "chroot",
                    draft,
                    "sh",
                    "-c",
                    "apt-get update && apt-get -y --no-install-recommends install cloud-init",
                )
            draft.rename(CACHE / system)
        for name, requirements in needed.items():
            folder, listed = CACHE / f"{system}-{name}", CACHE / f"{system}-{name}.txt"
            if listed.exists() and listed.read_text().split("\n") == requirements:
                continue
            shutil.rmtree(folder, ignore_errors=True)
            options = "--only-binary=:all:", f"--python-version={python}", *platforms, f"--dest={folder}"
            sh(sys.executable, "-m", "pip", "download", "--quiet", *options, *requirements)
            listed.write_text("\n".join(requirements))


class Pi:
    def __init__(self, site, name, system):
        self.name, self.system, self._folder = name, system, site.folder
        self.root, self.card = site.folder / "roots" / name, boot_folder(site.folder / "cards" / name, IMAGED[system])
        self.root.parent.mkdir(exist_ok=True)
        sh("cp", "-a", "--reflink=auto", CACHE / system, self.root)
        sh("systemctl", f"--root={self.root}", "mask", "mosquitto.service")
        if system == "trixie":
            (self.root / "etc/cloud/cloud.cfg.d/99-pi.cfg").write_text(CLOUD)
            (self.card / "user-data").write_text("#cloud-config\nhostname: roof\n")

    def flash(self, installation, fleet, wheels):
        """`flash` takes no wheels for this processor, so they go in the place of stand-ins afterwards."""
        stand_ins = local_wheels(self._folder / "stand-ins")
        installation.gridpact("flash", fleet, self.name, self.card, "--wheels", stand_ins, folder=self._folder)
        for bundle in self.card.glob("gridpact/*/wheels"):
            shutil.rmtree(bundle)
            shutil.copytree(CACHE / f"{self.system}-{wheels if bundle.parent.name == 'node' else 'broker'}", bundle)

    def switch_on(self, stack):
        self._start(*ONCE if (self.card / "firstrun.sh").exists() else ())
        stack.callback(self.switch_off)

    def finish_first_boot(self):
        if self.system == "bookworm":
            assert self._nspawn.wait(600) == 0
            self._start()
        wait_for(lambda: (log := self.card / "gridpact.log").exists() and "Done." in log.read_text(), 600)

    def switch_off(self, how=signal.SIGTERM):
        if self._nspawn.poll() is None:
            os.kill(self._systemd if how == signal.SIGKILL else self._nspawn.pid, how)
            self._nspawn.wait(120)

    def lose_power(self):
        self.switch_off(signal.SIGKILL)
        self._start()

    def run(self, *command):
        return sh(
            "nsenter", "--target", self._systemd, "--all", *command, env={"PATH": "/usr/local/bin:/usr/sbin:/usr/bin"}
        ).strip()

    def pid(self, unit):
        return int(self.run("systemctl", "show", "--property=MainPID", "--value", unit))

    @property
    def _systemd(self):
        nspawn = psutil.Process(self._nspawn.pid)
        return wait_for(lambda: next((each.pid for each in nspawn.children() if each.name() == "systemd"), None))

    def _start(self, *arguments):
        for script in self.card.glob("firstrun.sh"):
            script.chmod(0o755)  # as on FAT
        options = "--quiet", "--boot", "--register=no", "--keep-unit", "--resolv-conf=off", "--timezone=off"
        options += (
            "--link-journal=no",
            "--console=passive",
            f"--machine={self.name}",
            f"--bind={self.card}:/boot/firmware",
        )
        with (self._folder / "logs" / f"{self.name}.log").open("ab") as log:
            command = ["systemd-nspawn", *options, f"--directory={self.root}", "--", *arguments]
            self._nspawn = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )


class BootedSite(InstalledSite):
    @property
    def ledger(self):
        return self.folder / "roots/pcc/var/lib/gridpact/pcc/ledger.sqlite"

    def provision(self, *options):
        """The fleet begins as one of the first release."""
        if not self.fleet.exists():
            self.data["customers"] = self.data["customers"][:2]
            install(COMMITS[0]).gridpact(
                "provision", write_site(self.folder, self.data), "--out", self.fleet, folder=self.folder
            )
            shutil.copytree(self.fleet, self.folder / "released")
        super().provision(*options)

    def wait_for_settlement(self):
        slot = self.wait_for_trade(*HOMES, seconds=180)
        later = lambda: (bill for each in self.entries(Settled) if each.slot >= slot for bill in each.bills)  # noqa: E731
        return wait_for(
            lambda: next((each for each in later() if any(it.delivered_wh for it in each.deliveries)), None)
        )


@pytest.mark.parametrize("system", software.SYSTEMS)
def test_flashed_nodes_trade_recover_and_are_upgraded(system, tmp_path, monkeypatch):
    with ExitStack() as stack:
        site = BootedSite(tmp_path, stack)
        pcc, sun, near = pis = [Pi(site, name, system) for name in ("pcc", *HOMES)]
        pcc.flash(TODAY, site.fleet, "pcc_node")
        sun.flash(TODAY, site.fleet, "der_node")
        near.flash(install(COMMITS[0]), tmp_path / "released", "released")
        for pi in pis:
            pi.switch_on(stack)
        for pi in pis:
            pi.finish_first_boot()
        site.wait_for_settlement()

        # The home of the first release gets its one last install, and keeps its store.
        assert "need one last install: near" in site.rollout()
        store = (near.root / "var/lib/gridpact/near/store.sqlite").stat().st_ino
        shutil.copytree(site.fleet / "nodes/near", near.root / "root/bundle")
        shutil.copytree(CACHE / f"{system}-der_node", near.root / "root/bundle/wheels")
        near.run("sh", "/root/bundle/install.sh")
        wait_for(lambda: site.status("near"))
        assert (near.root / "var/lib/gridpact/near/store.sqlite").stat().st_ino == store

        units = [(pcc, "gridpact-broker"), *((pi, f"gridpact@{pi.name}") for pi in pis)]
        for how in "-KILL", "-STOP":
            before = [pi.pid(unit) for pi, unit in units]
            for (pi, _), pid in zip(units, before, strict=True):
                pi.run("kill", how, pid)
            wait_for(
                lambda before=before: all(
                    it[0].pid(it[1]) not in (0, old) for it, old in zip(units, before, strict=True)
                ),
                240,
            )
            site.wait_for_settlement()

        site.data["tariffs"]["flat"]["retail_price"] = 0.4
        site.provision("--renew", "sun")
        assert "pcc: done" in site.rollout() and site.wait_for_settlement().prices.retail_micro == 400_000

        for version, broken, said in ("9.0.0", "load_node", "near: has undone"), ("9.0.1", None, "pcc: done"):
            monkeypatch.setattr(software, "own_wheel", lambda wheel=later_wheel(version, broken): wheel)  # noqa: B008
            provision_fleet(tmp_path / "site.toml", site.fleet)
            assert said in site.rollout(expect=int(bool(broken)))
            site.wait_for_settlement()
        assert {site.status(name)["version"] for name in ("pcc", "pcc.keeper", *HOMES)} == {"9.0.1"}

        near.lose_power()
        site.wait_for_settlement()
        assert "undoing the change" in near.run("journalctl", "--unit", "gridpact@near", "--no-pager")
        assert "updates/settings" in unless_silent(lambda: near.run("gridpact", "doctor", "--wait", 1))
    assert TODAY.json("replay", site.ledger, folder=tmp_path)["mismatches"] == 0


if __name__ == "__main__":
    prepare()
