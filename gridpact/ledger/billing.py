"""From a slot's meter readings, as they come in, to its bills. The PCC and replay both bill this way."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from gridpact.market.settlement import NO_ENERGY, Bill, Energy, Prices, beyond_contracts, write_bills
from gridpact.market.sharing import SharingTerms, scarcity_share, share
from gridpact.protocol.records import Unsettled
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

    terms, shared = _terms(record, site), dict(record.shared)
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


def _terms(record: Unsettled, site: Site) -> SharingTerms:
    market, seller_share = site.market, record.seller_share
    if seller_share is None:
        supply_wh = sum(each.export_wh for each in record.metered.values())
        demand_wh = sum(each.import_wh for each in record.metered.values())
        seller_share = (
            scarcity_share(supply_wh, demand_wh) if market.seller_share == "scarcity" else market.seller_share
        )

    # Each is rounded toward the inside of the band, as for a contract.
    caps = {each.id: each.price_cap_micro for each in site.customers if each.price_cap_micro is not None}
    fee, floor = (math.ceil(price * MICRO - NOISE) for price in (market.grid_fee, market.price_floor))
    return SharingTerms(seller_share, fee, floor, caps)
