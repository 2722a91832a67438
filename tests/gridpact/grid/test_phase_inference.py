"""Phases from voltages, on streets whose branches have most of their homes on one phase."""

import numpy as np
import pytest

from gridpact.grid.phases.flow import phase_flows
from gridpact.grid.phases.inference import Record, infer_phases
from gridpact.site import Site
from testbed.feeders import PhasedFeeder

from support.phases import row

BRANCHES, HOMES, READINGS = 4, 12, 96


def star():
    """Like branches off one busbar."""
    cable = {"length_m": 30, "resistance_ohm_per_km": 0.21, "rating_a": 270}
    lines = [
        {"id": f"l{n}", "from": f"b{n if n % HOMES else 0}", "to": f"b{n + 1}"} | cable for n in range(BRANCHES * HOMES)
    ]
    return PhasedFeeder(Site.model_validate(row(*({"phase": "a"} for _ in lines), lines=lines)))


def record_of(feeder, phases, chance):
    """Small loads by chance, and now and then a charger."""
    grid, nodes, shares, shape = feeder.grid, feeder.nodes, np.eye(3)[phases], (len(phases), READINGS)
    power_va = -(chance.uniform(0, 300, shape) + 7400 * (chance.random(shape) < 0.03)).astype(complex)
    flows = phase_flows(grid, np.array([grid.by_node(nodes, each[:, None] * shares) for each in power_va.T]))
    voltage_v = grid.phase_v * np.array([flow.voltage_pu[nodes, phases] for flow in flows]).T
    return Record(nodes, shares, power_va, voltage_v.round(1), np.full((*shape, 3), np.nan))


@pytest.mark.parametrize("seed", range(12))
def test_every_phase_is_found_where_branches_are_lopsided(seed):
    feeder, chance = star(), np.random.default_rng(seed)
    phases = np.concatenate([chance.choice(3, HOMES, p=chance.permutation([0.8, 0.1, 0.1])) for _ in range(BRANCHES)])
    chances = infer_phases(feeder.grid, record_of(feeder, phases, chance), np.arange(len(phases)))
    assert chances.argmax(axis=1).tolist() == phases.tolist()
