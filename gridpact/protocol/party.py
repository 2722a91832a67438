"""A customer as a party to the market: the seller or buyer that its offer makes it, and its step of ADMM."""

from gridpact.errors import PeerError
from gridpact.market.admm.local import local_step
from gridpact.market.case import Buyer, Seller
from gridpact.protocol.messages import Iterate, Offer, Step
from gridpact.units import MICRO, WH_PER_KWH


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
