"""What happened in a period, added up from a ledger."""

import statistics
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Self

from gridpact.ledger.reader import FAR_FUTURE, Ledger
from gridpact.ledger.shared_days import bills_of, movable
from gridpact.ledger.shared_ledger import SharedLedger
from gridpact.ledger.slot_bills import forgone
from gridpact.market.settlement import Statement
from gridpact.protocol.messages import CapOrder
from gridpact.protocol.records import Abandoned, Capped, Committed, Settled, SharedDay
from gridpact.protocol.wire import peek
from gridpact.site import Site
from gridpact.units import iso

_PAYERS = "grid_operator", "state"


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
    forgone: Counter[str] = field(default_factory=Counter)  # by "grid_operator" and "state", where tariffs have parts
    is_shared: bool = False  # by `gridpact share`
    # Of its whole days: the most that planning could have added to what was shared, and to the gain.
    movable_wh: int = 0
    movable_gain: int = 0
    holes: list[tuple[int, int]] = field(default_factory=list)  # between its days, for which no file was given
    _days_until: int | None = None
    _metered_until: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, ledger: Ledger, start: int = 0, end: int = FAR_FUTURE) -> Self:
        summary = cls(ledger.configuration().site)
        summary.statements.update({name: Statement() for name in summary.site.customer})
        if isinstance(ledger, SharedLedger):
            for day in ledger.days(start, end):
                summary._add_day(day, start, end)
            return summary

        calendar = ledger.calendar()
        for entry in ledger.entries(Committed, Abandoned, Settled, start=start, end=end):
            summary.slots.add(entry.slot)
            if isinstance(entry, Committed):
                summary._add_commit(entry)
            elif isinstance(entry, Abandoned):
                summary.notes[entry.slot] = [f"on the tariffs: {entry.reason}"]
            elif isinstance(entry, Settled):
                summary._add_bills(entry, calendar.site_at(entry.slot))
        for capped in ledger.entries(Capped, start=start, end=end):
            if isinstance(order := peek(capped.order.encode()).body, CapOrder):
                summary.notes[capped.slot] = [*summary.notes.get(capped.slot, ()), describe_cap(order)]
        return summary

    def total(self, name: str) -> int:
        return sum(getattr(statement, name) for statement in self.statements.values())

    @property
    def worse_off(self) -> list[str]:
        return [name for name, statement in self.statements.items() if statement.bill > statement.at_tariffs]

    @property
    def waiting(self) -> Counter[str]:
        """How many of each member's slots are not billed yet."""

        def slots(name: str) -> int:
            is_dated = name in self.site.membership
            return sum(self.site.is_member(name, slot) for slot in self.slots) if is_dated else len(self.slots)

        return +Counter({name: slots(name) - self.metered_slots[name] for name in self.statements})

    @property
    def lost_margin(self) -> int:
        """What the PCC would have made between its two tariffs on the energy that neighbours traded."""
        return self.total("saving") - self.total("discount") + self.total("fees")

    @property
    def payers(self) -> dict[str, int] | None:
        """Who goes without the members' gain. Only tariffs with parts can tell."""
        if not any(era.has_parts for _, era in self.site.eras):
            return None
        others = {name: self.forgone[name] for name in _PAYERS}
        return {"supplier": self.total("saving") - sum(others.values())} | others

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

    def _add_day(self, day: SharedDay, start: int, end: int) -> None:
        if self._days_until not in (None, day.slot):
            self.holes.append((self._days_until or 0, day.slot))
        self.is_shared, self._days_until = True, day.edges[-1]
        if not start <= day.slot <= day.edges[-2] < end:
            for slot, bills in bills_of(day, self.site, start, end):
                self.slots.add(slot)
                self._add_bills(Settled(slot=slot, readings=[], bills=bills), self.site.at(slot))
            return

        self.slots.update(day.edges[:-1])
        self.metered_slots.update(day.billed_slots)
        self.forgone.update(dict(zip(_PAYERS, day.forgone, strict=True)))
        for name, statement in day.statements.items():
            self.statements[name] += statement
        energy_wh, gain = movable(day.statements.values())
        self.movable_wh, self.movable_gain = self.movable_wh + energy_wh, self.movable_gain + gain

    def _add_bills(self, entry: Settled, site: Site) -> None:
        self.forgone.update(dict(zip(_PAYERS, forgone(site, entry.slot, entry.bills), strict=True)))
        self.contracted_wh += sum(signed.contract.energy_wh for signed in entry.recovered)
        for bill in entry.bills:
            self.statements[bill.customer].add(bill)
            # A node's meter is billed in order, and an export once.
            if bill.metered and entry.exported:
                self.metered_slots[bill.customer] += 1
            elif bill.metered and not bill.is_correction and entry.slot > self._metered_until.get(bill.customer, -1):
                self._metered_until[bill.customer] = entry.slot
                self.metered_slots[bill.customer] += 1
            for delivery in bill.deliveries:
                if delivery.contract.seller == bill.customer and delivery.delivered_wh:
                    self.delivered_wh[bill.customer, delivery.contract.buyer] += delivery.delivered_wh


def describe_cap(order: CapOrder) -> str:
    sides = zip(("import", "export"), order.limits_w, strict=True)
    limits = " and ".join(f"{watts / 1000:g} kW of {side}" for side, watts in sides if watts is not None)
    whose = order.home or "the site"
    return f"{whose} is capped at {limits} until {iso(order.until)}" if limits else f"the cap on {whose} is lifted"
