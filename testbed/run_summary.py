"""A ledger's summary and, where it lies in a run folder, what the simulated grid measured."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from gridpact.ledger.reader import FAR_FUTURE, Ledger
from gridpact.ledger.standing import stored_books
from gridpact.ledger.summary import Summary
from gridpact.protocol.records import Gap
from testbed.run_folder import GridState, RunInfo, SlotPhysics, read_info, read_physics


@dataclass
class RunSummary(Summary):
    gaps: list[Gap] = field(default_factory=list)
    info: RunInfo | None = None
    market: GridState | None = None
    baseline: GridState | None = None
    alone: GridState | None = None
    baseline_bills: Counter[str] = field(default_factory=Counter)
    alone_bills: Counter[str] | None = None
    # For what the period has added to batteries, less their wear, beyond the baseline
    battery_credits: Counter[str] | None = None
    alone_credits: Counter[str] = field(default_factory=Counter)

    @property
    def gains(self) -> dict[str, int] | None:
        """Each home's gain over no market, counting what is left in its battery."""
        if self.battery_credits is None:
            return None
        return {
            name: self.baseline_bills[name] - statement.bill + self.battery_credits[name]
            for name, statement in self.statements.items()
        }

    @property
    def gains_over_alone(self) -> dict[str, int] | None:
        if not ((gains := self.gains) and (bills := self.alone_bills)):
            return None
        return {
            name: gains[name] - (self.baseline_bills[name] - bills[name] + self.alone_credits[name]) for name in gains
        }


def summarise(ledger: Ledger, start: int = 0, end: int = FAR_FUTURE) -> RunSummary:
    summary = RunSummary.of(ledger, start, end)
    summary.gaps = [gap for gap in stored_books(ledger).meters.gaps if gap.touches(gap.customer, start, end)]
    if _is_in_a_run_folder(ledger):
        summary.info = read_info(ledger.path.parent)

    credits, alone_credits = _Rise(), _Rise()
    for physics in _physics(ledger):
        if physics.slot < end:
            credits.see(physics.battery_credits, is_before=physics.slot < start)
            alone_credits.see(physics.alone_credits, is_before=physics.slot < start)
        if start <= physics.slot < end:
            summary.slots.add(physics.slot)
            summary.market = (summary.market or GridState()).then(physics.market)
            summary.baseline = (summary.baseline or GridState()).then(physics.baseline)
            if physics.alone:
                summary.alone = (summary.alone or GridState()).then(physics.alone)
            summary.baseline_bills.update(physics.baseline_bills)
            if physics.alone_bills is not None:
                summary.alone_bills = summary.alone_bills or Counter()
                summary.alone_bills.update(physics.baseline_bills | physics.alone_bills)
            if physics.battery_credits is not None:
                summary.battery_credits, summary.alone_credits = credits.total, alone_credits.total
    return summary


class _Rise:
    """How far each home's running figure has risen since before a period."""

    def __init__(self) -> None:
        self.total, self._latest = Counter[str](), Counter[str]()

    def see(self, figures: Mapping[str, int] | None, *, is_before: bool) -> None:
        for name, figure in (figures or {}).items():
            if not is_before:
                self.total[name] += figure - self._latest[name]
            self._latest[name] = figure


def simulated_losses(ledger: Ledger) -> dict[int, tuple[float, float]]:
    """Each slot's losses in Wh, under the market and with no market."""
    return {each.slot: (each.market.loss_wh, each.baseline.loss_wh) for each in _physics(ledger)}


def _physics(ledger: Ledger) -> Iterable[SlotPhysics]:
    return read_physics(ledger.path.parent) if _is_in_a_run_folder(ledger) else ()


def _is_in_a_run_folder(ledger: Ledger) -> bool:
    return ledger.path.name == "ledger.sqlite"
