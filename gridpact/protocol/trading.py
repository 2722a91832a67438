"""A customer's own arithmetic in the cycle: its offer, its ADMM step and its check of a proposal."""

import math
from collections.abc import Sequence

from gridpact.errors import PeerError
from gridpact.home.household import Home, Position, Prospect
from gridpact.market.case import Buyer, Seller
from gridpact.market.contracts import Contract
from gridpact.market.local import local_step
from gridpact.market.settlement import Prices
from gridpact.protocol.messages import Iterate, Offer, Step
from gridpact.units import HOUR_S, MICRO, NOISE, WH_PER_KWH


def write_offer(slot: int, slot_s: int, home: Home, prospect: Prospect, prices: Prices) -> Offer:
    span, hours = prospect.span, slot_s / HOUR_S
    return Offer(
        slot=slot,
        surplus_wh=int(max(span.highest_w, 0) * hours),
        demand_wh=int(max(-span.lowest_w, 0) * hours) if span.highest_w <= 0 else 0,
        prices=prices,
        price_cap_micro=None if home.price_cap is None else math.floor(home.price_cap * MICRO + NOISE),
        span=span,
        day_ahead_w=prospect.day_ahead_w,
        stored_wh=prospect.stored_wh,
        room_wh=prospect.room_wh,
    )


def as_party(name: str, offer: Offer) -> Seller | Buyer:
    if not offer.surplus_wh:
        retail_price = offer.prices.retail_micro / MICRO
        return Buyer(id=name, demand_kwh=offer.demand_wh / WH_PER_KWH, retail_price=retail_price)
    return Seller(
        id=name,
        surplus_kwh=offer.surplus_wh / WH_PER_KWH,
        feed_in_price=offer.prices.feed_in_micro / MICRO,
        price_cap=None if offer.price_cap_micro is None else offer.price_cap_micro / MICRO,
    )


def take_step(step: Step, party: Seller | Buyer) -> Iterate:
    try:
        return Iterate.to(step, answer=local_step(step.question, party))
    except (ValueError, ArithmeticError):
        raise PeerError("malformed", "the step has no answer") from None


def position(offer: Offer, contracts: Sequence[Contract], target_wh: int, slot_s: int) -> Position:
    contracted_wh = sum(contract.energy_wh for contract in contracts) * (1 if offer.surplus_wh else -1)
    hours = slot_s / HOUR_S
    return Position(contracted_wh / hours, target_wh / hours, export_pays=offer.prices.feed_in_micro >= 0)


def objection(name: str, offer: Offer, contracts: Sequence[Contract]) -> str | None:
    """Say why a customer must not sign these contracts, if it must not."""
    sells = offer.surplus_wh > 0
    for contract in contracts:
        if (contract.seller if sells else contract.buyer) != name or contract.seller == contract.buyer:
            return "a contract is not on the side that was offered"
        if contract.energy_wh <= 0 or min(contract.price_micro, contract.discount_micro, contract.fee_micro) < 0:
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
