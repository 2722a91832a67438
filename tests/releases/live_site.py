"""A site from a release's bundles, on real time and real Mosquitto. Each node may run either installation."""

import csv
import json
import signal
import subprocess
import threading
import time
import tomllib
import urllib.request
from contextlib import ExitStack, contextmanager

import paho.mqtt.client as paho

from broker.mosquitto import find_mosquitto
from testbed.brokers import start_broker
from testbed.processes import Children, free_ports, is_listening

from helpers import street, wait_for, write_site

TIMING = {"slot_minutes": 4 / 60, "tick_seconds": 0.25, "lead_seconds": 3.5, "answer_seconds": 1}
# What each home's meter shows, with import positive. These are large, so that a slot of seconds holds many Wh.
METERS_W = {"sun": -45_000, "near": 18_000, "far": 36_000}
HOMES = list(METERS_W)


class LiveSite:
    def __init__(self, release, folder, method, stack, has_registers, others, market):
        self.folder, self._fleet = folder, folder / "fleet"
        self._running, self.setpoints = {}, []
        with free_ports(3) as (port, home_port, dashboard_port):
            network = {"broker": f"127.0.0.1:{port}", "listen": "127.0.0.1", "dashboard_port": dashboard_port}
        self.url = f"http://127.0.0.1:{dashboard_port}"
        self.data = data = street(market={"method": method, **market}, timing=TIMING, network=network)
        for customer in data["customers"]:
            customer |= devices_of(customer["id"], home_port, has_registers)
        data["customers"] += others
        self.provision(release)
        self.programs = tomllib.loads((self._fleet / "fleet.toml").read_text())["nodes"]

        (folder / "home.conf").write_text(f"listener {home_port} 127.0.0.1\nallow_anonymous true\n")
        brokers = stack.enter_context(Children(folder / "logs"))
        brokers.start("homes", [find_mosquitto(), "-c", str(folder / "home.conf")])
        start_broker(brokers, "mosquitto", self._fleet / "broker", port)
        wait_for(lambda: is_listening(port) and is_listening(home_port))
        stack.enter_context(playing_devices(home_port, self.setpoints))
        stack.callback(lambda: self.stop(list(self._running)))

    def provision(self, installation):
        installation.gridpact("provision", write_site(self.folder, self.data), "--out", self._fleet, folder=self.folder)

    def start(self, installation, names):
        """Start these nodes, in the place of whatever ran them before and on the same data."""
        self.stop(names)
        for name in names:
            program = installation.programs / self.programs[name].replace("_", "-")
            command = [program, "--config", self._fleet / "nodes" / name / "node.toml"]
            with (self.folder / "logs" / f"{name}.log").open("ab") as log:
                self._running[name] = subprocess.Popen(command, env=installation.environment, stdout=log, stderr=log)

    def stop(self, names, how=signal.SIGTERM):
        processes = [self._running.pop(name) for name in names if name in self._running]
        for process in processes:
            process.send_signal(how)
        for process in processes:
            process.wait(30)

    def get(self, route):
        with urllib.request.urlopen(self.url + route, timeout=20) as response:
            return response.read().decode()

    def wait_for_trade(self, method, seconds=90):
        """Return a slot that began after this call, was cleared by the method, and settled a trade of every home."""
        since = time.time()
        self.setpoints.clear()

        def traded_slot():
            for name, process in self._running.items():
                assert process.poll() is None, (self.folder / "logs" / f"{name}.log").read_text()
            try:
                rows = json.loads(self.get("/api/v1/slots"))["slots"]
            except OSError:
                return None
            for slot in (row["slot"] for row in rows if row["slot"] > since + TIMING["lead_seconds"]):
                view = json.loads(self.get(f"/api/v1/slots/{slot}"))
                trades = [trade for trade in view["trades"] if trade["delivered_kwh"]]
                if view["method"] == method and {t[side] for t in trades for side in ("seller", "buyer")} == {*HOMES}:
                    return slot
            return None

        slot = wait_for(traded_slot, seconds)
        wait_for(lambda: any(setpoint["active"] for setpoint in self.setpoints), seconds)
        return slot

    def billed_slots(self, installation):
        """For each home, the slots for which its meter is billed."""
        rows = csv.DictReader(installation.gridpact("export", self.ledger, "readings", folder=self.folder).splitlines())
        slots = {name: [] for name in HOMES}
        for row in rows:
            slots[row["customer"]].append(row["slot"])
        return slots

    def replay(self, installation):
        stores = [part for name in HOMES for part in ("--store", self._fleet / "nodes" / name / "data/store.sqlite")]
        return installation.json("replay", self.ledger, *stores, folder=self.folder)

    @property
    def ledger(self):
        return self._fleet / "nodes/pcc/data/ledger.sqlite"


@contextmanager
def live_site(release, folder, method="admm", *, has_registers=False, others=(), **market):
    with ExitStack() as stack:
        yield LiveSite(release, folder, method, stack, has_registers, others, market)


def devices_of(name, port, has_registers):
    devices = {
        "home_broker": {"url": f"mqtt://127.0.0.1:{port}"},
        "meter": {"driver": "mqtt", "power_w": f"{name}/power"},
    }
    if has_registers:
        devices["meter"] |= {"import_wh": f"{name}/import", "export_wh": f"{name}/export"}
    if name == "sun":
        inverter = {"driver": "mqtt", "pv_w": "sun/pv", "control": True, "setpoint_topic": "sun/setpoint"}
        devices |= {"inverter_kva": 60, "inverter": inverter | {"revert_seconds": 3}}
    return devices


@contextmanager
def playing_devices(port, setpoints, meters_w=METERS_W):
    client, done = paho.Client(paho.CallbackAPIVersion.VERSION2), threading.Event()
    client.on_message = lambda _, __, message: setpoints.append(json.loads(message.payload))
    client.connect("127.0.0.1", port)
    client.subscribe("sun/setpoint")
    client.loop_start()

    def publish():
        began = time.time()
        while not done.wait(TIMING["tick_seconds"]):
            client.publish("sun/pv", -METERS_W["sun"])
            for name, watts in meters_w.items():
                client.publish(f"{name}/power", watts)
                for register, sign in ("import", 1), ("export", -1):
                    client.publish(f"{name}/{register}", 5e6 + max(sign * watts, 0) * (time.time() - began) / 3600)

    publisher = threading.Thread(target=publish)
    publisher.start()
    try:
        yield
    finally:
        done.set()
        publisher.join()
        client.disconnect()
        client.loop_stop()
