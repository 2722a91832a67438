"""What `/metrics` tells Prometheus."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gridpact.errors import InputError
from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import Committed
from pcc_node.dashboard.diagram import flows
from pcc_node.dashboard.live import Live
from pcc_node.dashboard.views import Views


class Metrics(Collector):
    def __init__(self, live: Live, figures: dict[str, tuple[str, float]]) -> None:
        """`figures` are further gauges by name, each with its description."""
        self._live, self._figures = live, figures

    def text(self) -> bytes:
        registry = CollectorRegistry()
        registry.register(self)
        return generate_latest(registry)

    def collect(self) -> Iterator[Metric]:
        live = self._live
        gauges = {
            "healthy": ("1 while the PCC has no problem.", not live.problems),
            "nodes_online": ("Customers with a fresh reading.", len(live.online)),
            "nodes_stale": ("Customers without one.", len(live.stale)),
        }
        for name, (description, value) in (gauges | self._figures).items():
            yield GaugeMetricFamily(f"gridpact_{name}", description, value)

        stuck = GaugeMetricFamily("gridpact_stuck", "What needs a person; /healthz says what to do.", labels=["kind"])
        for kind, count in live.stuck.items():
            stuck.add_metric([kind], count)
        yield stuck

        dropped = CounterMetricFamily("gridpact_dropped_messages", "Since the PCC started.", labels=["reason"])
        for reason, count in live.dropped.items():
            dropped.add_metric([reason], count)
        yield dropped


def ledger_figures(live: Live, path: Path, views: Views) -> dict[str, tuple[str, float]]:
    figures: dict[str, tuple[str, float]] = {}
    with suppress(InputError), open_ledger(path) as ledger:
        figures["ledger_entries"] = "Entries in the ledger.", ledger.head()[0]
        commits = ledger.of_slot(live.slot, Committed)
        energy_wh = sum(signed.contract.energy_wh for commit in commits for signed in commit.contracts)
        figures["slot_cleared"] = "1 if the present slot has a commit.", len(commits)
        figures["slot_rounds"] = "ADMM rounds of the present slot.", sum(commit.rounds for commit in commits)
        figures["slot_contracted_wh"] = "Energy contracted for the present slot.", energy_wh
        if flow := flows(views.site(ledger), live.powers):
            figures["import_watts"] = "Power through the transformer, from the readings.", 1000 * flow.power_kw[0]
            figures["loss_watts"] = "Losses, from the readings.", flow.loss_w
            figures["voltage_min_pu"] = "The lowest voltage, from the readings.", min(flow.voltage_pu)
            figures["voltage_max_pu"] = "The highest voltage, from the readings.", max(flow.voltage_pu)
    return figures
