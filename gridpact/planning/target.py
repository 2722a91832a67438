"""From a slot's offers to its case: the controller's target, and the pairs that may trade."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gridpact.grid.controller import Controller, DayAhead, Homes, checked_dispatch
from gridpact.grid.pairing import match_upward, nearest_sellers
from gridpact.grid.phases.homes import Phases
from gridpact.market.case import Buyer, Case, Pair, Seller, Terms
from gridpact.market.sharing import LEAST_SHARE, scarcity_share
from gridpact.protocol.messages import Offer
from gridpact.protocol.party import as_party
from gridpact.protocol.records import DayPlan
from gridpact.site import Site
from gridpact.units import HOUR_S, MICRO, WH_PER_KWH


@dataclass(frozen=True)
class Target:
    case: Case
    shares: dict[str, dict[str, float]] | None  # of source and load, where the DERs control themselves
    broken_limits: list[str]

    @property
    def target_wh(self) -> dict[str, int]:
        """What the target has each customer supply; negative where it is supplied."""
        totals: Counter[str] = Counter()
        for pair in self.case.pairs:
            totals[pair.seller] += round(pair.target_kwh * WH_PER_KWH)
            totals[pair.buyer] -= round(pair.target_kwh * WH_PER_KWH)
        return totals


def slot_target(site: Site, controller: Controller, offers: Mapping[str, Offer], day: DayPlan | None = None) -> Target:
    names = sorted(offers)
    spans = [offers[name].span for name in names]
    homes = Homes.of([site.bus[name] for name in names], spans, day_ahead(offers.values()))
    if site.has_phases:
        homes = replace(homes, phases=Phases.of([site.wiring[name] for name in names], spans))
    dispatch = checked_dispatch(controller, site.tree, homes)

    shares: dict[str, dict[str, float]] | None = None
    if dispatch.shares is None:
        supplies_w = match_upward(site.tree, homes.bus, dispatch.active_w)
    else:
        supplies_w = {pair: -share * homes.lowest_w[pair[1]] for pair, share in dispatch.shares.items()}
        shares = {name: {} for name in names}
        for (source, load), share in dispatch.shares.items():
            shares[names[source]][names[load]] = share

    sellers = [home for home, name in enumerate(names) if offers[name].surplus_wh > 0]
    buyers = [home for home, name in enumerate(names) if offers[name].demand_wh > 0]
    count = len(sellers) if site.market.neighbours == "all" else site.market.neighbours
    nearest = nearest_sellers(site.tree, homes.bus, sellers, count)

    selling, buying = set(sellers), set(buyers)
    listed = {(seller, buyer) for buyer in buyers for seller in nearest[homes.bus[buyer]]}
    hours = site.timing.slot_s / HOUR_S
    supplies_wh = {pair: round(power_w * hours) for pair, power_w in supplies_w.items()}
    listed |= {(i, j) for (i, j), energy_wh in supplies_wh.items() if energy_wh and i in selling and j in buying}
    pairs = [
        Pair(seller=names[i], buyer=names[j], target_kwh=supplies_wh.get((i, j), 0) / WH_PER_KWH)
        for i, j in sorted(listed)
    ]

    case = Case(
        **_terms(site, offers.values(), day).model_dump(),
        sellers=[_party(site, names[home], offers[names[home]]) for home in sellers],
        buyers=[_party(site, names[home], offers[names[home]]) for home in buyers],
        pairs=pairs,
    )
    return Target(case, shares, dispatch.broken_limits)


def day_ahead(offers: Iterable[Offer]) -> DayAhead | None:
    if not (known := [offer for offer in offers if len(offer.day_ahead_w) == 24]):
        return None
    return DayAhead(
        np.sum([offer.day_ahead_w for offer in known], axis=0, dtype=float),
        stored_wh=sum(offer.stored_wh for offer in known),
        room_wh=sum(offer.room_wh for offer in known),
    )


def _terms(site: Site, offers: Collection[Offer], day: DayPlan | None) -> Terms:
    """The site's terms for one slot. Under a plan, α is only a ceiling, and a discount follows what the grid gains."""
    market = site.market
    terms = market.model_dump(include=set(Terms.model_fields))
    if market.seller_share == "scarcity":
        supply_wh, demand_wh = sum(each.surplus_wh for each in offers), sum(each.demand_wh for each in offers)
        share = day.seller_shares[0] if day else scarcity_share(supply_wh, demand_wh)
        terms["seller_share"] = min(max(share, LEAST_SHARE), 1 - LEAST_SHARE)
    if site.control.plans:
        # No price is above retail / (1 − α), so this keeps the discount on a kWh within the shadow price.
        worth_micro = max(day.shadow_price_micro, 0) if day else 0
        retail_micro = max(1, *(each.prices.retail_micro for each in offers))
        terms["alpha"] = min(market.alpha, worth_micro * MICRO // (worth_micro + retail_micro) / MICRO)
    return Terms(**terms)


def _party(site: Site, name: str, offer: Offer) -> Seller | Buyer:
    party, customer = as_party(name, offer), site.customer[name]
    relief = site.reliefs(offer.slot, {name: offer.prices}).get(name)
    as_buyer = {"grid_weight": customer.grid_weight, "fee": relief.fee_micro / MICRO if relief else 0}
    own = {"weight": customer.weight, "region": site.region(name)}
    return party.model_copy(update=own | ({} if offer.surplus_wh else as_buyer))
