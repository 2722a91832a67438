"""From a slot's meter readings, as they come in, to its bills. The PCC and replay both bill this way."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from gridpact.market.settlement import NO_ENERGY, Bill, Energy, Prices, beyond_contracts, write_bills
from gridpact.market.sharing import SharingTerms, scarcity_share, share
from gridpact.protocol.state import Unsettled
from gridpact.site import Site
from gridpact.units import MICRO, NOISE


def bill_readings(
    record: Unsettled, prices: Mapping[str, Prices], energy: Mapping[str, Energy], sharers: Collection[str] = ()
) -> tuple[list[Bill], Unsettled]:
    """Bill some new readings of a slot, and note which of their homes agree to share."""
    prices, metered, due = {**prices, **record.prices}, {**record.metered, **energy}, {*record.unpriced, *energy}
    priced = {name: own for name, own in metered.items() if name in prices or name not in due}
    bills = write_bills(record.contracts, priced, prices, newly_read=due & prices.keys())
    if record.estimated:
        bills = [replace(b, is_estimated=True) if b.metered and b.customer in record.estimated else b for b in bills]

    update = {
        "metered": metered,
        "unpriced": sorted(due - prices.keys()),
        "sharers": sorted({*record.sharers, *sharers}),
        # Energy that is traded later must leave the tariff at the price at which it was billed.
        "prices": record.prices | {bill.customer: bill.prices for bill in bills},
    }
    return bills, record.model_copy(update=update)


def share_the_rest(record: Unsettled, bills: list[Bill], site: Site) -> tuple[list[Bill], Unsettled]:
    """Share what neither a contract nor an earlier sharing has taken, and add that to the bills."""
    beyond = beyond_contracts(record.contracts, record.metered)
    priced = [name for name in record.sharers if name not in record.unpriced]
    left = {name: beyond[name] - record.shared.get(name, NO_ENERGY) for name in priced}

    terms = sharing_terms(site, record.slot, record.metered, record.prices, record.seller_share)
    shared = dict(record.shared)
    by_home = {bill.customer: bill for bill in bills}
    for name, parts in share(left, record.prices, terms).items():
        by_home[name] = replace(by_home.get(name) or Bill(name, record.prices[name], []), shared=tuple(parts))
        shared[name] = shared.get(name, NO_ENERGY) + by_home[name].energy_shared

    update = {
        "shared": shared,
        "is_sharing": True,
        "seller_share": terms.seller_share if shared else record.seller_share,
    }
    return [by_home[name] for name in sorted(by_home)], record.model_copy(update=update)


def end_sharing(record: Unsettled) -> Unsettled:
    return record.model_copy(update={"sharers": [], "sharing_since": None, "is_sharing": False})


def is_open(record: Unsettled) -> bool:
    """Whether a slot must still be held: for a price, for a contract's meter, or for a member who may yet share."""
    return bool(record.unpriced or unmetered(record) or record.sharing_since is not None)


def unmetered(record: Unsettled) -> set[str]:
    """The parties to a slot's contracts whose meters have not reported."""
    return {name for contract in record.contracts for name in (contract.seller, contract.buyer)} - record.metered.keys()


def forgone(site: Site, slot: int, bills: Iterable[Bill]) -> tuple[int, int]:
    """What the grid operator and the state go without on the energy that these bills buy from neighbours."""
    bought = [bill for bill in bills if bill.deliveries or bill.shared] if site.has_parts else []
    reliefs, grid, state = site.reliefs(slot, {bill.customer: bill.prices for bill in bought}), 0, 0
    for bill in bought:
        trades = [(each.contract, each.delivered_wh) for each in bill.deliveries]
        for contract, energy_wh in trades + [(each, each.energy_wh) for each in bill.shared]:
            if contract.buyer == bill.customer and (relief := reliefs.get(bill.customer)):
                # The market's own grid_fee and discounts are the grid operator's too.
                own_micro = contract.fee_micro - relief.fee_micro - contract.discount_micro
                grid += energy_wh * (relief.grid_micro - own_micro)
                state += energy_wh * relief.state_micro
    return grid, state


def sharing_terms(
    site: Site, slot: int, metered: Mapping[str, Energy], prices: Mapping[str, Prices], seller_share: float | None
) -> SharingTerms:
    """With no share from the slot's market, the site's holds."""
    market = site.market
    if seller_share is None:
        supply_wh = sum(each.export_wh for each in metered.values())
        demand_wh = sum(each.import_wh for each in metered.values())
        seller_share = (
            scarcity_share(supply_wh, demand_wh) if market.seller_share == "scarcity" else market.seller_share
        )

    # Each is rounded toward the inside of the band, as for a contract.
    caps = {each.id: each.price_cap_micro for each in site.customers if each.price_cap_micro is not None}
    fee, floor = (math.ceil(price * MICRO - NOISE) for price in (market.grid_fee, market.price_floor))
    own_fees = {name: each.fee_micro for name, each in site.reliefs(slot, prices).items()}
    fixed = None if market.shared_price is None else round(market.shared_price * MICRO)
    return SharingTerms(seller_share, fee, floor, caps, own_fees, fixed)
