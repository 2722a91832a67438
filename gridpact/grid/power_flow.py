"""Balanced three-phase AC power flow, by power-grid-model."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array
from power_grid_model.errors import PowerGridError

from gridpact.arrays import Floats
from gridpact.errors import SolverError
from gridpact.grid.tree import Grid


@dataclass(frozen=True)
class Flow:
    voltage_pu: Floats  # for each bus
    power_w: Floats  # for each branch, at its upper end, positive away from the transformer
    current_a: Floats
    loss_w: float

    @property
    def exchange_w(self) -> float:
        """What the site draws from the utility."""
        return float(self.power_w[0])


def power_flow(grid: Grid, bus_w: Floats, bus_var: Floats) -> Flow:
    """Solve for the given injections at each bus."""
    injections = _components(ComponentType.sym_gen, 2 * len(grid) + 2, len(grid), node=np.arange(len(grid)), status=1)
    injections["type"] = LoadGenType.const_power
    injections["p_specified"], injections["q_specified"] = bus_w, bus_var

    try:
        result = PowerGridModel({**_network(grid), ComponentType.sym_gen: injections}).calculate_power_flow(
            output_component_types=[ComponentType.node, ComponentType.line]
        )
    except PowerGridError:
        raise SolverError("the power flow has no solution: the grid cannot carry this much power") from None

    lines = result[ComponentType.line]
    loss_w = 3 * float(grid.resistance_ohm @ lines["i_from"] ** 2)
    return Flow(result[ComponentType.node]["u_pu"][:-1], lines["p_from"], lines["i_from"], loss_w)


def broken_limits(grid: Grid, flow: Flow) -> list[str]:
    """Name each voltage and current that is beyond its limit by more than a meter could tell."""
    voltage, loading = flow.voltage_pu, flow.current_a / grid.rating_a
    outside = (voltage < grid.feeder.min_pu - 1e-4) | (voltage > grid.feeder.max_pu + 1e-4)
    return [f'bus "{grid.buses[bus]}" at {voltage[bus]:.3f} pu' for bus in np.flatnonzero(outside)] + [
        f'"{grid.branches[branch]}" at {loading[branch]:.0%}' for branch in np.flatnonzero(loading > 1.002)
    ]


@lru_cache(maxsize=4)
def _network(grid: Grid) -> dict[ComponentType, Any]:
    """The utility is a stiff source on one more node, behind the transformer's impedance."""
    size = len(grid)
    lines = _components(
        ComponentType.line,
        size + 1,
        size,
        from_node=np.where(grid.parent < 0, size, grid.parent),
        to_node=np.arange(size),
        from_status=1,
        to_status=1,
        r1=grid.resistance_ohm,
        x1=grid.reactance_ohm,
        c1=0,
        tan1=0,
    )
    source = _components(ComponentType.source, 2 * size + 1, 1, node=size, status=1, sk=1e20)
    source["u_ref"] = grid.feeder.source_pu
    nodes = _components(ComponentType.node, 0, size + 1, u_rated=grid.feeder.voltage_v)
    return {ComponentType.node: nodes, ComponentType.line: lines, ComponentType.source: source}


def _components(kind: ComponentType, first_id: int, count: int, **fields: object) -> Any:
    array = initialize_array(DatasetType.input, kind, count)
    array["id"] = first_id + np.arange(count)
    for name, value in fields.items():
        array[name] = value
    return array
