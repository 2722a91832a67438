"""The feeder as a one-line diagram: where each bus is drawn, and what flows there."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridpact.errors import SolverError
from gridpact.grid.power_flow import power_flow
from gridpact.grid.tree import Grid
from gridpact.site import Site

# W and var out of each customer.
Powers = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Flows:
    """Lists follow the buses. A bus's power and loading are those of the branch that feeds it."""

    voltage_pu: list[float]
    power_kw: list[float]
    loading: list[float]
    loss_w: float
    export_kw: dict[str, float]


def flows(site: Site, powers: Powers) -> Flows | None:
    if not (known := {name: power for name, power in powers.items() if name in site.bus}):
        return None
    grid, bus = site.tree, np.array([site.bus[name] for name in known])
    watts, var = np.array(list(known.values()), dtype=float).T
    try:
        flow = power_flow(grid, grid.by_bus(bus, watts), grid.by_bus(bus, var))
    except SolverError:
        return None
    return Flows(
        flow.voltage_pu.round(4).tolist(),
        (flow.power_w / 1000).round(2).tolist(),
        (flow.current_a / grid.rating_a).round(3).tolist(),
        flow.loss_w,
        dict(zip(known, (watts / 1000).round(2).tolist(), strict=True)),
    )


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
