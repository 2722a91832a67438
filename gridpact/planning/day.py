"""One slot's planning at the PCC: from the homes' offers to the steps that they are sent, and to the day's prices."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from gridpact.arrays import Floats
from gridpact.market.settlement import Prices
from gridpact.market.sharing import LEAST_SHARE
from gridpact.planning.gains import Tariffs
from gridpact.planning.horizon import Horizon
from gridpact.planning.line_and_voltage_limits import PhaseLimits, usable_kw
from gridpact.planning.scarcity_price import seller_shares
from gridpact.planning.street_admm import PENALTY, Street, StreetDay
from gridpact.planning.worth import typical_price
from gridpact.protocol.messages import Gains, Offer, PlanStep, Stakes
from gridpact.protocol.records import DayPlan
from gridpact.site import Site
from gridpact.units import HOUR_S, MICRO

# The share of the gain that the plan counts on. No side ever gets more, so no home plans for more than it is paid.
_COUNTED_GAIN = 1 - LEAST_SHARE


class Day:
    def __init__(
        self, site: Site, horizon: Horizon, offers: Mapping[str, Offer], outlooks: Mapping[str, list[Prices]]
    ) -> None:
        self._site, self._horizon = site, horizon
        self._row = {name: row for row, name in enumerate(sorted(offers))}
        self._power_kw = np.array([_forecast_w(offers[name], horizon) for name in self._row], dtype=float) / 1000
        self._flexible_kw = {name: offers[name].flexible_w / 1000 for name in self._row}
        self.planners = [
            name for name in self._row if self._flexible_kw[name] and len(offers[name].plan_w) == len(horizon)
        ]
        self._offers = dict(offers)
        # A planner's offer is for its own plan, and its `plan_w` is where the street's last plan stood.
        self._alone_kw = self._power_kw[:, 0].copy()
        for name in self.planners:
            self._alone_kw[self._row[name]] = offers[name].span.natural_w / 1000
        self.prices: dict[str, list[float]] = {}
        # Homes hedge no plan until the end of the last step in which a limit or the peak has had a price. That is
        # remembered, since the price is gone as soon as they make room, and would be back with their hedges.
        self.binding_until = 0.0
        self._rounds: StreetDay | None = None
        self._priced: StreetDay | None = None  # the last that gave prices, also once a silent home has ended it

        self._tariffs = Tariffs(site, horizon, {name: outlooks[name] for name in self._row})
        self._mean = self._tariffs.mean(self._power_kw, np.array([*self._flexible_kw.values()]))
        self._unit_price = typical_price(np.array([self._mean.retail, self._mean.feed_in]))
        self._stakes = {
            tariff: Stakes(buying=buying.tolist(), selling=selling.tolist())
            for tariff, (buying, selling) in self._tariffs.stakes(self._power_kw, self._mean).items()
            if min(buying.min(), selling.min()) < 1
        }
        self._shadow_price = np.zeros(len(horizon))

    @property
    def has_converged(self) -> bool:
        return self._rounds is not None and self._rounds.has_converged

    def advance(self) -> Floats:
        rounds = self._rounds = self._rounds or self._start_rounds()
        points_kw = rounds.advance(self._power_kw[[self._row[name] for name in self.planners]])
        self.prices = dict(zip(self.planners, rounds.price.tolist(), strict=True))
        self._priced, self._shadow_price = rounds, rounds.shadow_price()
        ends = compress(self._horizon.edges[1:], self._shadow_price.round(3))
        self.binding_until = max([self.binding_until, *ends])
        return points_kw

    def steps(self, slot: int, round_: int, points_kw: Floats, *, is_last: bool) -> dict[str, PlanStep]:
        gain = _short(self._counted_gain / 2 * self._unit_price)
        closing, tariff_of = self.gains() if is_last else {}, self._tariffs.of
        is_binding = self.binding_until > slot
        return {
            name: PlanStep(
                slot=slot,
                round=round_,
                point_w=np.rint(1000 * point_kw).astype(int).tolist(),
                penalty=PENALTY * self._unit_price / self._flexible_kw[name],
                gain=gain,
                closing=closing.get(tariff_of[name]),
                is_binding=is_binding,
                stakes=None if is_binding else self._stakes.get(tariff_of[name]),
            )
            for name, point_kw in zip(self.planners, points_kw, strict=True)
        }

    def take(self, plans_w: Mapping[str, list[int]], silent: Collection[str]) -> None:
        for name, plan_w in plans_w.items():
            self._power_kw[self._row[name]] = np.array(plan_w) / 1000
        if silent:
            self.planners, self._rounds = [name for name in self.planners if name not in silent], None

    def result(self, rounds: int) -> DayPlan:
        shares = self._seller_shares()
        return DayPlan(
            rounds=rounds,
            exchange_w=np.rint(1000 * self._power_kw.sum(axis=0)).astype(int).tolist(),
            seller_shares=shares.round(3).tolist(),
            prices_micro=np.rint(self._local_prices(shares) * MICRO).astype(int).tolist(),
            shadow_price_micro=round(self._shadow_price[0].round(3) * self._unit_price * MICRO),
        )

    def _local_prices(self, shares: Floats) -> Floats:
        return np.asarray((self._mean.feed_in + shares * self._mean.gain).clip(self._tariffs.floor))

    def _sharing_price(self) -> Floats:
        if self._priced:
            return self._priced.sharing_price()
        return np.asarray(-np.sign(self._power_kw.sum(axis=0)) * self._counted_gain / 2)

    @cached_property
    def _counted_gain(self) -> Floats:
        """In typical prices."""
        return _COUNTED_GAIN * self._mean.gain / self._unit_price

    @cached_property
    def _phase_limits(self) -> PhaseLimits | None:
        if not (site := self._site).has_phases:
            return None
        giving = [site.wiring[name].pv for name in self._row]
        taking = [
            (self._flexible_kw[name] and self._offers[name].load_shares) or site.wiring[name].house
            for name in self._row
        ]
        return PhaseLimits(site.tree, np.array([site.bus[name] for name in self._row]), *np.array([giving, taking]))

    def _start_rounds(self) -> StreetDay:
        site, planners = self._site, set(self.planners)
        place, places = (self._row, len(self._row)) if self._phase_limits else (site.bus, len(site.tree))
        fixed_kw = np.zeros((places, len(self._horizon)))
        for name, row in self._row.items():
            if name not in planners:
                fixed_kw[place[name]] += self._power_kw[row]

        street = Street(
            site.tree,
            np.array(self._horizon.hours),
            fixed_kw,
            buses=np.array([place[name] for name in self.planners]),
            flexible_kw=np.array([self._flexible_kw[name] for name in self.planners]),
            gain=self._counted_gain,
            peak_price=site.control.peak_price / self._unit_price,
            phase_limits=self._phase_limits,
            swing=self._tariffs.swing / self._unit_price,
        )
        newcomers_price = self._sharing_price()
        return StreetDay(street, np.array([self.prices.get(name, newcomers_price) for name in self.planners]))

    def _seller_shares(self) -> Floats:
        if (fixed := self._site.market.seller_share) != "scarcity":
            return np.full(len(self._horizon), fixed)
        gain = self._mean.gain / self._unit_price
        return seller_shares(self._sharing_price(), gain, planned_kw=self._power_kw[:, 0], alone_kw=self._alone_kw)

    def _limit_price(self) -> Floats:
        """With no rounds, the homes still learn when their own plans would overload the transformer."""
        if self._priced:
            return self._priced.limit_price()
        exchange_kw = self._power_kw.sum(axis=0)
        is_over = np.abs(exchange_kw) > usable_kw(self._site.tree)[0]
        return np.where(is_over, -np.sign(exchange_kw), 0) if is_over.any() else np.empty(0)

    def gains(self) -> dict[str, Gains]:
        """By tariff."""
        crowding = _short(self._priced.crowding_price() * self._unit_price) if self._priced else []
        at_limit = _short(self._limit_price() * self._unit_price)
        return {
            tariff: Gains(buying=_short(buying), selling=_short(selling), crowding=crowding, at_limit=at_limit)
            for tariff, (buying, selling) in self._tariffs.gains(self._power_kw, self._seller_shares()).items()
        }


def _forecast_w(offer: Offer, horizon: Horizon) -> Sequence[float]:
    """A home of an earlier release knows no plan. It gives its day by the hour or, if it has a battery, one slot."""
    if len(offer.plan_w) == len(horizon):
        return offer.plan_w
    if len(offer.day_ahead_w) == 24:
        return [offer.day_ahead_w[(start - offer.slot) // HOUR_S % 24] for start in horizon.starts]
    return [offer.span.natural_w] * len(horizon)


def _short(prices: Floats) -> list[float]:
    """To a millionth, like any other price."""
    rounded: list[float] = prices.round(6).tolist()
    return rounded
