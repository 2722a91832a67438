"""A site whose nodes each run from a copy of their bundle, as on devices, so that only a rollout can change them."""

import json
import re
import shutil
import signal
import subprocess
import time
import tomllib
import urllib.request
from contextlib import ExitStack, contextmanager, suppress

from broker.mosquitto import find_mosquitto
from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import Committed
from testbed.processes import Children, free_ports, is_listening

from helpers import street, wait_for, write_site
from releases.installations import TODAY
from releases.live_site import HOMES, METERS_W, devices_of, playing_devices

SLOT_S = 6
TIMING = {"slot_minutes": SLOT_S / 60, "tick_seconds": 0.25, "lead_seconds": 3, "answer_seconds": 0.7}
ALL_METERS_W = METERS_W | {"new": -18_000}


class InstalledSite:
    def __init__(self, folder, stack, network=None):
        self.folder, self.fleet, self.running, self.prefixes = folder, folder / "fleet", {}, {}
        with free_ports(3) as (port, self.home_port, dashboard_port):
            network = network or {"broker": f"127.0.0.1:{port}", "listen": "127.0.0.1"}
        self.url = f"http://127.0.0.1:{dashboard_port}"
        self.data = street(
            market={"method": "central"}, timing=TIMING, network=network | {"dashboard_port": dashboard_port}
        )
        for customer in self.data["customers"]:
            customer |= devices_of(customer["id"], self.home_port, has_registers=True)
        self.provision()

        (folder / "home.conf").write_text(f"listener {self.home_port} 127.0.0.1\nallow_anonymous true\n")
        stack.enter_context(Children(folder / "logs")).start(
            "homes", [find_mosquitto(), "-c", str(folder / "home.conf")]
        )
        wait_for(lambda: is_listening(self.home_port))
        stack.enter_context(playing_devices(self.home_port, [], ALL_METERS_W))
        stack.callback(lambda: [self.stop(name) for name in list(self.running)])

    def provision(self, *options):
        TODAY.gridpact(
            "provision", write_site(self.folder, self.data), "--out", self.fleet, *options, folder=self.folder
        )

    def rollout(self, *options, expect=0):
        return TODAY.gridpact(
            "rollout", self.fleet, "--yes", "--wait-minutes", 3, *options, folder=self.folder, expect=expect
        )

    def install(self, *names):
        for name in names:
            shutil.copytree(
                self.fleet / ("broker" if name == "broker" else f"nodes/{name}"), self.device(name), dirs_exist_ok=True
            )
            self.start(name)

    def device(self, name):
        return self.folder / "devices" / name

    def start(self, name):
        program = tomllib.loads((self.fleet / "fleet.toml").read_text())["nodes"].get(name, "broker_node")
        command = [TODAY.programs / program.replace("_", "-"), "--config", self.device(name) / "node.toml"]
        with (self.folder / "logs" / f"{name}.log").open("ab") as log:
            self.running[name] = subprocess.Popen(
                self.prefixes.get(name, []) + command, env=TODAY.environment, stdout=log, stderr=log
            )

    def stop(self, name, how=signal.SIGTERM):
        (process := self.running.pop(name)).send_signal(how)
        process.wait(30)

    def log(self, name):
        return (self.folder / "logs" / f"{name}.log").read_text()

    def get(self, route, url=None, **request):
        with urllib.request.urlopen(urllib.request.Request((url or self.url) + route, **request), timeout=20) as answer:
            return answer.read().decode()

    def page(self, name, **choices):
        url = re.findall(r'"page", "text": "(http[^"]+)', self.log(name))[-1]
        change = {
            "method": "PATCH",
            "data": json.dumps(choices).encode(),
            "headers": {"Content-Type": "application/json"},
        }
        route = "/api/v1/choices" if choices else "/api/v1/home"
        return json.loads(self.get(route, url, **(change if choices else {})))

    def status(self, name):
        with suppress(OSError, KeyError):
            return json.loads(self.get("/api/v1/live"))["nodes"][name]["status"] or {}
        return {}

    @property
    def ledger(self):
        return self.device("pcc") / "data/ledger.sqlite"

    def entries(self, *kinds):
        with open_ledger(self.ledger) as ledger:
            return [*ledger.entries(*kinds)]

    def wait_for_trade(self, *names, seconds=90):
        """Return a slot from now on in which they all have contracts."""
        since = time.time() + TIMING["lead_seconds"]

        def traded():
            assert all(each.poll() is None for each in self.running.values()), [*map(self.log, self.running)]
            commits = self.entries(Committed) if self.status("pcc") else ()
            return next((each.slot for each in commits if each.slot > since and {*names} <= each.by_party.keys()), None)

        return wait_for(traded, seconds)


@contextmanager
def installed_site(folder):
    with ExitStack() as stack:
        site = InstalledSite(folder, stack)
        site.install("broker", "pcc", *HOMES)
        site.wait_for_trade(*HOMES)
        wait_for(lambda: all(map(site.status, ["pcc.keeper", *HOMES])))
        yield site
