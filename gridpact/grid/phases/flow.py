"""Unbalanced AC power flow, by power-grid-model."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from power_grid_model import ComponentType, PowerGridModel

from gridpact.arrays import Complexes, Floats
from gridpact.grid.phases.model import ANGLES, PhaseGrid
from gridpact.grid.power_flow import beyond_limits, build_model, solve
from gridpact.wiring import NAMES


@dataclass(frozen=True)
class PhaseFlow:
    """Arrays are shaped (node, phase)."""

    phasor_pu: Complexes
    power_va: Complexes  # of each branch at its upper end, positive away from the transformer
    loading: Floats
    loss_w: float

    @property
    def voltage_pu(self) -> Floats:
        return np.asarray(np.abs(self.phasor_pu))

    @property
    def exchange_w(self) -> float:
        return float(self.power_va[0].real.sum())

    @property
    def unbalance(self) -> Floats:
        """At each node, the voltage of the negative sequence over that of the positive, as in EN 50160."""
        return np.asarray(np.abs(self.phasor_pu @ ANGLES) / np.abs(self.phasor_pu @ ANGLES.conj()))


def phase_flows(grid: PhaseGrid, node_va: Complexes) -> list[PhaseFlow]:
    """Solve for each set of injections, which is shaped (node, phase)."""
    rows = {ComponentType.asym_gen: {"p_specified": node_va.real.copy(), "q_specified": node_va.imag.copy()}}
    wanted = {ComponentType.node: ["u_pu", "u_angle"], ComponentType.line: ["p_from", "q_from", "p_to", "i_from"]}
    result: Any = solve(_model(grid), rows, wanted, symmetric=False)

    nodes, lines = result[ComponentType.node], result[ComponentType.line]
    phasors_pu = (nodes["u_pu"] * np.exp(1j * nodes["u_angle"]))[:, :-1]
    loadings, losses_w = lines["i_from"] / grid.rating_a[:, None], (lines["p_from"] + lines["p_to"]).sum(axis=(1, 2))
    columns = phasors_pu, lines["p_from"] + 1j * lines["q_from"], loadings, losses_w.tolist()
    return [PhaseFlow(*row) for row in zip(*columns, strict=True)]


def broken_by_phase(grid: PhaseGrid, voltage_pu: Floats, loading: Floats) -> list[str]:
    return [
        f"{limit} on phase {name}"
        for phase, name in enumerate(NAMES)
        for limit in beyond_limits(grid.feeder, grid.buses, grid.branches, voltage_pu[:, phase], loading[:, phase])
    ]


@lru_cache(maxsize=8)
def _model(grid: PhaseGrid) -> PowerGridModel:
    return build_model(grid.feeder, grid.parent, grid.positive_ohm, grid.zero_ohm, ComponentType.asym_gen)
