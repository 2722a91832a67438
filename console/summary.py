"""What happened in a run, added up from its ledger and, on a testbed, from its simulated grid."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from gridpact.ledger import FAR_FUTURE, Ledger
from gridpact.market.settlement import Statement
from gridpact.protocol.records import Abandoned, Committed, Settled
from gridpact.site import Site
from testbed.results import GridState, RunInfo, read_info, read_physics


@dataclass
class Summary:
    site: Site
    info: RunInfo | None = None
    slots: set[int] = field(default_factory=set)
    rounds: dict[int, int] = field(default_factory=dict)  # of each slot that was cleared
    notes: dict[int, list[str]] = field(default_factory=dict)
    contracted_wh: int = 0
    left_out: int = 0  # customers, summed over the slots that were cleared
    delivered_wh: Counter[tuple[str, str]] = field(default_factory=Counter)  # by seller and buyer
    statements: dict[str, Statement] = field(default_factory=lambda: defaultdict(Statement))
    metered_slots: Counter[str] = field(default_factory=Counter)

    market: GridState | None = None
    baseline: GridState | None = None
    baseline_bills: Counter[str] = field(default_factory=Counter)

    def total(self, name: str) -> int:
        return sum(getattr(statement, name) for statement in self.statements.values())

    @property
    def worse_off(self) -> list[str]:
        return [name for name, statement in self.statements.items() if statement.bill > statement.at_tariffs]

    @property
    def lost_margin(self) -> int:
        """What the PCC would have made between its two tariffs on the energy that neighbours traded."""
        return self.total("saving") - self.total("discount") + self.total("fees")


def summarise(ledger: Ledger, start: int = 0, end: int = FAR_FUTURE) -> Summary:
    summary = Summary(ledger.configuration().site)
    summary.statements.update({name: Statement() for name in summary.site.customer})

    for entry in ledger.entries(Committed, Abandoned, Settled, start=start, end=end):
        if isinstance(entry, Committed):
            summary.rounds[entry.slot] = entry.rounds
            summary.contracted_wh += sum(signed.contract.energy_wh for signed in entry.contracts)
            summary.notes[entry.slot] = entry.notes
            summary.left_out += len(entry.left_out)
        elif isinstance(entry, Abandoned):
            summary.notes[entry.slot] = [f"on the tariffs: {entry.reason}"]
        elif isinstance(entry, Settled):
            _add_bills(summary, entry)
        summary.slots.add(entry.slot)

    if ledger.path.name == "ledger.sqlite":
        _add_physics(summary, ledger.path.parent, start, end)
    return summary


def _add_bills(summary: Summary, entry: Settled) -> None:
    for bill in entry.bills:
        summary.statements[bill.customer].add(bill)
        summary.metered_slots[bill.customer] += bill.metered is not None
        for delivery in bill.deliveries:
            if delivery.contract.seller == bill.customer and delivery.delivered_wh:
                summary.delivered_wh[bill.customer, delivery.contract.buyer] += delivery.delivered_wh


def _add_physics(summary: Summary, run: Path, start: int, end: int) -> None:
    summary.info = read_info(run)
    for physics in read_physics(run):
        if start <= physics.slot < end:
            summary.slots.add(physics.slot)
            summary.market = (summary.market or GridState()).then(physics.market)
            summary.baseline = (summary.baseline or GridState()).then(physics.baseline)
            summary.baseline_bills.update(physics.baseline_bills)


def simulated_losses(ledger: Ledger) -> dict[int, tuple[float, float]]:
    slots = read_physics(ledger.path.parent) if ledger.path.name == "ledger.sqlite" else ()
    return {each.slot: (each.market.loss_wh, each.baseline.loss_wh) for each in slots}
