"""Balanced three-phase AC power flow, by power-grid-model."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from power_grid_model import ComponentType, DatasetType, LoadGenType, PowerGridModel, initialize_array
from power_grid_model.errors import PowerGridError

from gridpact.arrays import Complexes, Floats, Ints
from gridpact.errors import SolverError
from gridpact.grid.feeder import Feeder
from gridpact.grid.radial_grid import Grid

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
    result = solve(_model(grid), rows, wanted, symmetric=True)

    voltages_pu, lines = result[ComponentType.node]["u_pu"][:, :-1], result[ComponentType.line]
    return [
        Flow(voltage_pu, power_w, current_a, loss_w=3 * float(grid.resistance_ohm @ current_a**2))
        for voltage_pu, power_w, current_a in zip(voltages_pu, lines["p_from"], lines["i_from"], strict=True)
    ]


def is_far_from_limits(grid: Grid, bus_w: Floats, bus_var: Floats) -> bool:
    """Whether every limit would hold even if all currents added up at the worst angle. Then no flow need be solved.

    With S the sum of the apparent powers below a branch, let ξ be the largest Σ |z|·S / U² along a path. Then no
    voltage departs from the source's U by a larger share than δ, where δ·(1 − δ) = ξ.
    """
    feeder = grid.feeder
    source_v = feeder.voltage_v * feeder.source_pu
    currents_a = grid.carried(np.hypot(bus_w, bus_var)) / (math.sqrt(3) * source_v)

    drops_v = grid.along_paths(math.sqrt(3) * np.hypot(grid.resistance_ohm, grid.reactance_ohm) * currents_a)
    drop_share = drops_v.max() / source_v
    if not drop_share < 1 / 4:  # beyond that, there is no such δ
        return False
    departure = (1 - math.sqrt(1 - 4 * drop_share)) / 2
    lowest_pu, highest_pu = feeder.source_pu * (1 - departure), feeder.source_pu * (1 + departure)
    are_carried = (currents_a / (1 - departure) <= grid.rating_a).all()
    return bool(are_carried and feeder.min_pu <= lowest_pu and highest_pu <= feeder.max_pu)


def broken_limits(grid: Grid, flow: Flow) -> list[str]:
    return beyond_limits(grid.feeder, grid.buses, grid.branches, flow.voltage_pu, flow.current_a / grid.rating_a)


def beyond_limits(feeder: Feeder, buses: list[str], branches: list[str], voltage: Floats, loading: Floats) -> list[str]:
    """Name each voltage and current that is beyond its limit by more than a meter could tell."""
    outside = (voltage < feeder.min_pu - _RESOLUTION_PU) | (voltage > feeder.max_pu + _RESOLUTION_PU)
    return [f'bus "{buses[bus]}" at {voltage[bus]:.3f} pu' for bus in np.flatnonzero(outside)] + [
        f'"{branches[branch]}" at {loading[branch]:.0%}' for branch in np.flatnonzero(loading > 1 + _RESOLUTION_LOADING)
    ]


def are_no_worse(limits: list[str], than: list[str]) -> bool:
    """Whether each is among the others too, and is broken further by no more than its last digit."""
    before = dict(map(_place_and_depth, than))
    return all(place in before and depth <= before[place] + 1 for place, depth in map(_place_and_depth, limits))


def _place_and_depth(limit: str) -> tuple[str, int]:
    if not (found := re.fullmatch(r"(.*) at ([\d.]+)(%| pu)(.*)", limit)):
        return limit, 0
    place, number, unit, phase = found.groups()
    return place + phase, int(number) if unit == "%" else round(1000 * abs(float(number) - 1))


def solve(model: PowerGridModel, rows: Any, wanted: Any, *, symmetric: bool) -> Any:
    """Several threads use a model, so each solves a copy."""
    try:
        return model.copy().calculate_power_flow(symmetric=symmetric, update_data=rows, output_component_types=wanted)
    except PowerGridError:
        raise SolverError("the power flow has no solution: the grid cannot carry this much power") from None


@lru_cache(maxsize=4)
def _model(grid: Grid) -> PowerGridModel:
    ohm = grid.resistance_ohm + 1j * grid.reactance_ohm
    return build_model(grid.feeder, grid.parent, ohm, ohm, ComponentType.sym_gen)


def build_model(
    feeder: Feeder, parent: Ints, positive_ohm: Complexes, zero_ohm: Complexes, generator: ComponentType
) -> PowerGridModel:
    """The utility is a stiff source on one more node, behind the transformer's impedance."""
    size = len(parent)
    lines = _components(
        ComponentType.line,
        size + 1,
        size,
        from_node=np.where(parent < 0, size, parent),
        to_node=np.arange(size),
        from_status=1,
        to_status=1,
        r1=positive_ohm.real,
        x1=positive_ohm.imag,
        r0=zero_ohm.real,
        x0=zero_ohm.imag,
        **dict.fromkeys(("c1", "tan1", "c0", "tan0"), 0),
    )
    source = _components(ComponentType.source, 2 * size + 1, 1, node=size, status=1, sk=_STIFF_SOURCE_VA)
    source["u_ref"] = feeder.source_pu
    nodes = _components(ComponentType.node, 0, size + 1, u_rated=feeder.voltage_v)
    injections = _components(
        generator, 2 * size + 2, size, node=np.arange(size), status=1, type=LoadGenType.const_power
    )
    return PowerGridModel(
        {
            ComponentType.node: nodes,
            ComponentType.line: lines,
            ComponentType.source: source,
            generator: injections,
        }
    )


def _components(kind: ComponentType, first_id: int, count: int, **fields: object) -> Any:
    array = initialize_array(DatasetType.input, kind, count)
    array["id"] = first_id + np.arange(count)
    for name, value in fields.items():
        array[name] = value
    return array
