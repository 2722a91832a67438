"""How a whole cycle grows from 1,000 to 10,000 customers, what crosses a bridge, and 1,000 bridged customers.

usage: python benchmarks/scale.py [cycles|crossing|bridged]
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import tomli_w

from gridpact.ledger.store import open_store
from gridpact.mqtt.packet import Packet
from gridpact.protocol.records import Committed
from gridpact.runtime import collect_garbage_rarely
from gridpact.site import PCC, Site
from testbed.network import SimulatedNetwork

from district import district
from usage import gridpact

NOON = 1_800_014_400


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def before_noon(data: dict) -> SimulatedNetwork:
    site = Site.model_validate(data | {"timing": {"tick_seconds": 600}})

    def powers(name: str, _: float) -> list[float]:
        return [1000 * site.customer[name].load_kw, 0, 1000 * (site.customer[name].pv_kw or 0)]

    return SimulatedNetwork(site, powers, NOON - 600)


def cycle(customers: int, method: str) -> tuple[int, int, float, float, float]:
    """Every node's state machine in one process, with signed messages, and the PCC's ledger on disk."""
    collect_garbage_rarely()
    before_mb = peak_mb()
    network, pcc_s = before_noon(district(customers, method)), 0.0
    pcc = network.hosts[PCC]
    with tempfile.TemporaryDirectory() as folder, open_store(Path(folder, "ledger.sqlite"), pcc.identity) as store:
        handle = pcc.machine.handle

        def stored(*event):
            nonlocal pcc_s
            started = time.process_time()
            store.apply(effects := handle(*event))
            effects.traces.clear()
            pcc_s += time.process_time() - started
            return effects

        pcc.machine.handle, started = stored, time.process_time()
        network.run(NOON - 1)
        seconds = time.process_time() - started

    (commit,) = [entry for entry in pcc.entries if isinstance(entry, Committed)]
    assert commit.method == method and commit.contracts and not commit.left_out
    return commit.rounds, pcc.machine.context.sent.total(), seconds, pcc_s, peak_mb() - before_mb


def cycles() -> None:
    print("| Method | Customers | Rounds | Messages from the PCC | CPU seconds | Of those, the PCC's | Memory, MB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    row = "| `{}` | {:,} | {} | {:,} | {:.1f} | {:.1f} | {:.0f} |"
    for method in "admm", "regional", "central":
        for customers in 1000, 10_000:
            with ProcessPoolExecutor(1) as pool:
                print(row.format(method, customers, *pool.submit(cycle, customers, method).result()), flush=True)


def crossing() -> None:
    """One region's traffic with the PCC in an hour of six ticks, from which a tick of a second is scaled."""
    print("\n| A region's hour | Messages out | MB out | Messages in | MB in | The PCC's CPU seconds on readings |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, is_bridged in ("On the PCC's broker", False), ("Behind a bridge", True):
        network = before_noon(district(1000, "regional") | {"network": {"bridged": is_bridged}})
        network.run(NOON + 2999)
        totals = hour_at_the_pcc(network)
        print("| {} | {:,.0f} | {:.1f} | {:,.0f} | {:.1f} | {:.1f} |".format(name, *totals / 10), flush=True)


def hour_at_the_pcc(network: SimulatedNetwork) -> np.ndarray:
    totals, pcc = np.zeros(5), network.hosts[PCC].machine
    handle = pcc.handle

    def route(sender, receiver, packet):
        times = 600 if packet.topic.endswith(("reading", "setpoint")) else 1
        if PCC in (sender, receiver):
            at = 2 * (sender == PCC)
            totals[at : at + 2] += times, times * (len(packet.topic) + len(packet.payload)) / 1e6
        return [(0.01, packet)]

    def timed(event, now):
        started, effects = time.process_time(), handle(event, now)
        if isinstance(event, Packet) and event.topic.endswith("reading"):
            totals[4] += 600 * (time.process_time() - started)
        return effects

    network.route, pcc.handle = route, timed
    network.run(network.now + 3600)
    return totals


def bridged() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (site := Path(folder, "site.toml")).write_text(
            tomli_w.dumps(district(1000, "regional") | {"network": {"bridged": True}})
        )
        options = ["--slots", "1", "--tick-minutes", "30", "--out", f"{folder}/run"]
        started = time.perf_counter()
        report = gridpact("testbed", site, *options)
        seconds = time.perf_counter() - started
    cleared = f"{report['slots_cleared']} of {report['slots']} slots cleared and {report['traded_kwh']:.0f} kWh traded"
    print(f"\n1,000 customers on 11 brokers: {cleared}, in {seconds:.0f} s from provisioning to the report.")


if __name__ == "__main__":
    for part in cycles, crossing, bridged:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
