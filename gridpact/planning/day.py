"""One slot's planning at the PCC: from the homes' offers to the steps that they are sent, and to the day's prices."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, pairwise

import numpy as np

from gridpact.arrays import Floats
from gridpact.market.settlement import Prices
from gridpact.market.sharing import LEAST_SHARE
from gridpact.planning.horizon import Horizon
from gridpact.planning.line_and_voltage_limits import PhaseLimits
from gridpact.planning.scarcity_price import seller_shares
from gridpact.planning.street import PENALTY, Street, StreetDay
from gridpact.planning.worth import per_kwh, typical_price
from gridpact.protocol.messages import Gains, Offer, PlanStep
from gridpact.protocol.records import DayPlan
from gridpact.site import Site
from gridpact.units import HOUR_S, MICRO

# The share of the gain that the plan counts on. No side ever gets more, so no home plans for more than it is paid.
_COUNTED_GAIN = 1 - LEAST_SHARE


@dataclass(frozen=True)
class _Tariffs:
    """For each step, per kWh: the means over those who import and those who export."""

    retail: Floats
    feed_in: Floats
    gain: Floats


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

        self._tariffs = self._mean_tariffs(outlooks)
        self._unit_price = typical_price(np.array([self._tariffs.retail, self._tariffs.feed_in]))
        self._sharing_price = -np.sign(self._power_kw.sum(axis=0)) * self._counted_gain / 2
        self._shadow_price, self._crowding_price = np.zeros(len(horizon)), np.zeros(0)

    @property
    def has_converged(self) -> bool:
        return self._rounds is not None and self._rounds.has_converged

    def advance(self) -> Floats:
        rounds = self._rounds = self._rounds or self._start_rounds()
        points_kw = rounds.advance(self._power_kw[[self._row[name] for name in self.planners]])
        self.prices = dict(zip(self.planners, rounds.price.tolist(), strict=True))
        self._sharing_price, self._shadow_price = rounds.sharing_price(), rounds.shadow_price()
        self._crowding_price = rounds.crowding_price()
        ends = compress(self._horizon.edges[1:], self._shadow_price.round(3))
        self.binding_until = max([self.binding_until, *ends])
        return points_kw

    def steps(self, slot: int, round_: int, points_kw: Floats, *, is_last: bool) -> dict[str, PlanStep]:
        gain = _short(self._counted_gain / 2 * self._unit_price)
        closing = self.gains() if is_last else None
        return {
            name: PlanStep(
                slot=slot,
                round=round_,
                point_w=np.rint(1000 * point_kw).astype(int).tolist(),
                penalty=PENALTY * self._unit_price / self._flexible_kw[name],
                gain=gain,
                closing=closing,
                is_binding=self.binding_until > slot,
            )
            for name, point_kw in zip(self.planners, points_kw, strict=True)
        }

    def take(self, plans_w: Mapping[str, list[int]], silent: Collection[str]) -> None:
        for name, plan_w in plans_w.items():
            self._power_kw[self._row[name]] = np.array(plan_w) / 1000
        if silent:
            self.planners, self._rounds = [name for name in self.planners if name not in silent], None

    def result(self, rounds: int) -> DayPlan:
        return DayPlan(
            rounds=rounds,
            exchange_w=np.rint(1000 * self._power_kw.sum(axis=0)).astype(int).tolist(),
            seller_shares=self._seller_shares().round(3).tolist(),
            prices_micro=np.rint(self._local_prices() * MICRO).astype(int).tolist(),
            shadow_price_micro=round(self._shadow_price[0].round(3) * self._unit_price * MICRO),
        )

    @property
    def _floor(self) -> float:
        """No neighbour trades below this price."""
        return max(self._site.market.price_floor, 0)

    def _local_prices(self) -> Floats:
        tariffs = self._tariffs
        return np.asarray((tariffs.feed_in + self._seller_shares() * tariffs.gain).clip(self._floor))

    @property
    def _counted_gain(self) -> Floats:
        """In typical prices."""
        return _COUNTED_GAIN * self._tariffs.gain / self._unit_price

    def _mean_tariffs(self, outlooks: Mapping[str, list[Prices]]) -> _Tariffs:
        arrays = {id(outlooks[name]): outlooks[name] for name in self._row}
        by_id = {key: per_kwh(prices) for key, prices in arrays.items()}
        retail, feed_in = np.array([by_id[id(outlooks[name])] for name in self._row]).swapaxes(0, 1)
        # A home that plans may come to either side. The Wh keeps a side that nobody is on from having no mean.
        may_kw = np.array(list(self._flexible_kw.values()))[:, None] / 2 + 1e-3
        buying_kw = (-self._power_kw).clip(0) + may_kw
        retail = np.average(retail, axis=0, weights=buying_kw)
        feed_in = np.average(feed_in, axis=0, weights=self._power_kw.clip(0) + may_kw)
        affordable = retail - self._site.market.grid_fee
        if self._site.has_parts:
            affordable -= np.average(self._own_fees(outlooks), axis=0, weights=buying_kw)
        return _Tariffs(retail, feed_in, np.where(affordable < self._floor, 0, (affordable - feed_in).clip(0)))

    def _own_fees(self, outlooks: Mapping[str, list[Prices]]) -> Floats:
        """By home and step: what it still pays of its tariff on a local kWh."""
        steps = (
            self._site.reliefs(start, {name: outlooks[name][step] for name in self._row}, end - start)
            for step, (start, end) in enumerate(pairwise(self._horizon.edges))
        )
        return np.array([[each.fee_micro / MICRO for each in reliefs.values()] for reliefs in steps]).T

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
        )
        return StreetDay(street, np.array([self.prices.get(name, self._sharing_price) for name in self.planners]))

    def _seller_shares(self) -> Floats:
        if (fixed := self._site.market.seller_share) != "scarcity":
            return np.full(len(self._horizon), fixed)
        gain = self._tariffs.gain / self._unit_price
        return seller_shares(self._sharing_price, gain, planned_kw=self._power_kw[:, 0], alone_kw=self._alone_kw)

    def gains(self) -> Gains:
        """The long side shares only part of its energy."""
        export_kw, import_kw = self._power_kw.clip(0).sum(axis=0), (-self._power_kw).clip(0).sum(axis=0)
        shared_kw, gain = np.minimum(export_kw, import_kw), self._tariffs.gain
        sellers = (self._local_prices() - self._tariffs.feed_in).clip(0, gain)
        return Gains(
            buying=_short((gain - sellers) * shared_kw / import_kw.clip(1e-9)),
            selling=_short(sellers * shared_kw / export_kw.clip(1e-9)),
            crowding=_short(self._crowding_price * self._unit_price),
        )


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
