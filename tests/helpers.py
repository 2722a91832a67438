"""Small sites, random cases, and running the command line."""

import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import pytest
import tomli_w
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from broker.mosquitto import find_mosquitto
from gridpact import Buyer, Case, Pair, Seller
from gridpact.ledger.store import open_store
from gridpact.protocol.machine import Effects
from gridpact.protocol.records import Settled
from gridpact.protocol.signing import Identity
from gridpact.protocol.wire import peek
from gridpact.site import ADMIN, PCC, Site
from pcc_node.setup import Setup
from testbed.house import House
from testbed.network import SimulatedNetwork

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
RURAL = ROOT / "testbed" / "examples" / "rural1" / "site.toml"
PAPER = ROOT / "testbed" / "examples" / "paper" / "site.toml"
NOON = 1_800_014_400  # 2027-01-15 12:00 UTC
HOUR = 3600
DAY = 86_400
ADMIN_IDENTITY = Identity("street", ADMIN, Ed25519PrivateKey.from_private_bytes(bytes(32)))

needs_mosquitto = pytest.mark.skipif(not find_mosquitto(), reason="needs the system package mosquitto")


def needs(*programs):
    missing = [name for name in programs if not shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)} from a system package")


def command(*arguments):
    return [sys.executable, "-m", "gridpact_cli", *map(str, arguments)]


def gridpact(*arguments, expect=0, **options):
    result = subprocess.run(command(*arguments), capture_output=True, text=True, timeout=400, **options)
    assert result.returncode == expect, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result


def gridpact_json(*arguments, **options):
    return json.loads(gridpact(*arguments, "--json", **options).stdout)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return result


def unless_silent(examine):
    """A busy machine can miss a market of seconds, as `doctor` then rightly says. Only that is waited out."""
    deadline = time.monotonic() + 30
    while True:
        try:
            return examine()
        except AssertionError as error:
            if "the PCC leaves it out: silent" not in str(error) or time.monotonic() > deadline:
                raise


def street(**changes):
    """The data of a site:  sun -- near -- busbar -- far"""
    data = {
        "id": "street",
        "tariffs": {"flat": {"retail_price": 0.30, "feed_in_price": 0.08}},
        "grid": {
            "busbar": "b0",
            "lines": [
                {"id": "l1", "from": "b0", "to": "b1", "length_m": 100},
                {"id": "l2", "from": "b1", "to": "b2", "length_m": 50},
                {"id": "l3", "from": "b0", "to": "b3", "length_m": 80},
            ],
        },
        "customers": [
            {"id": "sun", "bus": "b2", "inverter_kva": 12, "pv_kw": 6, "load_kw": 1},
            {"id": "near", "bus": "b1", "load_kw": 2, "load_kvar": 0.5},
            {"id": "far", "bus": "b3", "load_kw": 4},
        ],
    }
    return data | changes


PLANNING = {
    "market": {"alpha": 0, "sharing": True, "seller_share": "scarcity"},
    "control": {"controller": "plan"},
}


def with_battery(**battery):
    """The street's customers, with a battery at the far end."""
    sun, near, far = street()["customers"]
    return [sun, near, far | {"battery": {"capacity_kwh": 20, "power_kw": 8} | battery}]


def write_site(folder, data):
    (folder / "site.toml").write_text(tomli_w.dumps(data))
    return folder / "site.toml"


def network(start=NOON - 600, powers=None, **changes):
    """The street's state machines, just before the market for noon opens."""
    site = Site.model_validate(street(**{"timing": {"tick_seconds": 60}} | changes))

    def constant(name, _):
        customer = net.houses[name].customer
        return [1000 * (power or 0) for power in (customer.load_kw, customer.load_kvar, customer.pv_kw)]

    net = SimulatedNetwork(site, powers or constant, start)
    return net


def traded(hours, **changes):
    """The street after that many hours from noon have been cleared, delivered and settled."""
    net = network(timing={"tick_seconds": 600}, **changes)
    net.hosts[PCC].machine._trade_until = NOON + hours * HOUR
    net.run(NOON + hours * HOUR + 30)
    return net


def entries(net, kind, node=PCC):
    return [entry for entry in net.hosts[node].entries if isinstance(entry, kind)]


