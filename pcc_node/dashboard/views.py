"""What the dashboard shows of a ledger. Money is in the site's currency."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from gridpact.ledger.dated_settings import Calendar
from gridpact.ledger.reader import FAR_FUTURE, Ledger, open_ledger
from gridpact.ledger.statement_lines import LINES, statement_lines
from gridpact.market.settlement import Bill, Statement
from gridpact.planning.horizon import horizon_from
from gridpact.protocol.records import (
    Abandoned,
    Committed,
    Entry,
    Planned,
    RoundTrace,
    Settled,
    TickTrace,
    signed_contracts,
)
from gridpact.site import Site
from gridpact.units import HOUR_S, MICRO, currency
from pcc_node.dashboard.diagram import Flows, Powers, flows, positions, powers_of

# How many slots the page's slider covers.
WINDOW_SLOTS = 96
# A slot's losses are estimated from this many of its ticks, since each takes a power flow.
_MOST_SAMPLES = 12

# On a testbed: each slot's losses in Wh, under the market and with no market.
Simulated = Callable[[], Mapping[int, tuple[float, float]]]


@dataclass(frozen=True)
class Trade:
    seller: str
    buyer: str
    energy_kwh: float
    delivered_kwh: float | None  # None until both meters have reported
    price: float
    buyer_pays: float


@dataclass(frozen=True)
class Totals:
    slot: int
    is_cleared: bool
    contracted_kwh: float
    traded_kwh: float
    shared_kwh: float
    seller_gain: float
    buyer_gain: float
    discounts: float
    loss_wh: float | None  # estimated from the readings
    export_kw: float | None  # the street's, less its import; None until every meter is billed


@dataclass(frozen=True)
class DayView:
    """The plan that was made for a slot and the day after it."""

    edges: tuple[int, ...]
    export_kw: list[float]
    price: list[float]
    rating_kva: float | None
    rounds: int


@dataclass(frozen=True)
class SlotView:
    totals: Totals
    method: str | None
    notes: list[str]
    left_out: dict[str, str]
    trades: list[Trade]
    residuals_wh: list[tuple[float, float]]  # primal and dual, round by round
    flows: Flows | None  # at the slot's mean power
    metered: list[str]
    day: DayView | None = None


class Views:
    """Each call opens the ledger afresh, so it may run on any thread while the PCC writes."""

    def __init__(self, path: Path, simulated: Simulated = dict) -> None:
        self._path, self._simulated = path, simulated
        # The number of a slot's last entry is part of the key, so a late bill makes a new view.
        self._cached = lru_cache(maxsize=2 * WINDOW_SLOTS)(self._read_slot)
        self._calendars: dict[int, Calendar] = {}

    def window(self, until: int = FAR_FUTURE, *, start: int = 0, most: int = WINDOW_SLOTS) -> dict[str, object]:
        """The site, and the last slots before `until` with the statements that they add up to."""
        with open_ledger(self._path) as ledger:
            site, numbers = self.site(ledger), ledger.slots(start, until, newest=most)
            has_earlier = bool(numbers and ledger.slots(start, min(numbers), newest=1))

        rows, statements, simulated = [], defaultdict[str, Statement](Statement), self._simulated()
        for slot, number in numbers.items():
            view, bills = self._cached(slot, number)
            loss_wh, baseline_wh = simulated.get(slot, (view.totals.loss_wh, None))
            rows.append(vars(view.totals) | {"loss_wh": loss_wh, "baseline_loss_wh": baseline_wh})
            for bill in bills:
                statements[bill.customer].add(bill)

        lines = {name: list(map(float, statement_lines(each).values())) for name, each in statements.items()}
        return {
            "site": _describe(site),
            "slots": rows,
            "has_earlier": has_earlier,
            "statement_lines": LINES,
            "statements": lines,
        }

    def slot(self, slot: int) -> SlotView:
        with open_ledger(self._path) as ledger:
            day = _day_view(ledger, self.site(ledger, slot), slot)
        return replace(self._read_slot(slot, 0)[0], day=day)

    def site(self, ledger: Ledger, slot: int | None = None) -> Site:
        """As it was in a slot, by default the latest. Sites are kept, because a grid's arrays are slow to build."""
        if (number := ledger.configuration_number()) not in self._calendars:
            self._calendars = {number: ledger.calendar()}
        calendar = self._calendars[number]
        return calendar.latest.site.at(ledger.head()[1]) if slot is None else calendar.site_at(slot)

    def _read_slot(self, slot: int, _: int) -> tuple[SlotView, list[Bill]]:
        with open_ledger(self._path) as ledger:
            settled = ledger.of_slot(slot, Settled)
            bills = [bill for entry in settled for bill in entry.bills]
            return _slot_view(ledger, self.site(ledger, slot), slot, settled, bills), bills


