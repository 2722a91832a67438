"""How fast a ledger grows, and whether its age slows anything down.  python benchmarks/ledger.py [FEEDER WEEK]"""

import sqlite3
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from gridpact.ledger.reader import open_ledger
from gridpact.ledger.store import open_store
from gridpact.ledger.summary import Summary
from gridpact.protocol.machine import Effects, Now, Tick
from gridpact.site import PCC
from gridpact.units import DAY_S
from pcc_node.dashboard.views import Views
from pcc_node.machine import Pcc
from testbed.network import SimulatedNetwork
from testbed.scenario import load_scenario

from usage import gridpact

DAYS = 2
MONTH_DAYS = 30


def signed_days(folder, feeder, week):
    """A street with the recommended settings, whose nodes sign everything."""
    gridpact("import", "simbench", f"1-LV-{feeder}--2-sw", "--week", week, "--out", folder / "street")
    scenario = load_scenario(folder / "street/site.toml", slots=24 * DAYS + 1, tick_minutes=30)
    site = scenario.site.replace(market=scenario.site.market.replace(method="central"))
    powers_w, column = dict(scenario.ticks()), {name: place for place, name in enumerate(site.customer)}

    network = SimulatedNetwork(site, lambda name, now: powers_w[now][:, column[name]].tolist(), min(powers_w))
    network.run(scenario.start + DAYS * DAY_S + 60)
    return network


def write(path, network, days):
    """The days again and again. Before the last month they are mere copies of rows, since nothing reads those."""
    host = network.hosts[PCC]
    first, *entries = host.entries
    with open_store(path, host.identity) as store:
        store.apply(Effects([first]))
        for back in reversed(range(0, min(days, MONTH_DAYS), DAYS)):
            store.apply(Effects([each.model_copy(update={"slot": each.slot - back * DAY_S}) for each in entries]))
        store.apply(Effects(state=host.state))

    with closing(sqlite3.connect(path)) as database, database:
        count = database.execute("SELECT count(*) FROM entries").fetchone()[0]
        for month in range(1, days // MONTH_DAYS):
            copy = "SELECT number - ?, slot - ?, kind, body, hash, signature FROM entries WHERE number > 1"
            database.execute(f"INSERT INTO entries {copy}", (month * count, month * MONTH_DAYS * DAY_S))
    return path


def seconds(network, path):
    host, since = network.hosts[PCC], network.now - MONTH_DAYS * DAY_S

    def start():
        with open_store(path, host.identity) as store:
            pcc = Pcc(host.identity, network.setup, store.state(), controller=network.controller)
            pcc.context.archive = store.archive
            pcc.handle(Tick(), Now(network.now, network.now, is_real=True))

    def statement():
        with open_ledger(path) as ledger:
            Summary.of(ledger, int(since))

    def timed(work):
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return [
        statistics.median(timed(work) for _ in range(3)) for work in (start, statement, lambda: Views(path).window())
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        network = signed_days(folder, *(sys.argv[1:] or ["rural2", "2016-07-04"]))
        month, customers = write(folder / "month", network, MONTH_DAYS), len(network.houses)
        year_mb = month.stat().st_size / 1e6 * 365 / MONTH_DAYS * 100 / customers
        print(f"{customers} customers. For 100, a year takes {year_mb:.0f} MB.\n", flush=True)

        print("| Seconds | MB | Start-up | A month's statements | Dashboard |\n|---|--:|--:|--:|--:|")
        for label, path in ("A month", month), ("Ten years", write(folder / "years", network, 3660)):
            figures = " | ".join(f"{each:.2f}" for each in seconds(network, path))
            print(f"| {label} | {path.stat().st_size / 1e6:,.0f} | {figures} |", flush=True)
