"""A case as arrays: its open pairs, their price bands, and the coefficients of its rule."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridpact.arrays import Flags, Floats, Ints, round_down, round_up
from gridpact.market.case import Case
from gridpact.units import MICRO

# No band reaches past a million a kWh, however close alpha comes to 1.
_NO_CAP = 1e6
# A smaller margin on a kWh is rounding error.
_NO_MARGIN = 1e-12

# The default weights of rule `paper`. A buyer's is its demand, and a seller's is this times its surplus.
_SELLER_WEIGHT = 0.3
# The weight of a buyer's distance from the target is this over its demand.
_GRID_WEIGHT = 10


@dataclass(frozen=True)
class Book:
    """Parties are the sellers, then the buyers. Of `owners`, row 0 is each pair's seller and row 1 its buyer."""

    case: Case
    ids: list[str]
    limit_kwh: Floats
    tariff: Ints  # micro; feed-in for a seller, retail for a buyer
    fee: Ints  # micro, for each party; a seller pays none

    open_pairs: Ints  # positions in case.pairs
    owners: Ints
    target_kwh: Floats
    lowest: Ints  # micro
    highest: Ints  # micro

    @classmethod
    def of(cls, case: Case) -> "Book":
        sellers, buyers = case.sellers, case.buyers
        ids = [party.id for party in case.parties]
        limit_kwh = np.array([s.surplus_kwh for s in sellers] + [b.demand_kwh for b in buyers], dtype=float)
        number = {name: position for position, name in enumerate(ids)}
        owners = np.array(
            [[number[p.seller] for p in case.pairs], [number[p.buyer] for p in case.pairs]], dtype=np.int64
        )

        # Each price is rounded toward the inside of the band, so the band holds exactly.
        feed_in = round_up(np.array([s.feed_in_price for s in sellers]) * MICRO)
        retail = round_down(np.array([b.retail_price for b in buyers]) * MICRO)
        cap = round_down(np.array([_NO_CAP if s.price_cap is None else s.price_cap for s in sellers]) * MICRO)
        tariff = np.concatenate([feed_in, retail])
        fee = round_up(np.array([0] * len(sellers) + [case.grid_fee + b.fee for b in buyers]) * MICRO)

        floor = np.full(len(case.pairs), max(int(round_up(case.price_floor * MICRO)), 0))
        if case.rule == "paper":
            # Free energy could take an expense to zero, which has no logarithm.
            floor = np.maximum(floor, 1 + round_up(-fee[owners[1]] / (1 - case.alpha)))
        lowest = np.maximum(tariff[owners[0]], floor)
        # The PCC pays a share alpha of the price, so the buyer can afford more than retail.
        affordable = (tariff - fee)[owners[1]] / (1 - case.alpha)
        highest = round_down(np.clip(affordable, -1, cap[owners[0]]))

        kept = np.flatnonzero((lowest <= highest) & (limit_kwh[owners] > 0).all(axis=0))
        target_kwh = np.array([p.target_kwh for p in case.pairs], dtype=float)
        return cls(
            case,
            ids,
            limit_kwh,
            tariff,
            fee,
            kept,
            owners[:, kept],
            target_kwh[kept],
            lowest[kept],
            highest[kept],
        )

    def __len__(self) -> int:
        return len(self.open_pairs)

    @property
    def quantities(self) -> int:
        """How many numbers are decided for each pair: its energy and, under rule `paper`, a gain."""
        return 1 if self.case.rule == "split" else 2

    def per_party(self, amounts: Floats | Ints) -> Floats:
        """Add up amounts, given for each pair or for each side of each pair, by party."""
        both = np.broadcast_to(amounts, self.owners.shape)
        return np.bincount(self.owners.ravel(), both.ravel(), len(self.ids)).astype(float)

    @cached_property
    def feed_in(self) -> Floats:
        """γ of each pair."""
        return np.asarray(self.tariff[self.owners[0]] / MICRO)

    @cached_property
    def ceiling(self) -> Floats:
        """π of each pair: the most that a local kWh may cost its buyer."""
        return np.asarray((self.tariff - self.fee)[self.owners[1]] / MICRO)

    @cached_property
    def margin(self) -> Floats:
        """σ = π − (1−α)γ: the buyer's gain on a kWh plus 1−α times the seller's, whatever the price."""
        return self.ceiling - (1 - self.case.alpha) * self.feed_in

    @cached_property
    def gain_band(self) -> tuple[Floats, Floats]:
        """The least and the most that a seller can gain on a kWh."""
        return self.lowest / MICRO - self.feed_in, self.highest / MICRO - self.feed_in

    @cached_property
    def best_margin(self) -> float:
        best = float(self.margin.max(initial=0))
        return best if best > _NO_MARGIN else 1.0

    @cached_property
    def curvature(self) -> Floats:
        """The second derivative of the objective in each pair's energy."""
        if self.case.rule == "split":
            return np.asarray(2 * self.case.efficiency_weight / self.limit_kwh[self.owners[1]])
        return np.asarray(2 * self.grid_weight[self.owners[1] - len(self.case.sellers)])

    @cached_property
    def grid_weight(self) -> Floats:
        """The weight of each buyer's distance under rule `paper`."""
        given = np.array([buyer.grid_weight or 0 for buyer in self.case.buyers], dtype=float)
        demand_kwh = self.limit_kwh[~self.is_seller]
        default = np.divide(_GRID_WEIGHT, demand_kwh, out=np.zeros_like(demand_kwh), where=demand_kwh > 0)
        return np.where(given > 0, given, default)

    def pull(self, best_margin: float) -> Floats:
        """The objective in a pair's energy h is curvature·h²/2 − pull·h."""
        reward = self.margin / best_margin if self.case.rule == "split" else 0
        return self.curvature * self.target_kwh + reward

    @cached_property
    def is_seller(self) -> Flags:
        return np.arange(len(self.ids)) < len(self.case.sellers)

    @cached_property
    def weight(self) -> Floats:
        """λ of each party under rule `paper`."""
        given = np.array([party.weight or 0 for party in self.case.parties], dtype=float)
        return np.where(given > 0, given, np.where(self.is_seller, _SELLER_WEIGHT, 1) * self.limit_kwh)

    @cached_property
    def at_tariff(self) -> Floats:
        """Each party's revenue or expense if it trades nothing locally."""
        return self.limit_kwh * self.tariff / MICRO

    def without_logarithm(self) -> str | None:
        """Name a party whose revenue or expense cannot be positive, as rule `paper` needs."""
        paying = self.per_party(self.highest) > 0

        for troubled, cause in (
            (self.is_seller & (self.tariff < 0), "has a negative feed_in_price"),
            (self.is_seller & (self.tariff == 0) & ~paying, "can earn nothing"),
            (~self.is_seller & (self.tariff <= 0), "has no positive retail_price"),
        ):
            for party in np.flatnonzero(troubled & (self.limit_kwh > 0)):
                return f'"{self.ids[party]}" {cause}'
        return None
