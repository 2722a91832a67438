"""What each home sends and gets with a tick a second, and what sending on a change costs the control.

    python benchmarks/traffic.py [HOURS [SLOT_MINUTES [SEED]]]

Six homes plan on a weak cable, under passing clouds and with appliances that switch by chance.
"""

import math
import random
import sys
from collections import Counter
from functools import cache
from unittest.mock import patch

import numpy as np

from gridpact.grid.power_flow import power_flows
from gridpact.site import PCC, Site
from gridpact.units import DAY_S, HOUR_S
from pcc_node import machine
from testbed.network import SimulatedNetwork

START = 1_800_007_200  # 10:00 in UTC
# For each message: MQTT's header, a TLS record, and TCP over IPv4. The other way goes its acknowledgement.
OVERHEAD_BYTES, ACK_BYTES = 5 + 22 + 52, 52
# Each way: a ping in 20 s with its acknowledgement, and a status in 300 s.
UPKEEP_BYTES_A_DAY = DAY_S // 20 * (2 + 22 + 2 * 52) + DAY_S // 300 * 900


def street(slot_minutes: int) -> Site:
    roof, battery = {"inverter_kva": 15}, {"battery": {"capacity_kwh": 10, "power_kw": 4}}
    homes = [{}, {}, {}, roof, roof | battery, roof | battery]
    cable = {"length_m": 150, "resistance_ohm_per_km": 0.64}
    return Site.model_validate(
        {
            "id": "street",
            "market": {"sharing": True, "seller_share": "scarcity", "alpha": 0},
            "control": {"controller": "plan", "curtail": True},
            "timing": {"slot_minutes": slot_minutes},
            "tariffs": {"flat": {"retail_price": 0.3, "feed_in_price": 0.08}},
            "grid": {
                "busbar": "b0",
                "source_pu": 1.03,
                "lines": [{"id": f"l{n}", "from": f"b{n}", "to": f"b{n + 1}"} | cable for n in range(6)],
            },
            "customers": [{"id": f"home-{n}", "bus": f"b{n + 1}"} | home for n, home in enumerate(homes)],
        }
    )


def run(site: Site, hours: float, seed: int) -> tuple[Counter, str]:
    first, seconds = START - 900, int(hours * HOUR_S)

    @cache
    def steps(name: str, mean_s: float, levels: tuple[float, ...]) -> list[float]:
        chance, values = random.Random(f"{seed} {name}"), []
        while len(values) < seconds + 1000:
            values += [chance.choice(levels)] * math.ceil(chance.expovariate(1 / mean_s))
        return values

    def powers(name: str, time: float) -> list[float]:
        second = int(time - first)
        load_w = (
            steps(name, 60, (150, 200, 300, 450, 800, 2400))[second] + steps(f"{name} hum", 1, (-20, 0, 20))[second]
        )
        sun = np.mean(steps("clouds", 180, (0.25, 0.6, 1, 1))[second : second + 20])
        return [load_w, 0.2 * load_w, 14_000 * sun * site.customer[name].is_der]

    net, sent, ticks = SimulatedNetwork(site, powers, first), Counter(), []

    def route(sender, receiver, packet):
        home, way, back = (receiver, "in", "out") if sender == PCC else (sender, "out", "in")
        if net.now >= START:
            sent.update(
                {(home, way): len(packet.topic) + len(packet.payload) + OVERHEAD_BYTES, (home, back): ACK_BYTES}
            )
        return [(0.02, packet)]

    net.route = route
    for second in range(seconds):
        net.run(START + second + 0.99)
        sensed = [
            it.sense(powers(name, net.now), net.hosts[name].command, 1 / HOUR_S) for name, it in net.houses.items()
        ]
        ticks.append(
            [(0, 0, 0), *((meter.active_w, meter.reactive_var, inverter.shed_w) for meter, inverter in sensed)]
        )

    watts, var, shed_w = np.array(ticks).transpose(2, 0, 1)
    flows = power_flows(site.tree, watts, var)
    highest_pu = np.array([flow.voltage_pu.max() for flow in flows])
    return sent, (
        f"losses {sum(flow.loss_w for flow in flows) / 3.6e6:.3f} kWh, shed {shed_w.sum() / 3.6e6:.2f} kWh, "
        f"exported {watts.sum() / 3.6e6:.2f} kWh, highest {highest_pu.max():.4f} pu, "
        f"{(highest_pu > 1.102).sum()} s above 1.102 and {(highest_pu > 1.105).sum()} above 1.105"
    )


def main(hours: float = 4, slot_minutes: float = 60, seed: float = 0) -> None:
    site = street(int(slot_minutes))
    for label, longest_tick_s in ("On a change", machine.LONGEST_TICK_S), ("In every tick", 0):
        with patch.object(machine, "LONGEST_TICK_S", longest_tick_s):
            sent, control = run(site, hours, int(seed))
        print(f"{label}: {control}")
        for kind, is_der in ("load", False), ("DER", True):
            names = [each.id for each in site.customers if each.is_der == is_der]
            out, back = (
                (max(sent[n, way] for n in names) * 24 / hours + UPKEEP_BYTES_A_DAY) / 1e6 for way in ("out", "in")
            )
            print(f"  a {kind}, at most: {out:.1f} MB a day out, {back:.1f} in", flush=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
