"""Phases from voltages, on streets whose branches have most of their homes on one phase."""

from types import SimpleNamespace

import numpy as np
import pytest

from gridpact.grid.phases.flow import phase_flows
from gridpact.grid.phases.inference import Record, infer_phases
from gridpact.ledger.phase_check import find_phases
from gridpact.protocol.records import TickTrace
from gridpact.site import Site
from gridpact.units import DAY_S
from testbed.grid_measurements import PhasedFeeder

from helpers import NOON
from support.phases import row

BRANCHES, HOMES, READINGS = 4, 12, 96


def star(phases):
    """Like branches off one busbar."""
    cable = {"length_m": 30, "resistance_ohm_per_km": 0.21, "rating_a": 270}
    lines = [
        {"id": f"l{n}", "from": f"b{n if n % HOMES else 0}", "to": f"b{n + 1}"} | cable for n in range(len(phases))
    ]
    return Site.model_validate(row(*({"phase": "abc"[each]} for each in phases), lines=lines))


def record_of(feeder, phases, chance):
    """Small loads by chance, and now and then a charger."""
    grid, nodes, shares, shape = feeder.grid, feeder.nodes, np.eye(3)[phases], (len(phases), READINGS)
    power_va = -(chance.uniform(0, 300, shape) + 7400 * (chance.random(shape) < 0.03)).astype(complex)
    flows = phase_flows(grid, np.array([grid.by_node(nodes, each[:, None] * shares) for each in power_va.T]))
    voltage_v = grid.phase_v * np.array([flow.voltage_pu[nodes, phases] for flow in flows]).T
    return Record(nodes, shares, power_va, voltage_v.round(1), np.full((*shape, 3), np.nan))


@pytest.mark.parametrize("seed", range(12))
def test_every_phase_is_found_where_branches_are_lopsided(seed):
    chance = np.random.default_rng(seed)
    phases = np.concatenate([chance.choice(3, HOMES, p=chance.permutation([0.8, 0.1, 0.1])) for _ in range(BRANCHES)])
    feeder = PhasedFeeder(star(phases))
    chances = infer_phases(feeder.grid, record_of(feeder, phases, chance), np.arange(len(phases)))
    assert chances.argmax(axis=1).tolist() == phases.tolist()


def traces_of(phases, chance, slot=NOON):
    record = record_of(PhasedFeeder(star(phases)), phases, chance)
    return [
        TickTrace(
            slot=slot,
            time=slot,
            power={f"h{n}": (round(va.real), 0) for n, va in enumerate(power_va)},
            voltages_v={f"h{n}": [volts] for n, volts in enumerate(voltage_v)},
            broken_limits=[],
        )
        for power_va, voltage_v in zip(record.power_va.T, record.voltage_v.T, strict=True)
    ]


def found(phases, traces):
    findings = find_phases(SimpleNamespace(traces=lambda *_: traces), star(phases), 0, 0)
    return {int(each.customer[1:]): "abc".index(each.found) for each in findings}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("frozen", [READINGS, READINGS // 3])
def test_a_meter_that_hangs_puts_no_home_on_a_wrong_phase(seed, frozen):
    chance = np.random.default_rng(seed)
    traces = traces_of(phases := chance.choice(3, 2 * HOMES), chance)
    for trace in traces[:frozen]:
        trace.voltages_v["h5"] = [230]
    assert found(phases, traces) == {n: phase for n, phase in enumerate(phases) if n != 5 or frozen < READINGS}


def test_a_home_that_was_moved_over_a_week_ago_is_found_on_its_new_phase():
    chance = np.random.default_rng(0)
    before = chance.choice(3, 2 * HOMES)
    after = (before + (np.arange(len(before)) == 3)) % 3
    traces = [*traces_of(before, chance) * 3, *traces_of(after, chance, slot=NOON + 7 * DAY_S)]
    assert found(after, traces) == dict(enumerate(after))
