"""The logged offers under other terms, settled against the logged meters."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gridpact.errors import InputError
from gridpact.grid.controller import find_controller
from gridpact.ledger.reader import Ledger
from gridpact.market.case import Case
from gridpact.market.clearing import clear_centrally, runnable
from gridpact.market.contracts import Contract
from gridpact.market.outcome import Outcome
from gridpact.market.settlement import Energy, Prices, Statement, write_bills
from gridpact.planning.target import slot_target
from gridpact.protocol.messages import Offer
from gridpact.protocol.records import Committed, Planned, Settled
from gridpact.protocol.wire import peek
from gridpact.schema import parse
from gridpact.series import Series
from gridpact.site import Site
from gridpact.tariff import PriceFile
from gridpact.units import currency

RECOMPUTED = "the target, the pairs, the contracts and the bills of each slot that was cleared"
HELD = "who took part, their forecasts and offers, and the meter readings; so batteries and losses do not respond"


@dataclass
class Totals:
    contracted_wh: int = 0
    distance_kwh: float = 0
    statement: Statement = field(default_factory=Statement)

    def add(self, case: Case, contracts: list[Contract], metered: dict[str, Energy], prices: dict[str, Prices]) -> None:
        self.contracted_wh += sum(contract.energy_wh for contract in contracts)
        self.distance_kwh += Outcome(case, contracts, case.alpha, 0, 0).distance_kwh
        for bill in write_bills(contracts, metered, prices, newly_read=metered.keys() & prices):
            self.statement.add(bill)

    @property
    def figures(self) -> dict[str, float]:
        total = self.statement
        amounts = {
            "seller_gain": total.selling_gain,
            "buyer_gain": total.buying_gain,
            "pcc_discounts": total.discount,
            "pcc_cost": total.saving,
            "bills": total.bill,
        }
        energies = {"contracted_kwh": self.contracted_wh / 1000, "traded_kwh": total.sold_wh / 1000}
        money = {name: float(currency(amount)) for name, amount in amounts.items()}
        return energies | {"distance_kwh": self.distance_kwh} | money


@dataclass(frozen=True)
class Changes:
    """What to change: another site with its price files, and then single keys of its tables."""

    site: Site | None = None
    price_files: Mapping[PriceFile, Series] = field(default_factory=dict)
    market: Mapping[str, object] = field(default_factory=dict)
    control: Mapping[str, object] = field(default_factory=dict)
    every_tariff: Mapping[str, object] = field(default_factory=dict)

    def applied_to(self, logged: Site) -> Site:
        data = (self.site or logged).replace(timing=logged.timing).model_dump()
        data["market"] |= self.market
        data["control"] |= self.control
        for tariff in data["tariffs"].values():
            tariff |= self.every_tariff
        return parse(Site, data, source="what if")


def what_if(ledger: Ledger, period: range, changes: Changes) -> tuple[Totals, Totals]:
    """Return the totals as logged, and as they would have been."""
    if not ledger.configuration().logs_offers:
        raise InputError(f"{ledger.path}: holds no offers to try other terms on; run gridpact simulate again")

    logged, changed, site = Totals(), Totals(), None
    for row in ledger.rows(["configured", "committed"]):
        entry = row.entry
        if not isinstance(entry, Committed):
            site = changes.applied_to(ledger.configuration(row.number + 1).site)
            continue
        if not site or entry.slot not in period:
            continue

        plan = next(each for each in ledger.of_slot(entry.slot, Planned) if each.attempt == entry.attempt)
        envelopes = (peek(payload.encode()) for payload in plan.offers)
        offers = {each.sender: each.body for each in envelopes if isinstance(each.body, Offer)}
        bills = [bill for settled in ledger.of_slot(entry.slot, Settled) for bill in settled.bills]
        metered = {bill.customer: bill.metered for bill in bills if bill.metered}
        prices = {bill.customer: bill.prices for bill in bills} | {name: each.prices for name, each in offers.items()}
        logged.add(plan.case, [signed.contract for signed in entry.contracts], metered, prices)

        prices |= site.prices(entry.slot, changes.price_files)
        case = _case(site, {name: offer.model_copy(update={"prices": prices[name]}) for name, offer in offers.items()})
        changed.add(case, clear_centrally(case).contracts, metered, prices)
    return logged, changed


def _case(site: Site, offers: dict[str, Offer]) -> Case:
    if strangers := offers.keys() - site.customer.keys():
        raise InputError(f'--site: has no customer "{min(strangers)}", who is in the ledger; add it')
    if site.control.controller == "peak-shaving" and not any(offer.day_ahead_w for offer in offers.values()):
        raise InputError("peak-shaving needs day-ahead forecasts, which this ledger lacks; use gridpact simulate")
    return runnable(slot_target(site, find_controller(site.control.controller)(), offers).case)[0]
