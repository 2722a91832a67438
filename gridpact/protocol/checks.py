"""What each end checks of the other's messages. Replay checks the same."""

from collections.abc import Sequence

from gridpact.errors import PeerError
from gridpact.market.contracts import Contract
from gridpact.market.settlement import STREET, Bill, Energy, Prices
from gridpact.protocol.messages import Offer, Reply
from gridpact.site import Site
from gridpact.units import HOUR_S
from gridpact.wiring import are_shares


def check_offer(site: Site, name: str, offer: Reply, prices: Prices) -> None:
    if not isinstance(offer, Offer) or (offer.surplus_wh and offer.demand_wh):
        raise PeerError("bad offer")
    if offer.prices != prices:
        raise PeerError("bad offer", "its prices are not those of its tariff")

    limit_w, battery = 1000 * site.customer[name].connection_kw, site.customer[name].battery
    if (
        max(offer.surplus_wh, offer.demand_wh) > limit_w * site.timing.slot_s / HOUR_S
        or not offer.span.is_within(limit_w)
        or max(map(abs, [*offer.day_ahead_w, *offer.plan_w, offer.flexible_w])) > limit_w
        or offer.stored_wh + offer.room_wh > (battery.capacity_wh + 1 if battery else 0)
    ):
        raise PeerError("beyond rated power")
    if offer.load_shares and not are_shares(offer.load_shares):
        raise PeerError("bad offer")


def objection(name: str, offer: Offer, contracts: Sequence[Contract]) -> str | None:
    """Say why a customer must not sign these contracts, if it must not."""
    sells = offer.surplus_wh > 0
    for contract in contracts:
        if (contract.seller if sells else contract.buyer) != name or contract.seller == contract.buyer:
            return "a contract is not on the side that was offered"
        if contract.energy_wh <= 0 or min(contract.price_micro, contract.discount_micro) < 0:
            return "a contract holds a negative amount"
        if sells and contract.price_micro < offer.prices.feed_in_micro:
            return "a price is below the feed-in tariff"
        if sells and offer.price_cap_micro is not None and contract.price_micro > offer.price_cap_micro:
            return "a price is above the cap"
        if not sells and contract.cost_micro > offer.prices.retail_micro:
            return "a kWh costs more than at the retail tariff"

    if len({(contract.seller, contract.buyer) for contract in contracts}) < len(contracts):
        return "a pair has two contracts"
    if sum(contract.energy_wh for contract in contracts) > offer.surplus_wh + offer.demand_wh:
        return "the contracts exceed what was offered"
    return None


# Why the PCC does not take a reading. A home acts on these words.
NOT_NEXT = "it does not go on from the account"
UNKNOWN_CONTRACTS = "the ledger lacks its contracts"
NOT_ENDED = "its slot has not ended"
HAS_LEFT = "this home has left the site"
# Some meters update their registers only every few minutes, and then all at once.
_REGISTER_LAG_S = 300


def most_metered_wh(connection_w: float, seconds: float) -> float:
    """A fuse carries more than its rating for a while, but not twice as much."""
    return 2 * connection_w * (seconds + _REGISTER_LAG_S) / HOUR_S


def objection_to_sharing(bill: Bill, own: Prices, unshared: Energy, cap_micro: int | None) -> str | None:
    """Say why a home must not accept what a bill shares of its energy, if it must not."""
    sales = [each for each in bill.shared if each.seller == bill.customer]
    purchases = [each for each in bill.shared if each.seller != bill.customer]
    if any({each.seller, each.buyer} != {bill.customer, STREET} for each in bill.shared):
        return "it is not between this home and the street"
    if any(each.energy_wh <= 0 for each in bill.shared):
        return "it holds a negative amount"
    if any(each.price_micro < own.feed_in_micro for each in sales):
        return "a price is below the feed-in tariff"
    if cap_micro is not None and any(each.price_micro > cap_micro for each in sales):
        return "a price is above the cap"
    if any(each.cost_micro > own.retail_micro for each in purchases):
        return "a kWh costs more than at the retail tariff"

    if (shared := bill.energy_shared).export_wh > unshared.export_wh or shared.import_wh > unshared.import_wh:
        return "it shares more than the meter showed"
    return None
