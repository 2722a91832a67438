"""Sharing what the meters show beyond the contracts, pro rata, in whole Wh and so that the money balances exactly.

Homes with the same terms form a group. Each group of sellers is matched with each group of buyers that can gain from
it, in proportion to what they have left, at one price for the two.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from gridpact.market.contracts import Contract
from gridpact.market.settlement import STREET, Energy, Prices
from gridpact.units import NOISE

# However scarce or plentiful local energy is, the other side keeps this share of the gain.
LEAST_SHARE = 0.1

_Left = dict[str, int]  # Wh, by home


@dataclass(frozen=True)
class SharingTerms:
    seller_share: float
    fee_micro: int
    floor_micro: int
    caps_micro: Mapping[str, int]  # of the sellers that have one
    own_fees_micro: Mapping[str, int] = field(default_factory=dict)  # of the buyers, beside that for all
    fixed_micro: int | None = None  # the price, whatever the seller's share comes to

    def price_micro(self, feed_in_micro: int, cap_micro: int | None, retail_micro: int) -> int | None:
        """Return None where no price lets anyone gain without the other side losing."""
        affordable = retail_micro - self.fee_micro
        lowest = max(feed_in_micro, self.floor_micro, 0)
        highest = affordable if cap_micro is None else min(affordable, cap_micro)
        if lowest > highest or affordable <= feed_in_micro:
            return None
        if self.fixed_micro is not None:
            return self.fixed_micro if lowest <= self.fixed_micro <= highest else None
        return min(max(round(feed_in_micro + self.seller_share * (affordable - feed_in_micro)), lowest), highest)


def scarcity_share(supply: float, demand: float) -> float:
    """The sellers' share of the gain where no plan gives one."""
    return min(max(demand / (supply + demand), LEAST_SHARE), 1 - LEAST_SHARE) if supply + demand else 0.5


def within_keys(metered: Mapping[str, Energy], keys: Mapping[str, float]) -> dict[str, Energy]:
    """Under fixed keys a member buys at most its own part of all export. What it does not use is not passed on."""
    export_wh = sum(each.export_wh for each in metered.values())
    return {
        name: Energy(min(own.import_wh, int(keys.get(name, 0) * export_wh + NOISE)), own.export_wh)
        for name, own in metered.items()
    }


def share(left: Mapping[str, Energy], prices: Mapping[str, Prices], terms: SharingTerms) -> dict[str, list[Contract]]:
    """Return what each home sells to the street and buys from it."""
    sellers: dict[tuple[int, int | None], _Left] = defaultdict(dict)
    buyers: dict[tuple[int, int], _Left] = defaultdict(dict)
    for name, energy in sorted(left.items()):
        if energy.export_wh > 0:
            sellers[prices[name].feed_in_micro, terms.caps_micro.get(name)][name] = energy.export_wh
        if energy.import_wh > 0:
            buyers[prices[name].retail_micro, terms.own_fees_micro.get(name, 0)][name] = energy.import_wh

    supply, demand = list(sellers.values()), list(buyers.values())
    prices_micro = {
        (seller, buyer): price
        for seller, offered in enumerate(sellers)
        for buyer, (retail_micro, own_fee_micro) in enumerate(buyers)
        if (price := terms.price_micro(*offered, retail_micro - own_fee_micro)) is not None
    }
    totals_wh = ([sum(group.values()) for group in side] for side in (supply, demand))

    fees_micro = [terms.fee_micro + own_fee_micro for _, own_fee_micro in buyers]
    shared: dict[str, list[Contract]] = defaultdict(list)
    for (seller, buyer), energy_wh in _match(*totals_wh, pairs=list(prices_micro)).items():
        amounts = prices_micro[seller, buyer], 0, fees_micro[buyer]
        for name, own_wh in _take(supply[seller], energy_wh).items():
            shared[name].append(Contract(name, STREET, own_wh, *amounts))
        for name, own_wh in _take(demand[buyer], energy_wh).items():
            shared[name].append(Contract(STREET, name, own_wh, *amounts))
    return dict(shared)


def _match(supply_wh: list[int], demand_wh: list[int], *, pairs: list[tuple[int, int]]) -> dict[tuple[int, int], int]:
    """Match groups pro rata, again with what is left until that gives nothing, and then the last Wh in order."""
    flows = dict.fromkeys(pairs, 0)

    def send(seller: int, buyer: int, energy_wh: int) -> None:
        flows[seller, buyer] += energy_wh
        supply_wh[seller] -= energy_wh
        demand_wh[buyer] -= energy_wh

    while True:
        wanted_from, offered_to = [0] * len(supply_wh), [0] * len(demand_wh)
        for seller, buyer in pairs:
            wanted_from[seller] += demand_wh[buyer]
            offered_to[buyer] += supply_wh[seller]
        parts_wh = [supply_wh[i] * demand_wh[j] // max(wanted_from[i], offered_to[j], 1) for i, j in pairs]
        if not any(parts_wh):
            break
        for pair, energy_wh in zip(pairs, parts_wh, strict=True):
            send(*pair, energy_wh)

    for seller, buyer in pairs:
        send(seller, buyer, min(supply_wh[seller], demand_wh[buyer]))
    return {pair: energy_wh for pair, energy_wh in flows.items() if energy_wh}


def _take(group: _Left, energy_wh: int) -> dict[str, int]:
    """Take this much from a group's homes, pro rata and by largest remainder."""
    total_wh = sum(group.values())
    taken = {name: energy_wh * own_wh // total_wh for name, own_wh in group.items()}
    by_remainder = sorted(group, key=lambda name: -(energy_wh * group[name] % total_wh))
    for name in by_remainder[: energy_wh - sum(taken.values())]:
        taken[name] += 1

    for name, own_wh in taken.items():
        group[name] -= own_wh
    return {name: own_wh for name, own_wh in taken.items() if own_wh}
