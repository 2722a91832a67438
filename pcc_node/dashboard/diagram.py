"""The feeder as a one-line diagram: where each bus is drawn, and what flows there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gridpact.errors import SolverError
from gridpact.grid.phases.flow import phase_flows
from gridpact.grid.phases.homes import Phases
from gridpact.grid.phases.model import PhaseGrid
from gridpact.grid.power_flow import power_flow
from gridpact.grid.radial_grid import Grid
from gridpact.grid.span import Span
from gridpact.site import Site

# W and var out of each customer. Where its devices are on different phases, the W on each follow.
Powers = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class PhaseFlows:
    """Lists follow the buses, and then the phases."""

    voltage_pu: list[list[float]]
    loading: list[list[float]]
    exchange_kw: list[float]
    unbalance: float  # at the bus where it is highest


@dataclass(frozen=True)
class Flows:
    """Lists follow the buses. A bus's power and loading are those of the branch that feeds it."""

    voltage_pu: list[float]
    power_kw: list[float]
    loading: list[float]
    loss_w: float
    export_kw: dict[str, float]
    phases: PhaseFlows | None = None  # the voltages and loadings above are then the worst phase's


def flows(site: Site, powers: Powers) -> Flows | None:
    if not (known := {name: power for name, power in powers.items() if name in site.bus}):
        return None
    bus = np.array([site.bus[name] for name in known])
    watts, var = np.array([power[:2] for power in known.values()], dtype=float).T
    export_kw = dict(zip(known, (watts / 1000).round(2).tolist(), strict=True))
    try:
        if site.has_phases:
            return _by_phase(site, known, export_kw)
        flow = power_flow(grid := site.tree, grid.by_bus(bus, watts), grid.by_bus(bus, var))
    except SolverError:
        return None
    return Flows(
        flow.voltage_pu.round(4).tolist(),
        (flow.power_w / 1000).round(2).tolist(),
        (flow.current_a / grid.rating_a).round(3).tolist(),
        flow.loss_w,
        export_kw,
    )


def powers_of(power: Powers, by_phase_w: Powers) -> Powers:
    return {name: (*own, *by_phase_w.get(name, ())) for name, own in power.items()}


def _by_phase(site: Site, powers: Powers, export_kw: dict[str, float]) -> Flows:
    spans = [Span(watts, watts, watts, natural_var=var) for watts, var, *_ in powers.values()]
    homes_va = Phases.of([site.wiring[name] for name in powers], spans).natural_va
    for own_va, (_, _, *by_phase_w) in zip(homes_va, powers.values(), strict=True):
        own_va.real = by_phase_w or own_va.real
    grid = PhaseGrid.of(site.tree, np.arange(len(site.tree)))
    (flow,) = phase_flows(grid, grid.by_node(np.array([site.bus[name] for name in powers]), homes_va)[None])

    voltage_pu, loading, power_kw = flow.voltage_pu.round(4), flow.loading.round(3), flow.power_va.real / 1000
    low_pu, high_pu = voltage_pu.min(axis=1), voltage_pu.max(axis=1)
    worst_pu = np.where(low_pu - site.grid.min_pu < site.grid.max_pu - high_pu, low_pu, high_pu)
    phases = PhaseFlows(
        voltage_pu.tolist(), loading.tolist(), power_kw[0].round(2).tolist(), float(flow.unbalance.max())
    )
    total_kw = power_kw.sum(axis=1).round(2)
    return Flows(worst_pu.tolist(), total_kw.tolist(), loading.max(axis=1).tolist(), flow.loss_w, export_kw, phases)


def positions(grid: Grid) -> list[tuple[int, int]]:
    """Return each bus's column and lane. The longest branch runs straight on, and the others get lanes below it."""
    parent, height = grid.parent.tolist(), [0] * len(grid)
    children: list[list[int]] = [[] for _ in parent]
    for bus in range(len(grid) - 1, 0, -1):
        height[parent[bus]] = max(height[parent[bus]], height[bus] + 1)
        children[parent[bus]].append(bus)

    placed, lane, waiting = [(0, 0)] * len(grid), 0, [0]
    while waiting:
        bus = waiting.pop()
        placed[bus] = (placed[parent[bus]][0] + 1 if bus else 0), lane
        if not children[bus]:
            lane += 1
        waiting += sorted(children[bus], key=height.__getitem__)
    return placed
