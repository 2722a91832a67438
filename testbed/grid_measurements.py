"""The simulated AC grid, balanced or by phase. It notes each tick's powers, and solves a slot's at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridpact.arrays import Complexes, Floats
from gridpact.grid.controller import Homes
from gridpact.grid.min_loss import MinLoss
from gridpact.grid.phases.flow import broken_by_phase, phase_flows
from gridpact.grid.phases.homes import Phases
from gridpact.grid.phases.model import PhaseGrid
from gridpact.grid.power_flow import broken_limits, power_flows
from gridpact.grid.span import Span
from gridpact.site import Site
from testbed.run_folder import GridState, PhaseState


@dataclass(frozen=True)
class _Ticks:
    """One entry for each."""

    loss_w: Sequence[float]
    exchange_w: Sequence[float]
    voltage_pu: Floats
    loading: Floats
    to_shed_w: Sequence[float]  # only of those that are over a limit

    def state(self, hours: float) -> GridState:
        return GridState(
            loss_wh=sum(self.loss_w) * hours,
            peak_import_w=max(0, *self.exchange_w),
            peak_export_w=max(0, -min(self.exchange_w)),
            min_pu=self.voltage_pu.min(),
            max_pu=self.voltage_pu.max(),
            max_loading=self.loading.max(),
            hours_over_limit=hours * len(self.to_shed_w),
            to_shed_wh=hours * sum(self.to_shed_w),
        )


class BalancedFeeder:
    def __init__(self, site: Site) -> None:
        self._grid, self._bus = site.tree, np.array(list(site.bus.values()))

    def measure(self, ticks_va: Complexes, hours: float) -> GridState:
        """The powers are by tick and home."""
        grid = self._grid
        bus_w, bus_var = (
            np.array([grid.by_bus(self._bus, each) for each in it]) for it in (ticks_va.real, ticks_va.imag)
        )
        flows = power_flows(grid, bus_w, bus_var)
        return _Ticks(
            [flow.loss_w for flow in flows],
            [flow.exchange_w for flow in flows],
            np.array([flow.voltage_pu for flow in flows]),
            np.array([flow.current_a for flow in flows]) / grid.rating_a,
            [self._to_shed_w(bus_w[tick], bus_var[tick]) for tick, it in enumerate(flows) if broken_limits(grid, it)],
        ).state(hours)

    def _to_shed_w(self, watts: Floats, var: Floats) -> float:
        """How much export the limits would have shed, if nothing else could move."""
        buses = np.arange(len(self._grid))
        homes = Homes(buses, watts, watts, watts, watts.clip(0), var, np.zeros(len(buses)))
        return float((watts - MinLoss().dispatch(self._grid, homes).active_w).sum())


class PhasedFeeder:
    def __init__(self, site: Site) -> None:
        self._site, self._bus = site, np.array(list(site.bus.values()))
        self.grid = PhaseGrid.of(site.tree, self._bus)
        self.nodes = self.grid.node[self._bus]

    def voltages_v(self, homes_va: Complexes) -> Floats:
        """By home and phase."""
        (flow,) = phase_flows(self.grid, self.grid.by_node(self.nodes, homes_va)[None])
        return np.asarray(flow.voltage_pu[self.nodes] * self.grid.phase_v)

    def measure(self, ticks_va: Complexes, hours: float) -> GridState:
        """The powers are by tick, home and phase."""
        flows = phase_flows(self.grid, np.array([self.grid.by_node(self.nodes, each) for each in ticks_va]))
        voltage_pu, loading = np.array([(flow.voltage_pu, flow.loading) for flow in flows]).swapaxes(0, 1)
        are_broken = [bool(broken_by_phase(self.grid, flow.voltage_pu, flow.loading)) for flow in flows]
        to_shed_w = [*map(self._to_shed_w, ticks_va[are_broken])]
        ticks = _Ticks([it.loss_w for it in flows], [it.exchange_w for it in flows], voltage_pu, loading, to_shed_w)

        phases = PhaseState(
            min_pu=voltage_pu.min(axis=(0, 1)).tolist(),
            max_pu=voltage_pu.max(axis=(0, 1)).tolist(),
            max_loading=loading.max(axis=(0, 1)).tolist(),
            max_unbalance=max(flow.unbalance.max() for flow in flows),
        )
        return ticks.state(hours).model_copy(update={"phases": phases})

    def _to_shed_w(self, homes_va: Complexes) -> float:
        net_va = homes_va.sum(axis=1)
        spans = [Span(each.real, each.real, each.real, max(each.real, 0), each.imag) for each in net_va.tolist()]
        phases = replace(Phases.of([*self._site.wiring.values()], spans), natural_va=homes_va)
        homes = replace(Homes.of(self._bus.tolist(), spans), phases=phases)
        return float((net_va.real - MinLoss().dispatch(self._site.tree, homes).active_w).sum())
