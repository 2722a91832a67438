"""What a kWh from or to the neighbours gains over a horizon: for the street, and for a home on each tariff.

Prices are per kWh. Arrays are shaped (tariff, step), and powers (home, step).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gridpact.arrays import Flags, Floats
from gridpact.market.settlement import Prices
from gridpact.planning.horizon import Horizon
from gridpact.planning.worth import per_kwh
from gridpact.site import Site
from gridpact.units import MICRO

# A Wh an hour, which keeps a side that nobody is on from having no mean.
_TRIFLE_KW = 1e-3
# Even a home that can gain nothing has this stake, since a step of ADMM needs a penalty.
_LEAST_STAKE = 0.1


@dataclass(frozen=True)
class MeanTariffs:
    """For each step: the means over those who import and those who export."""

    retail: Floats
    feed_in: Floats
    gain: Floats


class Tariffs:
    def __init__(self, site: Site, horizon: Horizon, outlooks: Mapping[str, list[Prices]]) -> None:
        """The homes come in the order of their rows."""
        self.of = {home: site.tariff_name(site.customer[home]) for home in outlooks}
        one_home = {tariff: home for home, tariff in self.of.items()}
        self._names = list(one_home)
        self._is_on = np.array([[own == tariff for own in self.of.values()] for tariff in self._names], dtype=float)

        by_tariff = {home: outlooks[home] for home in one_home.values()}
        self._retail, self._feed_in = np.array([*map(per_kwh, by_tariff.values())]).swapaxes(0, 1)
        # The most that a buyer can pay a neighbour, and the least at which any of them trades.
        self._affordable = _whole(self._retail - site.market.grid_fee - _own_fees(site, horizon, by_tariff))
        self.floor = max(site.market.price_floor, 0)

    @property
    def swing(self) -> float:
        """The most by which any one price differs between two steps."""
        return float(np.ptp([self._retail, self._feed_in], axis=-1).max())

    def mean(self, power_kw: Floats, flexible_kw: Floats) -> MeanTariffs:
        """A home that plans may come to either side."""
        buyers, sellers = self._sides(power_kw, flexible_kw[:, None] / 2)
        retail, affordable = (np.array([self._retail, self._affordable]) * buyers).sum(axis=1)
        feed_in = (self._feed_in * sellers).sum(axis=0)
        return MeanTariffs(retail, feed_in, self._gain(feed_in, affordable))

    def stakes(self, power_kw: Floats, mean: MeanTariffs) -> dict[str, tuple[Floats, Floats]]:
        """For each tariff, in buying and in selling: the gain with the other side, as a share of the street's."""
        buyers, sellers = self._sides(power_kw)
        gain = self._gain(self._feed_in[:, None], self._affordable[None])
        own = np.array([(gain * sellers[:, None]).sum(axis=0), (gain * buyers).sum(axis=1)])
        stakes = np.divide(own, mean.gain, out=np.ones_like(own), where=mean.gain > 0).round(2).clip(_LEAST_STAKE, 1)
        return dict(zip(self._names, zip(*stakes, strict=True), strict=True))

    def gains(self, power_kw: Floats, seller_shares: Floats) -> dict[str, tuple[Floats, Floats]]:
        """For each tariff, on a kWh bought and on one sold. The long side shares only part of its energy.

        As in sharing, each two tariffs that can gain trade pro rata, at a price of their own. Here the sellers' tariff
        is the first axis, and the buyers' the second.
        """
        feed_in, affordable = self._feed_in[:, None], self._affordable[None]
        price = (feed_in + seller_shares * (affordable - feed_in)).clip(self.floor)
        can_trade = (affordable > feed_in) & (affordable >= self.floor)

        flows_kw = self._is_on @ power_kw.clip(0), self._is_on @ (-power_kw).clip(0)
        sold, bought = _matched(can_trade, *flows_kw)
        buying, selling = ((affordable - price) * bought).sum(axis=0), ((price - feed_in) * sold).sum(axis=1)
        return dict(zip(self._names, zip(buying, selling, strict=True), strict=True))

    def _sides(self, power_kw: Floats, may_kw: Floats | float = 0) -> tuple[Floats, Floats]:
        """Each tariff's share of what is imported, and of what is exported."""
        buyers, sellers = (self._is_on @ (side_kw.clip(0) + may_kw + _TRIFLE_KW) for side_kw in (-power_kw, power_kw))
        return buyers / buyers.sum(axis=0), sellers / sellers.sum(axis=0)

    def _gain(self, feed_in: Floats, affordable: Floats) -> Floats:
        return np.where(_whole(affordable) < self.floor, 0, _whole(affordable - feed_in).clip(0))


def _matched(can_trade: Flags, supply_kw: Floats, demand_kw: Floats) -> tuple[Floats, Floats]:
    """For each two tariffs: the share of the sellers' energy that goes to those buyers, and of the buyers' that it is.

    They are matched pro rata, and again with what is left. Each time, one side of at least one tariff is used up.
    """
    sold, bought = np.zeros((2, *can_trade.shape))
    for _ in range(2 * len(can_trade) - 1):
        unsold, unbought = 1 - sold.sum(axis=1, keepdims=True), 1 - bought.sum(axis=0, keepdims=True)
        offered_kw, wanted_kw = can_trade * unsold * supply_kw[:, None], can_trade * unbought * demand_kw
        long_kw = np.maximum(offered_kw.sum(axis=0), wanted_kw.sum(axis=1, keepdims=True)).clip(_TRIFLE_KW)
        sold, bought = sold + unsold * wanted_kw / long_kw, bought + unbought * offered_kw / long_kw
        if (offered_kw * wanted_kw / long_kw).max() < _TRIFLE_KW:
            break
    return sold, bought


def _whole(prices: Floats) -> Floats:
    """In whole millionths, as bills compare them."""
    return prices.round(6)


def _own_fees(site: Site, horizon: Horizon, outlooks: Mapping[str, list[Prices]]) -> Floats | float:
    """By home and step: what it still pays of its tariff on a local kWh."""
    if not site.has_parts:
        return 0.0
    steps = (
        site.reliefs(start, {home: prices[step] for home, prices in outlooks.items()}, end - start)
        for step, (start, end) in enumerate(pairwise(horizon.edges))
    )
    return np.array([[each.fee_micro / MICRO for each in reliefs.values()] for reliefs in steps]).T
