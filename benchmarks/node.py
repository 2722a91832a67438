"""What a DER's and a load's node cost their device: memory over a month, and bytes written in a day.

usage: python benchmarks/node.py [month|page|drivers|day]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import takewhile
from pathlib import Path
from urllib.request import urlopen

import psutil
import tomli_w

from deploy.bundles.provisioning import provision_fleet
from gridpact.ledger.store import open_store
from gridpact.site import Site
from testbed.network import SimulatedNetwork
from testbed.processes import free_port, python_module

from district import district

NOON = 1_800_014_400


def street(**changes):
    data = district(4) | changes
    data["customers"][0] |= {"pv_kw": 3.0, "inverter_kva": 8, "battery": {"capacity_kwh": 8, "power_kw": 4}}
    data["customers"][1] = {"id": "home-1", "bus": "b1", "tariff": "a", "load_kw": 1.5}
    return data


def month(folder: Path) -> None:
    """The street plans and shares, and only its first home has a battery."""
    terms = {"alpha": 0, "sharing": True, "seller_share": "scarcity"}
    (folder / "site.toml").write_text(tomli_w.dumps(street(market=terms, control={"controller": "plan"})))
    options = ["--slots", 720, "--tick-minutes", 15, "--out", folder / "run"]
    testbed = psutil.Popen(
        python_module("gridpact_cli", "testbed", folder / "site.toml", *options), stdout=subprocess.PIPE
    )
    megabytes, slots = {"der_node": [], "load_node": []}, 0
    for line in testbed.stdout:
        slots += b"losses" in line
        if b"losses" in line and slots in (24, 10 * 24, 20 * 24, 30 * 24 - 6):
            for program, samples in megabytes.items():
                nodes = [child for child in testbed.children() if program in child.cmdline()]
                samples.append(max(node.memory_info().rss for node in nodes) / 1e6)
    assert testbed.wait() == 0

    print("| Resident memory, MB | Day 1 | Day 10 | Day 20 | Day 30 |\n|---|--:|--:|--:|--:|")
    for program, samples in megabytes.items():
        print(f"| `{program.replace('_', '-')}` | {' | '.join(f'{each:.1f}' for each in samples)} |")


def page(folder: Path) -> None:
    """A week of a home that plans for a battery, a car and a heat pump, with its page open throughout."""
    data = street(market={"alpha": 0, "sharing": True, "seller_share": "scarcity"}, control={"controller": "plan"})
    car = {"kind": "car", "power_kw": 11, "needs": [{"kwh": 20, "by": "07:00"}], "arrives": "18:00"}
    data["customers"][0]["flexible"] = [car, {"kind": "heat-pump", "power_kw": 3, "use_kw": 1}]
    (folder / "site.toml").write_text(tomli_w.dumps(data))
    options = ["--slots", 168, "--tick-minutes", 60, "--watch", "--out", folder / "run"]
    command = python_module("gridpact_cli", "testbed", folder / "site.toml", *options)
    testbed = psutil.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | {"BROWSER": "true"})

    url = next(line for line in testbed.stdout if line.startswith("The page of")).split()[-1]
    node, most_bytes = next(child for child in testbed.children() if "/home-0/" in child.cmdline()[-1]), 0
    for line in takewhile(lambda line: not line.startswith("Ctrl-C"), testbed.stdout):
        if "losses" in line:
            for month in json.load(urlopen(f"{url}/api/v1/home"))["months"]:
                urlopen(f"{url}/api/v1/statements/{month['month']}.csv").read()
            most_bytes = max(most_bytes, node.memory_info().rss)
    testbed.terminate()
    testbed.wait()
    print(f"\nA DER that plans and serves its page: at most {most_bytes / 1e6:.1f} MB")


def drivers(folder: Path) -> None:
    """The node runs with its drivers loaded and trying, though no device and no broker answers."""
    nowhere = f"127.0.0.1:{free_port()}"
    data = street(network={"broker": nowhere})
    p1, modbus = {"driver": "p1", "address": f"{folder}/tty"}, {"driver": "sunspec", "address": f"tcp://{nowhere}"}
    print()
    for label, devices in {"SunSpec meter": modbus, "P1 meter": p1}.items():
        data["customers"][0] |= {"meter": devices, "inverter": modbus}
        (folder / "site.toml").write_text(tomli_w.dumps(data))
        provision_fleet(folder / "site.toml", folder / "fleet")
        command = python_module("der_node", "--config", folder / "fleet/nodes/home-0/node.toml")
        node = psutil.Popen(command, stderr=subprocess.DEVNULL)
        time.sleep(6)
        print(f"A DER with a {label} and a SunSpec inverter: {node.memory_info().rss / 1e6:.1f} MB")
        node.terminate()
        node.wait()


def day(folder: Path) -> None:
    site = Site.model_validate(street())

    def powers(name: str, time: float) -> list[float]:
        customer = site.customer[name]
        return [1000 * customer.load_kw * (1 + time % 97 / 200), 0, 1000 * (customer.pv_kw or 0)]

    # The machines run on simulated time with ticks of a second. A day is six times the four hours measured.
    network, hours = SimulatedNetwork(site, powers, NOON - 600), 4
    names = {"home-0": "DER", "home-1": "Load"}
    written = dict.fromkeys(names, 0)

    def stored(name, store, handle):
        def counted(*event):
            effects = handle(*event)
            if effects.state or effects.entries:
                before = psutil.Process().io_counters().write_chars
                store.apply(effects)
                written[name] += psutil.Process().io_counters().write_chars - before
            return effects

        return counted

    with (
        open_store(folder / "der.sqlite", network.hosts["home-0"].identity) as der,
        open_store(folder / "load.sqlite", network.hosts["home-1"].identity) as load,
    ):
        for name, store in zip(names, (der, load), strict=True):
            machine = network.hosts[name].machine
            machine.handle = stored(name, store, machine.handle)
        network.run(NOON - 601 + hours * 3600)

    for name, label in names.items():
        print(f"{label}: {written[name] * 24 / hours / 1e6:.1f} MB a day written to its store")


if __name__ == "__main__":
    for part in month, page, drivers, day:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
