"""The logged offers under other terms, settled against the logged meters."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gridpact.errors import InputError
from gridpact.grid.controller import find_controller
from gridpact.ledger.reader import Ledger
from gridpact.ledger.slot_bills import bill_readings, share_the_rest
from gridpact.market.case import Case
from gridpact.market.clearing import clear_centrally, runnable
from gridpact.market.outcome import Outcome
from gridpact.market.settlement import Energy, Statement
from gridpact.planning.target import slot_target
from gridpact.protocol.messages import Metered, Offer
from gridpact.protocol.records import Committed, DayPlan, Planned, Settled
from gridpact.protocol.state import Unsettled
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

    def add(self, site: Site, case: Case, slot: Unsettled, metered: dict[str, Energy], sharers: list[str]) -> None:
        self.contracted_wh += sum(contract.energy_wh for contract in slot.contracts)
        self.distance_kwh += Outcome(case, slot.contracts, case.alpha, 0, 0).distance_kwh
        bills, slot = bill_readings(slot, {}, metered, sharers if site.market.sharing else ())
        if slot.sharers:
            bills, _ = share_the_rest(slot.model_copy(update={"seller_share": case.seller_share}), bills, site)
        for bill in bills:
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
        energies = {
            "contracted_kwh": self.contracted_wh / 1000,
            "traded_kwh": (total.sold_wh - total.shared_sold_wh) / 1000,
            "shared_kwh": total.shared_sold_wh / 1000,
        }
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
        # What is tried holds throughout.
        for change in data.get("changes", ()):
            change["market"] = {key: value for key, value in change["market"].items() if key not in self.market}
            for tariff in change["tariffs"].values():
                tariff |= self.every_tariff
        data["control"] |= self.control
        for tariff in data["tariffs"].values():
            tariff |= self.every_tariff
        return parse(Site, data, source="what if")


def what_if(ledger: Ledger, period: range, changes: Changes) -> tuple[Totals, Totals]:
    """Return the totals as logged, and as they would have been."""
    if not ledger.configuration().logs_offers:
        raise InputError(
            f"{ledger.path}: holds no offers to try other terms on; "
            "change a copy of the site file, and run gridpact simulate or share into a new folder"
        )

    logged, changed, sites = Totals(), Totals(), None
    for row in ledger.rows(["configured", "committed"]):
        entry = row.entry
        if not isinstance(entry, Committed):
            configured = ledger.configuration(row.number + 1)
            sites = configured.site, changes.applied_to(configured.site)
            continue
        if not sites or entry.slot not in period:
            continue
        was, would_be = (site.at(entry.slot) for site in sites)

        plan = next(each for each in ledger.of_slot(entry.slot, Planned) if each.attempt == entry.attempt)
        envelopes = (peek(payload.encode()) for payload in plan.offers)
        offers = {each.sender: each.body for each in envelopes if isinstance(each.body, Offer)}
        settled = ledger.of_slot(entry.slot, Settled)
        bills = [bill for each in settled for bill in each.bills]
        metered = {bill.customer: bill.metered for bill in reversed(bills) if bill.metered and not bill.is_correction}
        prices = {bill.customer: bill.prices for bill in bills} | {name: each.prices for name, each in offers.items()}
        # Where the site did not share, nobody was asked, so all are taken to agree.
        sharers = _sharers(settled) if was.market.sharing and not configured.is_simulated else list(metered)

        contracts = [signed.contract for signed in entry.contracts]
        logged.add(was, plan.case, Unsettled(slot=entry.slot, contracts=contracts, prices=prices), metered, sharers)

        prices = prices | would_be.prices(entry.slot, changes.price_files)
        offers = {name: offer.model_copy(update={"prices": prices[name]}) for name, offer in offers.items()}
        case = _case(would_be, offers, plan.day)
        contracts = clear_centrally(case).contracts
        changed.add(would_be, case, Unsettled(slot=entry.slot, contracts=contracts, prices=prices), metered, sharers)
    return logged, changed


def _sharers(settled: list[Settled]) -> list[str]:
    envelopes = (peek(payload.encode()) for entry in settled for payload in entry.readings)
    return [each.sender for each in envelopes if isinstance(each.body, Metered) and each.body.shares]


def _case(site: Site, offers: dict[str, Offer], day: DayPlan | None) -> Case:
    if strangers := offers.keys() - site.customer.keys():
        raise InputError(f'--site: has no customer "{min(strangers)}", who is in the ledger; add it')
    lacks_forecasts = site.control.controller == "peak-shaving" and not any(
        each.day_ahead_w for each in offers.values()
    )
    if lacks_forecasts or (site.control.plans and not day):
        name = site.control.controller
        raise InputError(f"{name} needs day-ahead forecasts, which this ledger lacks; use gridpact simulate")
    return runnable(slot_target(site, find_controller(site.control.controller)(), offers, day).case)[0]
