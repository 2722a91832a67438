"""`gridpact phases`: holds the site file's phases against the voltages in a ledger's traces."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from gridpact.arrays import Floats
from gridpact.errors import InputError
from gridpact.grid.phases.inference import Record, infer_phases
from gridpact.grid.phases.model import PhaseGrid
from gridpact.ledger.reader import Ledger
from gridpact.protocol.records import TickTrace
from gridpact.site import Site
from gridpact.units import DAY_S
from gridpact.wiring import NAMES, shares_of

# The site file is doubted from this confidence on.
SURE = 0.95
# Fewer cannot be sorted into three groups, or show too few changes.
_LEAST_HOMES, _LEAST_READINGS = 6, 48
# A week, and its minutes. Older readings may be from before a home was moved to another phase.
_MOST_AGE_S, _MOST_READINGS = 7 * DAY_S, 10_080
# A voltage that stays the same for this many readings is from a meter that hangs, or shows nothing.
_FROZEN_READINGS = 12


@dataclass(frozen=True)
class Finding:
    customer: str
    stated: str | None
    found: str
    confidence: float

    @property
    def seems_wrong(self) -> bool:
        return self.stated not in (None, self.found) and self.confidence >= SURE


def find_phases(ledger: Ledger, site: Site, start: int, end: int) -> list[Finding]:
    """For each home whose meter gives one voltage."""
    newest, names = deque(ledger.traces(TickTrace, start, end), _MOST_READINGS), [*site.customer]
    traces = [each for each in newest if newest[-1].time - each.time < _MOST_AGE_S]
    power_va, voltage_v = (np.full((len(names), len(traces)), np.nan, dtype=kind) for kind in (complex, float))
    by_phase_w = np.full((*voltage_v.shape, 3), np.nan)
    for reading, trace in enumerate(traces):
        for home, name in enumerate(names):
            if name in trace.power:
                power_va[home, reading] = complex(*trace.power[name])
            by_phase_w[home, reading] = trace.by_phase_w.get(name, np.nan)
            if len(own_v := trace.voltages_v.get(name, [])) == 1:
                voltage_v[home, reading] = own_v[0]

    voltage_v = np.array([*map(_unfrozen, voltage_v)])
    asked = np.flatnonzero(np.isfinite(np.diff(voltage_v)).sum(axis=1) >= _LEAST_READINGS)
    if len(asked) < _LEAST_HOMES:
        raise InputError(
            f"{ledger.path}: {len(asked)} homes on one phase have {_LEAST_READINGS} changing voltages in its traces, "
            f"and it takes {_LEAST_HOMES}; use meters that give their voltage, and let the site run for a day"
        )
    buses = np.array([*site.bus.values()])
    grid, shares = PhaseGrid.of(site.tree, buses), np.array([shares_of(each.phase) for each in site.customers])
    chances = infer_phases(grid, Record(grid.node[buses], shares, power_va, voltage_v, by_phase_w), asked)

    def finding(home: int, own: list[float]) -> Finding:
        stated = site.customers[home].phase
        return Finding(names[home], "abc" if isinstance(stated, dict) else stated, NAMES[np.argmax(own)], max(own))

    return [*map(finding, asked.tolist(), chances.tolist())]


def _unfrozen(voltage_v: Floats) -> Floats:
    """NaN in place of each long run of one value."""
    run = np.cumsum(np.diff(voltage_v, prepend=np.nan) != 0)
    return np.where(np.bincount(run)[run] < _FROZEN_READINGS, voltage_v, np.nan)
