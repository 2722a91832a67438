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

# The least departures from a limit that a meter could tell.
_RESOLUTION_PU = 1e-4
_RESOLUTION_LOADING = 0.002
# A short-circuit power so large that the source's own impedance does not count.
_STIFF_SOURCE_VA = 1e20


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
    return power_flows(grid, bus_w[None], bus_var[None])[0]


def power_flows(grid: Grid, bus_w: Floats, bus_var: Floats) -> list[Flow]:
    """Solve for each row of injections. That is several times quicker than one row at a time."""
    rows: Any = {
        ComponentType.sym_gen: {"p_specified": np.array(bus_w, float), "q_specified": np.array(bus_var, float)}
    }
    wanted: Any = {ComponentType.node: ["u_pu"], ComponentType.line: ["p_from", "i_from"]}
    try:
        result: Any = _model(grid).copy().calculate_power_flow(update_data=rows, output_component_types=wanted)
    except PowerGridError:
        raise SolverError("the power flow has no solution: the grid cannot carry this much power") from None

    voltages_pu, lines = result[ComponentType.node]["u_pu"][:, :-1], result[ComponentType.line]
    return [
        Flow(voltage_pu, power_w, current_a, loss_w=3 * float(grid.resistance_ohm @ current_a**2))
        for voltage_pu, power_w, current_a in zip(voltages_pu, lines["p_from"], lines["i_from"], strict=True)
    ]


def broken_limits(grid: Grid, flow: Flow) -> list[str]:
    """Name each voltage and current that is beyond its limit by more than a meter could tell."""
    voltage, loading = flow.voltage_pu, flow.current_a / grid.rating_a
    outside = (voltage < grid.feeder.min_pu - _RESOLUTION_PU) | (voltage > grid.feeder.max_pu + _RESOLUTION_PU)
    return [f'bus "{grid.buses[bus]}" at {voltage[bus]:.3f} pu' for bus in np.flatnonzero(outside)] + [
        f'"{grid.branches[branch]}" at {loading[branch]:.0%}'
        for branch in np.flatnonzero(loading > 1 + _RESOLUTION_LOADING)
    ]


@lru_cache(maxsize=4)
def _model(grid: Grid) -> PowerGridModel:
    """The utility is a stiff source on one more node, behind the transformer's impedance.

    Several threads use it, so each solves a copy.
    """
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
    source = _components(ComponentType.source, 2 * size + 1, 1, node=size, status=1, sk=_STIFF_SOURCE_VA)
    source["u_ref"] = grid.feeder.source_pu
    nodes = _components(ComponentType.node, 0, size + 1, u_rated=grid.feeder.voltage_v)
    injections = _components(
        ComponentType.sym_gen, 2 * size + 2, size, node=np.arange(size), status=1, type=LoadGenType.const_power
    )
    return PowerGridModel(
        {
            ComponentType.node: nodes,
            ComponentType.line: lines,
            ComponentType.source: source,
            ComponentType.sym_gen: injections,
        }
    )


def _components(kind: ComponentType, first_id: int, count: int, **fields: object) -> Any:
    array = initialize_array(DatasetType.input, kind, count)
    array["id"] = first_id + np.arange(count)
    for name, value in fields.items():
        array[name] = value
    return array
