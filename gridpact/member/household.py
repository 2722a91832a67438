"""One home's decisions: what it can offer for a slot, what it can do now, and what to tell its inverter."""

import math
from dataclasses import dataclass, replace

from gridpact.devices.readings import Command
from gridpact.equipment import Battery, Home
from gridpact.grid.span import Span
from gridpact.member.sample import Sample
from gridpact.planning.forecast import STEP_S, STEPS_A_DAY, Forecaster, History
from gridpact.units import HOUR_S

# An inverter offers reactive power down to a power factor of 0.9 at its rating.
_REACTIVE_SHARE = math.sqrt(1 - 0.9**2)


@dataclass(frozen=True)
class SlotForecast:
    """A slot's forecast, as mean power, and the day that begins with it."""

    span: Span
    day_ahead_w: list[int]
    stored_wh: int = 0
    room_wh: int = 0


@dataclass(frozen=True)
class Position:
    """What a home's contracts ask of it in the present slot, as mean power out of the home."""

    contracted_w: float = 0
    target_w: float = 0
    export_pays: bool = True


class Household:
    def __init__(self, home: Home, *, may_curtail: bool, forecaster: Forecaster | None = None) -> None:
        self.home, self.history = home, History()
        self._forecaster = forecaster or self.history
        self._may_curtail = may_curtail and home.is_controlled
        self._reserves_wh: dict[int, float] = {}
        self.latest: Sample | None = None

    def observe(self, time: float, sample: Sample | None) -> None:
        self.latest = sample
        if sample:
            self.history.observe(time, sample.consumption_w, sample.generation_w)

    def forecast(self, now: float, slot: int, slot_s: int, *, day_ahead: bool = True) -> SlotForecast | None:
        """Forecast a slot and, if asked, the day. A home that cannot read its meter has nothing to go on."""
        if not (sample := self.latest):
            return None
        steps = max(1, slot_s // STEP_S)
        surplus_w = self._forecaster.surplus_w(slot, STEPS_A_DAY if day_ahead else steps)
        limit_w = 1000 * self.home.connection_kw
        hourly_w = (sum(surplus_w[first : first + 4]) / 4 for first in range(0, STEPS_A_DAY * day_ahead, 4))
        day_ahead_w = [int(watts if abs(watts) < limit_w else math.copysign(limit_w, watts)) for watts in hourly_w]
        slot_w, hours = sum(surplus_w[:steps]) / steps, slot_s / HOUR_S

        battery = self.home.battery
        if not battery or sample.stored_wh is None:
            return SlotForecast(self._span(sample, slot_w, slot_w, slot_w), day_ahead_w)

        stored_wh = battery.stored_after(sample.battery_w, sample.stored_wh, max(0, slot - now) / HOUR_S)
        reserve_wh = self._reserve_wh(battery, slot, slot_s)
        fullest_wh = battery.capacity_wh if max(surplus_w) > 0 else reserve_wh * battery.buy_to_store
        span = self._battery_span(sample, slot_w, stored_wh, reserve_wh, hours, hours)
        room_wh = max(0, fullest_wh - stored_wh)
        return (
            SlotForecast(span, day_ahead_w, round(stored_wh), round(room_wh)) if day_ahead else SlotForecast(span, [])
        )

    def span(self, now: float, slot: int, slot_s: int, tick_s: float, position: Position) -> Span | None:
        """Return what the home can do until the next tick."""
        if not (sample := self.latest):
            return None
        surplus_w, battery = sample.generation_w - sample.consumption_w, self.home.battery

        if not battery or sample.stored_wh is None or not self.home.is_controlled:
            natural_w = surplus_w + sample.battery_w
            span = self._span(sample, natural_w, natural_w, natural_w)
        else:
            reserve_wh = self._reserve_wh(battery, slot, slot_s)
            left_hours = max(slot + slot_s - now, tick_s) / HOUR_S
            span = self._battery_span(sample, surplus_w, sample.stored_wh, reserve_wh, tick_s / HOUR_S, left_hours)

        # The battery charges from the grid only under contract, and never exports at a loss.
        lowest_w = max(span.lowest_w, min(span.natural_w, position.contracted_w))
        highest_w = span.highest_w
        if not position.export_pays:
            highest_w = min(highest_w, max(span.natural_w, position.contracted_w))
        return replace(span, lowest_w=lowest_w, highest_w=highest_w)

    def command(self, span: Span, aim_w: float, aim_var: float, position: Position) -> Command:
        """Follow the controller's aim, shifted by how far the contracts depart from its target."""
        assert self.latest
        shifted_w = aim_w + position.contracted_w - position.target_w
        exchange_w = min(max(shifted_w, span.lowest_w), span.highest_w)

        # PV is shed only at the controller's own word, or rather than pay to export it.
        allowed_w = aim_w if aim_w < span.lowest_w - 1 else math.inf
        if not position.export_pays:
            allowed_w = min(allowed_w, max(position.contracted_w, 0))
        if allowed_w < span.lowest_w:
            exchange_w = span.lowest_w
        shed_w = min(max(exchange_w - allowed_w, 0), span.curtailable_w)

        sample, var = self.latest, span.adjustable_var
        return Command(
            battery_w=exchange_w - sample.generation_w + sample.consumption_w if self.home.battery else 0,
            pv_limit_w=sample.generation_w - shed_w if shed_w > 0 else None,
            reactive_var=min(max(aim_var - span.natural_var, -var), var),
        )

    def _reserve_wh(self, battery: Battery, slot: int, slot_s: int) -> float:
        """What to hold at the end of a slot. It is decided once, so the offer and the delivery agree."""
        if slot not in self._reserves_wh:
            after_w = self._forecaster.surplus_w(slot + slot_s, STEPS_A_DAY)
            self._reserves_wh = {known: wh for known, wh in self._reserves_wh.items() if abs(known - slot) <= slot_s}
            self._reserves_wh[slot] = battery.reserve_wh(after_w, STEP_S / HOUR_S)
        return self._reserves_wh[slot]

    def _battery_span(
        self,
        sample: Sample,
        surplus_w: float,
        stored_wh: float,
        reserve_wh: float,
        hours: float,
        left_hours: float,
    ) -> Span:
        battery = self.home.battery
        assert battery
        natural_w = battery.possible_w(-surplus_w, stored_wh, hours)
        policy_w = battery.possible_w(battery.power_to_reach_w(reserve_wh, stored_wh, left_hours), stored_wh, hours)
        if not self.home.is_controlled or (policy_w < natural_w and not battery.buy_to_store):
            policy_w = natural_w
        lowest_w, highest_w = sorted((natural_w, policy_w))
        return self._span(sample, surplus_w + natural_w, surplus_w + lowest_w, surplus_w + highest_w)

    def _span(self, sample: Sample, natural_w: float, lowest_w: float, highest_w: float) -> Span:
        limit_w = 1000 * self.home.connection_kw

        def connected(power: float) -> float:
            return min(max(round(power, 3), -limit_w), limit_w)

        rating_va = 1000 * self.home.inverter_kva * self.home.is_controlled
        busy_w = max(abs(power + sample.consumption_w) for power in (lowest_w, highest_w))
        var = min(_REACTIVE_SHARE * rating_va, math.sqrt(max(rating_va**2 - busy_w**2, 0)))
        curtailable_w = max(lowest_w, 0) if self._may_curtail else 0
        return Span(*map(connected, (natural_w, lowest_w, highest_w, curtailable_w, sample.natural_var, var)))