def save(net, path, node=PCC, stored=None):
    """Write a node's entries, or others in their place, to a real file under its key."""
    host = net.hosts[node]
    with open_store(path, host.identity, keep_traces_days=400) as store:
        store.apply(Effects(host.entries if stored is None else stored, traces=host.traces))
    return path


def body(packet):
    return peek(packet.payload).body


def random_case(seed, rule="split", size=8):
    """Tariffs, sizes and targets of every awkward kind that the rule allows."""
    chance = random.Random(seed)
    is_split = rule == "split"

    def energy():
        return chance.choice([0, 0.001, 400 if is_split else 20, *(round(chance.uniform(0, 6), 3) for _ in range(7))])

    sellers = [
        Seller(
            id=f"s{number}",
            surplus_kwh=energy(),
            feed_in_price=chance.choice([0.06, 0.0823457, 0.12, 0.45] + [0, -0.05] * is_split),
            price_cap=chance.choice([None, None, 0.15]),
            region=chance.randrange(3),
        )
        for number in range(chance.randint(0, size))
    ]
    buyers = [
        Buyer(
            id=f"b{number}",
            demand_kwh=energy(),
            retail_price=chance.choice([0.26, 0.3111111, 0.4, 0.07] + [-0.02] * is_split),
            region=chance.randrange(3),
        )
        for number in range(chance.randint(0, 2 * size))
    ]
    pairs = [
        Pair(
            seller=seller.id,
            buyer=buyer.id,
            target_kwh=round(chance.choice([0, 1, chance.random()]) * buyer.demand_kwh, 3),
        )
        for buyer in buyers
        for seller in chance.sample(sellers, min(len(sellers), 3))
    ]
    return Case(
        rule=rule,
        alpha=chance.choice([0, 0.2, 1 / 3, 0.9]),
        seller_share=chance.choice([0, 0.3, 0.5, 1]),
        efficiency_weight=chance.choice([0.5, 10, 100]),
        price_floor=chance.choice([0, 0.1]),
        grid_fee=chance.choice([0, 0.03]),
        sellers=sellers,
        buyers=buyers,
        pairs=pairs,
    )


def energies_wh(contracts):
    return {(contract.seller, contract.buyer): contract.energy_wh for contract in contracts}


def largest_gap_wh(first, second):
    first, second = energies_wh(first), energies_wh(second)
    return max((abs(first.get(pair, 0) - second.get(pair, 0)) for pair in first | second), default=0)


def bills(net, name):
    return [bill for entry in entries(net, Settled) for bill in entry.bills if bill.customer == name]


def paper_terms(folder):
    """The demo's feeder with the paper's market alone: a discount, fixed shares, and no plan."""
    data = tomllib.loads(RURAL.read_text()) | {"market": {"alpha": 0.2}, "control": {}}
    shutil.copy(RURAL.parent / "profiles.csv", folder)
    return write_site(folder, data)


def years(**changes):
    """The street, with few ticks and no rounds, for stories that take days."""
    return network(**{"timing": {"tick_seconds": 600}, "market": {"method": "central"}} | changes)


def restart(net, *names):
    for name in names:
        net.crash(name)
        net.boot(name)


def install(net, *names, **changes):
    """A new site file on these nodes, which keep their data."""
    net.site = Site.model_validate(net.site.model_dump() | changes)
    for name in net.site.customer.keys() - net.hosts.keys():
        net.add(name, House(net.site.customer[name]))
    if PCC in names:
        keys = {name: net.hosts[name].identity.key for name in net.site.customer}
        net.setup = Setup(net.site, keys, net.setup.price_files)
    restart(net, *names)


def billed_wh(net, name):
    return sum(bill.metered.import_wh + bill.metered.export_wh for bill in bills(net, name) if bill.metered)


def stuck(net):
    return {each.kind: each.text for each in net.hosts[PCC].machine.stuck}


def replayed(run, net, folder, *, expect=0):
    """Save the ledger with its state, replay it against every home's store, and return it."""
    folder = Path(tempfile.mkdtemp(dir=folder))
    stores = [part for name in net.houses for part in ("--store", save(net, folder / name, name))]
    with open_store(ledger := save(net, folder / "pcc.sqlite"), net.hosts[PCC].identity) as store:
        store.apply(Effects(state=net.hosts[PCC].state))
    assert run("replay", ledger, *stores, "--json", expect=expect).json["details"] == []
    return ledger
