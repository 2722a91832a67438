"""What `/metrics` tells Prometheus."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gridpact.errors import InputError
from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import Committed
from gridpact.protocol.upkeep import NodeView
from gridpact.wiring import NAMES
from pcc_node.dashboard.diagram import PhaseFlows, flows, powers_of
from pcc_node.dashboard.live import Live
from pcc_node.dashboard.views import Views

# Gauges by name, each with its description, and one value or one for each phase.
Figures = dict[str, tuple[str, float | list[float]]]


class Metrics(Collector):
    def __init__(self, live: Live, figures: Figures) -> None:
        self._live, self._figures = live, figures

    def text(self) -> bytes:
        registry = CollectorRegistry()
        registry.register(self)
        return generate_latest(registry)

    def collect(self) -> Iterator[Metric]:
        live = self._live
        gauges: Figures = {
            "healthy": ("1 while the PCC has no problem.", not live.problems),
            "nodes_online": ("Customers with a fresh reading.", len(live.online)),
            "nodes_stale": ("Customers without one.", len(live.stale)),
        }
        for name, (description, value) in (gauges | self._figures).items():
            gauge = GaugeMetricFamily(
                f"gridpact_{name}", description, labels=["phase"] if isinstance(value, list) else []
            )
            for labels, each in zip(NAMES, value, strict=True) if isinstance(value, list) else [("", value)]:
                gauge.add_metric([labels] if labels else [], each)
            yield gauge

        stuck = GaugeMetricFamily("gridpact_stuck", "What needs a person; /healthz says what to do.", labels=["kind"])
        for kind, count in live.stuck.items():
            stuck.add_metric([kind], count)
        yield stuck

        dropped = CounterMetricFamily("gridpact_dropped_messages", "Since the PCC started.", labels=["reason"])
        for reason, count in live.dropped.items():
            dropped.add_metric([reason], count)
        yield dropped
        yield from _node_metrics(live.nodes)


def _node_metrics(nodes: Mapping[str, NodeView]) -> Iterator[Metric]:
    def gauge(name: str, description: str, *labels: str) -> GaugeMetricFamily:
        families.append(GaugeMetricFamily(f"gridpact_node_{name}", description, labels=["node", *labels]))
        return families[-1]

    families: list[GaugeMetricFamily] = []
    online = gauge("online", "1 while the PCC hears it.")
    left_out = gauge("left_out", "1 if it was left out of the last market.", "reason")
    info = gauge("info", "Its release, and the number of its settings.", "version", "settings")
    behind = gauge("change_pending", "1 while the PCC holds a change that it does not run.")
    undone = gauge("change_undone", "1 if it has undone its last change.")
    offset = gauge("clock_offset_seconds", "Its device's clock less the PCC's time.")
    free = gauge("free_bytes", "On the disk that holds its store.")
    well = gauge("device_healthy", "1 while that device can be read and steered.", "device")

    for name, view in nodes.items():
        online.add_metric([name], view.is_online)
        left_out.add_metric([name, view.left_out], bool(view.left_out))
        if status := view.status:
            info.add_metric([name, status.version, str(status.number)], 1)
            behind.add_metric([name], view.held > status.number)
            undone.add_metric([name], status.failed > 0)
            offset.add_metric([name], view.clock_offset_s)
            free.add_metric([name], status.free_bytes)
            for device, trouble in status.troubles.items():
                well.add_metric([name, device], not trouble)
    yield from families


def ledger_figures(live: Live, path: Path, views: Views) -> Figures:
    figures: Figures = {}
    with suppress(InputError), open_ledger(path) as ledger:
        figures["ledger_entries"] = "Entries in the ledger.", ledger.head()[0]
        commits = ledger.of_slot(live.slot, Committed)
        energy_wh = sum(signed.contract.energy_wh for commit in commits for signed in commit.contracts)
        figures["slot_cleared"] = "1 if the present slot has a commit.", len(commits)
        figures["slot_rounds"] = "ADMM rounds of the present slot.", sum(commit.rounds for commit in commits)
        figures["slot_contracted_wh"] = "Energy contracted for the present slot.", energy_wh
        if flow := flows(views.site(ledger), powers_of(live.powers, live.by_phase_w)):
            figures["import_watts"] = "Power through the transformer, from the readings.", 1000 * flow.power_kw[0]
            figures["loss_watts"] = "Losses, from the readings.", flow.loss_w
            voltages_pu = np.array(flow.phases.voltage_pu if flow.phases else flow.voltage_pu)
            figures["voltage_min_pu"] = "The lowest voltage, from the readings.", voltages_pu.min()
            figures["voltage_max_pu"] = "The highest voltage, from the readings.", voltages_pu.max()
            figures["loading_max_ratio"] = "The highest current over its rating, from the readings.", max(flow.loading)
            figures |= _by_phase(flow.phases) if flow.phases else {}
    return figures


def _by_phase(phases: PhaseFlows) -> Figures:
    return {
        "phase_import_watts": ("Power through the transformer.", [1000 * kw for kw in phases.exchange_kw]),
        "phase_voltage_min_pu": ("The lowest voltage.", np.min(phases.voltage_pu, axis=0).tolist()),
        "phase_voltage_max_pu": ("The highest voltage.", np.max(phases.voltage_pu, axis=0).tolist()),
        "phase_loading_max_ratio": ("The highest current over its rating.", np.max(phases.loading, axis=0).tolist()),
        "voltage_unbalance_ratio": ("The negative sequence over the positive, at its highest.", phases.unbalance),
    }
