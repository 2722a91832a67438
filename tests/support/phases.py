"""A weak street whose homes sit on single phases."""

import random

import numpy as np

from gridpact.grid.phases.flow import phase_flows
from gridpact.units import iso
from testbed.grid_measurements import PhasedFeeder

from helpers import NOON, PLANNING, street

ROOF = {"pv_kw": 9, "inverter_kva": 9, "load_kw": 0.3}


def row(*homes, length_m=120, **grid):
    """One home after another along a thin cable."""
    cable = {"length_m": length_m, "resistance_ohm_per_km": 0.64, "rating_a": 140}
    lines = [{"id": f"l{n}", "from": f"b{n}", "to": f"b{n + 1}"} | cable for n in range(len(homes))]
    transformer = {"rating_kva": 160, "resistance_ohm": 0.015, "reactance_ohm": 0.04}
    return street(
        market=PLANNING["market"] | {"method": "central"},
        control={"controller": "plan", "curtail": True},
        grid={"busbar": "b0", "transformer": transformer, "lines": lines} | grid,
        customers=[{"id": f"h{n}", "bus": f"b{n + 1}"} | home for n, home in enumerate(homes)],
    )


def write_use(folder):
    """`use.csv`: twelve hours of loads by chance, in the columns `use0` to `use8`."""
    chance, columns = random.Random(1), [f"use{n}" for n in range(9)]
    rows = [[iso(NOON + 300 * tick), *(f"{chance.uniform(0, 2):.2f}" for _ in columns)] for tick in range(144)]
    (folder / "use.csv").write_text("\n".join(map(",".join, [["start", *columns], *rows])))


def flow_of(site, homes_va):
    feeder = PhasedFeeder(site)
    return phase_flows(feeder.grid, feeder.grid.by_node(feeder.nodes, np.array(homes_va, dtype=complex))[None])[0]


def sensed(net):
    """What each house of a simulated network does under its node's last command."""
    hours = net.site.timing.tick_seconds / 3600
    return {n: house.sense(net._powers(n, net.now), net.hosts[n].command, hours) for n, house in net.houses.items()}


def flow_now(net):
    return flow_of(net.site, [net.houses[name].by_phase_va(*read) for name, read in sensed(net).items()])