def residuals_wh(ledger: Ledger, slot: int) -> list[tuple[float, float]]:
    """Of the slot's latest attempt."""
    traces = list(ledger.traces(RoundTrace, slot, slot + 1))
    return [(1000 * each.primal_kwh, 1000 * each.dual_kwh) for each in traces if each.attempt == traces[-1].attempt]


def _describe(site: Site) -> dict[str, object]:
    grid = site.tree
    buses = zip(grid.buses, grid.branches, grid.parent.tolist(), positions(grid), strict=True)
    return {
        "name": site.name or site.id,
        "timezone": site.timezone,
        "currency": site.currency,
        "slot_s": site.timing.slot_s,
        "plans": site.control.plans,
        "terms": f"rule {site.market.rule} · α {site.market.alpha:g} · controller {site.control.controller}",
        "buses": [{"id": bus, "branch": line, "parent": above, "x": x, "y": y} for bus, line, above, (x, y) in buses],
        "customers": [{"id": each.id, "name": each.name, "bus": site.bus[each.id]} for each in site.customers],
    }


def _slot_view(ledger: Ledger, site: Site, slot: int, settled: list[Settled], bills: list[Bill]) -> SlotView:
    commit = next(iter(ledger.of_slot(slot, Committed)), None)
    entries: list[Entry] = [commit, *settled] if commit else [*settled]
    contracts = [signed.contract for entry in entries for signed in signed_contracts(entry)]
    delivered = {each.contract: each.delivered_wh / 1000 for bill in bills for each in bill.deliveries}
    total = Statement()
    for bill in bills:
        total.add(bill)

    metered = list(dict.fromkeys(bill.customer for bill in bills if bill.metered))
    is_metered = len(metered) >= sum(site.is_member(name, slot) for name in site.customer)
    samples = _samples(ledger, site, slot, bills)
    losses_w = [flow.loss_w for powers in samples if (flow := flows(site, powers))]
    seller_gain, buyer_gain, discounts = (
        float(currency(amount)) for amount in (total.selling_gain, total.buying_gain, total.discount)
    )
    totals = Totals(
        slot,
        is_cleared=commit is not None,
        contracted_kwh=sum(contract.energy_wh for contract in contracts) / 1000,
        traded_kwh=(total.sold_wh - total.shared_sold_wh) / 1000,
        shared_kwh=total.shared_sold_wh / 1000,
        seller_gain=seller_gain,
        buyer_gain=buyer_gain,
        discounts=discounts,
        loss_wh=float(np.mean(losses_w)) * site.timing.slot_s / HOUR_S if losses_w and bills else None,
        export_kw=(total.export_wh - total.import_wh) / 1000 * HOUR_S / site.timing.slot_s if is_metered else None,
    )
    return SlotView(
        totals,
        method=commit.method if commit else None,
        notes=commit.notes
        if commit
        else [f"on the tariffs: {each.reason}" for each in ledger.of_slot(slot, Abandoned)],
        left_out=commit.left_out if commit else {},
        trades=[
            Trade(each.seller, each.buyer, each.energy_kwh, delivered.get(each), each.price, each.cost_micro / MICRO)
            for each in sorted(contracts, key=lambda contract: -contract.energy_wh)
        ],
        residuals_wh=residuals_wh(ledger, slot),
        flows=flows(site, _mean(samples)),
        metered=metered,
    )


def _day_view(ledger: Ledger, site: Site, slot: int) -> DayView | None:
    days = [entry.day for entry in ledger.of_slot(slot, Planned) if entry.day] if site.control.plans else []
    if not days:
        return None
    return DayView(
        horizon_from(slot, site.timing.slot_s).edges,
        export_kw=[watts / 1000 for watts in days[-1].exchange_w],
        price=[micro / MICRO for micro in days[-1].prices_micro],
        rating_kva=site.grid.transformer.rating_kva if site.grid.transformer else None,
        rounds=days[-1].rounds,
    )


def _samples(ledger: Ledger, site: Site, slot: int, bills: list[Bill]) -> list[Powers]:
    """A few of the slot's ticks or, once those have expired, its metered energy as a steady power."""
    if traces := list(ledger.traces(TickTrace, slot, slot + 1)):
        return [powers_of(trace.power, trace.by_phase_w) for trace in traces[:: math.ceil(len(traces) / _MOST_SAMPLES)]]
    per_hour = HOUR_S / site.timing.slot_s
    export_wh: Counter[str] = Counter()
    for bill in bills:
        if bill.metered:
            export_wh[bill.customer] += bill.metered.export_wh - bill.metered.import_wh
    return [{name: (energy_wh * per_hour, 0) for name, energy_wh in export_wh.items()}]


def _mean(samples: list[Powers]) -> Powers:
    seen = defaultdict(list)
    for powers in samples:
        for name, power in powers.items():
            seen[name].append(power)
    return {name: [sum(each) / len(own) for each in zip(*own, strict=False)] for name, own in seen.items()}
