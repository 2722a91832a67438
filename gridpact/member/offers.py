"""From a home's forecast to its offer, and from its contracts to what it must deliver."""

import math
from collections.abc import Sequence

from gridpact.equipment import Home
from gridpact.market.contracts import Contract
from gridpact.market.settlement import Prices
from gridpact.member.household import Position, SlotForecast
from gridpact.protocol.messages import Offer
from gridpact.units import HOUR_S, MICRO, NOISE


def write_offer(slot: int, slot_s: int, home: Home, forecast: SlotForecast, prices: Prices) -> Offer:
    span, hours = forecast.span, slot_s / HOUR_S
    return Offer(
        slot=slot,
        surplus_wh=int(max(span.highest_w, 0) * hours),
        demand_wh=int(max(-span.lowest_w, 0) * hours) if span.highest_w <= 0 else 0,
        prices=prices,
        price_cap_micro=None if home.price_cap is None else math.floor(home.price_cap * MICRO + NOISE),
        span=span,
        day_ahead_w=forecast.day_ahead_w,
        stored_wh=forecast.stored_wh,
        room_wh=forecast.room_wh,
        plan_w=forecast.plan_w,
        flexible_w=forecast.flexible_w,
    )


def position(offer: Offer, contracts: Sequence[Contract], target_wh: int, slot_s: int) -> Position:
    contracted_wh = sum(contract.energy_wh for contract in contracts) * (1 if offer.surplus_wh else -1)
    hours = slot_s / HOUR_S
    return Position(contracted_wh / hours, target_wh / hours, export_pays=offer.prices.feed_in_micro >= 0)
