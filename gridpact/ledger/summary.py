"""What happened in a period, added up from a ledger."""

import statistics
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Self

from gridpact.ledger.reader import FAR_FUTURE, Ledger
from gridpact.market.settlement import Statement
from gridpact.protocol.records import Abandoned, Committed, Settled
from gridpact.site import Site


@dataclass
class Summary:
    site: Site
    slots: set[int] = field(default_factory=set)
    rounds: dict[int, int] = field(default_factory=dict)  # of each slot that was cleared
    plan_rounds: list[int] = field(default_factory=list)  # of each slot whose day was planned
    notes: dict[int, list[str]] = field(default_factory=dict)
    contracted_wh: int = 0
    left_out: int = 0  # customers, summed over the slots that were cleared
    delivered_wh: Counter[tuple[str, str]] = field(default_factory=Counter)  # by seller and buyer
    statements: dict[str, Statement] = field(default_factory=lambda: defaultdict(Statement))
    metered_slots: Counter[str] = field(default_factory=Counter)
    _metered_until: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, ledger: Ledger, start: int = 0, end: int = FAR_FUTURE) -> Self:
        summary = cls(ledger.configuration().site)
        summary.statements.update({name: Statement() for name in summary.site.customer})

        for entry in ledger.entries(Committed, Abandoned, Settled, start=start, end=end):
            summary.slots.add(entry.slot)
            if isinstance(entry, Committed):
                summary._add_commit(entry)
            elif isinstance(entry, Abandoned):
                summary.notes[entry.slot] = [f"on the tariffs: {entry.reason}"]
            elif isinstance(entry, Settled):
                summary._add_bills(entry)
        return summary

    def total(self, name: str) -> int:
        return sum(getattr(statement, name) for statement in self.statements.values())

    @property
    def worse_off(self) -> list[str]:
        return [name for name, statement in self.statements.items() if statement.bill > statement.at_tariffs]

    @property
    def lost_margin(self) -> int:
        """What the PCC would have made between its two tariffs on the energy that neighbours traded."""
        return self.total("saving") - self.total("discount") + self.total("fees")

    @property
    def traded_wh(self) -> int:
        """Under contracts."""
        return self.total("sold_wh") - self.total("shared_sold_wh")

    @property
    def median_plan_rounds(self) -> float:
        return statistics.median(self.plan_rounds or [0])

    @property
    def median_rounds(self) -> float:
        """Of the slots in which there was something to negotiate."""
        return statistics.median([rounds for rounds in self.rounds.values() if rounds] or [0])

    def _add_commit(self, entry: Committed) -> None:
        self.rounds[entry.slot] = entry.rounds
        self.notes[entry.slot] = entry.notes
        if entry.plan_rounds:
            self.plan_rounds.append(entry.plan_rounds)
        self.contracted_wh += sum(signed.contract.energy_wh for signed in entry.contracts)
        self.left_out += len(entry.left_out)

    def _add_bills(self, entry: Settled) -> None:
        self.contracted_wh += sum(signed.contract.energy_wh for signed in entry.recovered)
        for bill in entry.bills:
            self.statements[bill.customer].add(bill)
            # A home's meter is billed in order.
            if bill.metered and not bill.is_correction and entry.slot > self._metered_until.get(bill.customer, -1):
                self._metered_until[bill.customer] = entry.slot
                self.metered_slots[bill.customer] += 1
            for delivery in bill.deliveries:
                if delivery.contract.seller == bill.customer and delivery.delivered_wh:
                    self.delivered_wh[bill.customer, delivery.contract.buyer] += delivery.delivered_wh
