"""One home's decisions: what it can offer for a slot, what it can do now, and what to tell its devices."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from gridpact.battery_model import BatteryMode
from gridpact.devices.readings import Ability, Command
from gridpact.equipment import Home
from gridpact.grid.span import Span, Switching
from gridpact.market.settlement import Prices
from gridpact.member.battery_modes import BatteryModes
from gridpact.member.battery_policy import BatteryPolicy, PlannedPower, Powers, allowed_w, powers_under
from gridpact.member.loads.car_needs import CarNeeds
from gridpact.member.loads.switching import Loads
from gridpact.member.sample import Sample
from gridpact.planning.forecast import STEP_S, STEPS_A_DAY, Forecaster, History
from gridpact.protocol.state import CarChoice, Choices
from gridpact.units import HOUR_S
from gridpact.wiring import DevicePowers

# An aim this little below the span is a rounding error, and no request to shed PV.
_ROUNDING_W = 1
# An inverter offers reactive power down to a power factor of 0.9 at its rating.
REACTIVE_SHARE = math.sqrt(1 - 0.9**2)


@dataclass(frozen=True)
class SlotForecast:
    """A slot's forecast, as mean power, and the day that begins with it."""

    span: Span
    day_ahead_w: list[int]
    stored_wh: int = 0
    room_wh: int = 0
    plan_w: list[int] = field(default_factory=list)
    flexible_w: int = 0


@dataclass(frozen=True, slots=True)
class Position:
    """What a home's contracts ask of it in the present slot, as mean power out of the home."""

    contracted_w: float = 0
    target_w: float = 0
    export_pays: bool = True
    plan: PlannedPower | None = None
    twin_plan: PlannedPower | None = None  # see `Lead`
    prices: Prices | None = None
    loads_w: Mapping[str, float] | None = None  # None where they run by themselves


class Household:
    def __init__(
        self, home: Home, *, may_curtail: bool, forecaster: Forecaster | None = None, loads: Loads | None = None
    ) -> None:
        self._configured, self._site_curtails, self.wiring = home, may_curtail, home.wiring
        self.history, self.loads = History(), loads
        self.forecaster = forecaster or self.history
        self._connection_w = 1000 * home.connection_kw
        self.latest: Sample | None = None  # its consumption includes the flexible loads
        self.battery_w = 0.0  # as it was last read or, since then, told
        self._loads_w = 0.0  # their part of it
        self._own_span: Span | None = None  # of this tick, with those loads at their natural power
        self._hedged_w: tuple[float, float] | None = None  # the battery's, in this tick
        self._opening_w: float | None = None  # the battery's by its plan, in a slot's first tick
        self._ignores: tuple[Ability, ...] = ()
        self._now, self._tick_hours, self._modes = 0.0, 1.0, BatteryModes()
        self.choose(Choices())

    def choose(self, choices: Choices) -> None:
        home = self._configured
        if home.battery and choices.keep_share is not None:
            home = home.replace(battery=home.battery.replace(keep_share=choices.keep_share))
        if home.battery and "grid-charging" in self._ignores:
            home = home.replace(battery=home.battery.replace(buy_to_store=False))
        self.choices, self.home = choices, home.replace(controllable=False) if choices.is_paused else home

        self._is_controlled = self.home.is_controlled
        self.steers_battery = self._is_controlled and "battery" not in self._ignores
        self._may_curtail = self._site_curtails and self._is_controlled and "limit" not in self._ignores
        self._steerable_va = 1000 * home.inverter_kva if self._is_controlled and "reactive" not in self._ignores else 0
        self._policy = BatteryPolicy(home.battery, self.forecaster) if home.battery else None
        for name, load in self.loads.all.items() if self.loads else ():
            if isinstance(load.needs, CarNeeds):
                load.needs.choice = choices.cars.get(name, CarChoice())

    def observe(self, time: float, sample: Sample | None, loads_w: float = 0) -> None:
        """The forecast learns the house without its flexible loads, or a plan would learn its own shadow."""
        self._now, self.latest, self._loads_w = time, sample, loads_w
        if sample and sample.ignores != self._ignores:
            self._ignores = sample.ignores
            self.choose(self.choices)
        if sample:
            self.battery_w = sample.battery_w
            self.history.observe(time, sample.consumption_w, sample.generation_w)
            sample.consumption_w += loads_w

    def forecast(self, now: float, slot: int, slot_s: int, *, day_ahead: bool = True) -> SlotForecast | None:
        """Forecast a slot and, if asked, the day. A home that cannot read its meter has nothing to go on."""
        if not (sample := self.latest):
            return None
        steps, hours = max(1, slot_s // STEP_S), slot_s / HOUR_S
        surplus_w = self.forecaster.surplus_w(slot, STEPS_A_DAY if day_ahead else steps)
        slot_w = sum(surplus_w[:steps]) / steps
        day_ahead_w = self._hourly_w(surplus_w) if day_ahead else []

        if not (policy := self._policy) or sample.stored_wh is None:
            return SlotForecast(self._span(sample, slot_w, slot_w, slot_w), day_ahead_w)

        battery = policy.battery
        stored_wh = battery.stored_after(sample.battery_w, sample.stored_wh, max(0, slot - now) / HOUR_S)
        reserve_wh = policy.reserve_wh(slot, slot_s)
        span = self._with_battery(sample, slot_w, policy.toward(reserve_wh, slot_w, stored_wh, hours, hours))
        if not day_ahead:
            return SlotForecast(span, [])

        # A battery fills from the home's own surplus. With none to come, it can only buy up to its reserve.
        bought_wh = reserve_wh if battery.buy_to_store else 0
        fullest_wh = battery.capacity_wh if max(surplus_w) > 0 else bought_wh
        return SlotForecast(span, day_ahead_w, round(stored_wh), round(max(0, fullest_wh - stored_wh)))

    def span(self, now: float, slot: int, slot_s: int, tick_s: float, position: Position) -> Span | None:
        """Return what the home can do until the next tick."""
        self._tick_hours, self._hedged_w, self._opening_w = tick_s / HOUR_S, None, None
        if not (sample := self.latest):
            if self.loads:
                self.loads.prepare(now, slot, slot_s, None)
            return None
        if not (loads := self.loads):
            return self._inverters_span(sample, now, slot, slot_s, tick_s, position)

        sample.consumption_w -= self._loads_w
        planned_w, more_w = loads.prepare(now, slot, slot_s, position.loads_w), 0.0
        if plan := position.plan:
            exchange_w = sample.generation_w - sample.consumption_w + plan.battery_w - sum(planned_w.values())
            more_w = exchange_w - plan.on_its_side(exchange_w)
        given_w = sample.generation_w + (max(plan.battery_w, 0) if plan else 0)
        most_w = self._connection_w + given_w - sample.consumption_w
        # Needs that would not fit even with the house switched off go beyond the connection now, or far beyond later.
        if plan and -plan.exchange_w > self._connection_w and (needed_w := loads.needed_w) > self._connection_w:
            most_w = max(most_w, needed_w)
        self._loads_w = loads.want(planned_w, more_w, most_w)
        sample.consumption_w += self._loads_w

        own = self._own_span = self._inverters_span(sample, now, slot, slot_s, tick_s, position)
        less_w, more_w = loads.room_w
        lowest_w, highest_w, surplus_w = own.lowest_w, own.highest_w, sample.generation_w - sample.consumption_w
        # A battery that may only serve its own house gives way as the loads do. By phase, each has a range of its own.
        if not self.wiring.is_mixed:
            lowest_w = max(lowest_w, surplus_w + self._allowed_w(surplus_w - more_w)[0])
            highest_w = min(highest_w, surplus_w + self._allowed_w(surplus_w + less_w)[1])
        return replace(
            own,
            lowest_w=min(self._carried(lowest_w - more_w), own.natural_w),
            highest_w=max(self._carried(highest_w + less_w), own.natural_w),
            curtailable_w=max(own.curtailable_w - more_w, 0),
        )

    def _allowed_w(self, surplus_w: float) -> tuple[float, float]:
        """The battery's lowest and highest power in this tick, beside a house with this much to spare."""
        battery, sample = self.home.battery, self.latest
        if not (battery and self.steers_battery and sample) or sample.stored_wh is None:
            return -math.inf, math.inf
        return allowed_w(battery, surplus_w, sample.stored_wh, self._tick_hours)

    def with_battery_allowed(self, command: Command, span: Span) -> Command:
        """Its power was found beside the loads' natural ones. It must not sell its reserve where they now draw less."""
        if command.battery_mode or not self.loads:
            return command
        assert self.latest
        powers = self.powers_under(command, span)
        lowest_w, highest_w = self._allowed_w(self.latest.generation_w - powers.house_w - sum(powers.loads_w.values()))
        if lowest_w - _ROUNDING_W <= command.battery_w <= highest_w + _ROUNDING_W:
            return command
        self.battery_w = min(max(command.battery_w, lowest_w), highest_w)
        return replace(command, battery_w=self.battery_w)

    def _inverters_span(
        self, sample: Sample, now: float, slot: int, slot_s: int, tick_s: float, position: Position
    ) -> Span:
        surplus_w, policy, hours = sample.generation_w - sample.consumption_w, self._policy, tick_s / HOUR_S

        if not policy or sample.stored_wh is None or not self.steers_battery:
            natural_w = surplus_w + sample.battery_w
            return self._span(sample, natural_w, natural_w, natural_w)

        left_hours = max(slot + slot_s - now, tick_s) / HOUR_S
        if position.plan:
            powers = powers_under(policy.battery, position.plan, surplus_w, sample.stored_wh, hours, left_hours - hours)
            self._opening_w = powers.natural_w if now - slot < tick_s else None
            if policy.battery.modes is not None:
                powers = self._modes.powers(self._now, powers, self._powers_by_mode_w())
            self._hedged_w = powers.hedged_w
            return self._with_battery(sample, surplus_w, powers)

        reserve_wh = policy.reserve_wh(slot, slot_s)
        powers = policy.toward(reserve_wh, surplus_w, sample.stored_wh, hours, left_hours)
        span = self._with_battery(sample, surplus_w, powers)

        # The battery charges from the grid only under contract, and never exports at a loss.
        span.lowest_w = max(span.lowest_w, min(span.natural_w, position.contracted_w))
        if not position.export_pays:
            span.highest_w = min(span.highest_w, max(span.natural_w, position.contracted_w))
        return span

    @property
    def lasting_battery_w(self) -> float:
        """Until the slot ends. As a slot opens, the battery still follows a setpoint for the last one's plan."""
        return self.battery_w if self._opening_w is None else self._opening_w

    def hedged_w(self) -> tuple[float, float] | None:
        """How far below and above its natural power it goes to keep the street on its plan, if not as far as it can."""
        if not self._hedged_w:
            return None
        (below_w, above_w), (less_w, more_w) = self._hedged_w, self.loads.room_w if self.loads else (0, 0)
        return round(below_w + more_w, 1), round(above_w + less_w, 1)

    def switching(self, span: Span, position: Position) -> Switching | None:
        """Of this tick's span. Only a PCC that plans is told."""
        has_modes = self.home.battery and self.home.battery.modes is not None
        if not (self.loads or has_modes) or (not position.plan and position.loads_w is None):
            return None
        own, widest_w = self._own_span or span, span.highest_w - span.lowest_w
        battery_w = self._hedged_w or (own.natural_w - own.lowest_w, own.highest_w - own.natural_w)
        parts = [load.switching for load in self.loads.read.values()] if self.loads else []
        parts.append(Switching((0, 0), battery_w) if has_modes else Switching(battery_w, (0, 0)))

        def side_w(side: int) -> tuple[float, float]:
            steps_w = [each.step_w[side] for each in parts if each.step_w[side]]
            stepless_w = sum(each.stepless_w[side] for each in parts)
            return round(min(stepless_w, widest_w), 1), round(min(min(steps_w, default=0), widest_w), 1)

        stepless_w, step_w = zip(side_w(0), side_w(1), strict=True)
        # A battery that cannot be told a power would feed whatever more they drew.
        is_fed = has_modes or (self.home.battery and not self.steers_battery)
        running_w = 0 if is_fed else round(min(sum(each.running_w for each in parts), widest_w), 1)
        last_resort_w = (
            round(min(self.loads.last_resort_w, self._connection_w - span.highest_w), 1) if self.loads else 0
        )
        if not (any(step_w) or running_w or last_resort_w):
            return None
        return Switching(stepless_w, step_w, running_w, last_resort_w)

    def steady(self, power_w: float) -> Span:
        """The span of an offer that follows from a plan."""
        assert self.latest
        return self._span(self.latest, power_w, power_w, power_w)

    def command(
        self,
        span: Span,
        aim_w: float,
        aim_var: float,
        position: Position,
        *,
        may_switch: bool = True,
        parts_w: tuple[float, float] | None = None,
        is_stepless: bool = False,
        is_last_resort: bool = False,
    ) -> Command:
        """The loads go first, since they lose nothing on the way, and the inverter does the rest.

        Where they are on different phases, the PCC gives the loads' part and the PV to shed.
        """
        less_w, shed_w = parts_w or (aim_w - span.natural_w, 0)
        own, rest_w = span, aim_w + shed_w
        loads_w: dict[str, float] = {}
        more_w = 0.0
        if self.loads and self._own_span:
            loads_w, more_w = self.loads.command(
                -less_w, may_switch=may_switch, is_stepless=is_stepless, is_last_resort=is_last_resort
            )
            own, rest_w = self._own_span, rest_w + more_w
        # No PV is shed for what a load could not round to.
        if parts_w or (own is not span and aim_w >= span.lowest_w - _ROUNDING_W):
            rest_w = max(rest_w, own.lowest_w)
        command = self._inverters_command(own, rest_w, aim_var, position, shed_w if shed_w > _ROUNDING_W else 0)
        # A battery that is left to itself would make up for what the loads have moved, and the grid would see nothing.
        if abs(more_w) > _ROUNDING_W and self.home.battery and self.home.battery.modes is None:
            command = replace(command, battery_mode=None)
        return replace(command, loads_w=loads_w) if loads_w else command

    def natural(self, span: Span) -> DevicePowers:
        """Of each device, with no word from the PCC."""
        sample = self.latest
        assert sample
        loads_w = {name: load.natural_w for name, load in self.loads.read.items()} if self.loads else {}
        battery_w = span.natural_w - sample.generation_w + sample.consumption_w if self.home.battery else 0
        return DevicePowers(sample.consumption_w - sum(loads_w.values()), sample.generation_w, battery_w, loads_w)

    def powers_under(self, command: Command | None, span: Span) -> DevicePowers:
        natural = self.natural(span)
        loads_w = {name: load.by_itself_w for name, load in self.loads.read.items()} if self.loads else {}
        if not command:
            by_itself_w = self._powers_by_mode_w().get("normal", natural.battery_w)
            return replace(natural, battery_w=by_itself_w, loads_w=loads_w)
        pv_w = natural.pv_w if command.pv_limit_w is None else min(natural.pv_w, command.pv_limit_w)
        battery_w = command.battery_w if self.steers_battery else natural.battery_w
        return DevicePowers(natural.house_w, pv_w, battery_w, loads_w | command.loads_w)

    def battery_options(self, span: Span, *, is_forced: bool) -> list[tuple[float, float]]:
        """The ranges of power that it can be told. It can always stop."""
        can_steer = self._configured.is_controlled and "battery" not in self._ignores
        if not ((battery := self.home.battery) and (self.steers_battery or (is_forced and can_steer))):
            return []
        if battery.modes is not None:
            return [(watts, watts) for watts in self._powers_by_mode_w().values()]
        own, natural_w = self._own_span or span, self.natural(span).battery_w
        return [(min(natural_w + own.lowest_w - own.natural_w, 0), max(natural_w + own.highest_w - own.natural_w, 0))]

    def mode_for(self, battery_w: float) -> BatteryMode | None:
        powers_w = self._powers_by_mode_w()
        return next((mode for mode, watts in powers_w.items() if abs(watts - battery_w) <= _ROUNDING_W), None)

    def can_shed(self, *, is_forced: bool) -> bool:
        return self._may_curtail or (is_forced and self._configured.is_controlled and "limit" not in self._ignores)

    def _inverters_command(
        self, span: Span, aim_w: float, aim_var: float, position: Position, least_shed_w: float
    ) -> Command:
        """Follow the controller's aim, shifted by how far the contracts depart from its target."""
        assert self.latest
        shifted_w = aim_w if position.plan else aim_w + position.contracted_w - position.target_w
        exchange_w = min(max(shifted_w, span.lowest_w), span.highest_w)

        # PV is shed only at the controller's own word, or rather than pay to export it.
        most_w = aim_w if aim_w < span.lowest_w - _ROUNDING_W else math.inf
        if not position.export_pays:
            most_w = min(most_w, max(position.contracted_w, 0))
        if most_w < span.lowest_w:
            exchange_w = span.lowest_w
        shed_w = max(min(max(exchange_w - most_w, 0), span.curtailable_w), least_shed_w if self._may_curtail else 0)

        sample, var = self.latest, span.adjustable_var
        self.battery_w = exchange_w - sample.generation_w + sample.consumption_w if self.home.battery else 0
        # A battery that is left to itself would not know the sun that a limit holds back.
        mode = (
            self._mode(sample) if shed_w <= 0 or (self.home.battery and self.home.battery.modes is not None) else None
        )
        return Command(
            battery_w=self.battery_w,
            pv_limit_w=sample.generation_w - shed_w if shed_w > 0 else None,
            reactive_var=min(max(aim_var - span.natural_var, -var), var),
            battery_mode=mode,
        )

    def _mode(self, sample: Sample) -> BatteryMode | None:
        """The one that gives the battery's power. Where it has only modes, that power becomes the mode's."""
        if not (battery := self.home.battery) or sample.stored_wh is None or not self.steers_battery:
            return None
        powers_w = self._powers_by_mode_w()
        if battery.modes is None:
            return "normal" if abs(self.battery_w - powers_w["normal"]) <= _ROUNDING_W else None
        mode = self._modes.pick(self._now, self.battery_w, powers_w)
        self.battery_w = powers_w[mode]
        return mode

    def _powers_by_mode_w(self) -> dict[BatteryMode, float]:
        if not ((battery := self.home.battery) and (sample := self.latest)) or sample.stored_wh is None:
            return {}
        return {
            mode: battery.possible_w(watts, sample.stored_wh, self._tick_hours)
            for mode, watts in battery.powers_by_mode_w(sample.generation_w - sample.consumption_w).items()
        }

    def _with_battery(self, sample: Sample, surplus_w: float, battery: Powers) -> Span:
        natural_w = surplus_w + battery.natural_w
        if not self.steers_battery:
            return self._span(sample, natural_w, natural_w, natural_w)
        return self._span(sample, natural_w, surplus_w + battery.lowest_w, surplus_w + battery.highest_w)

    def _span(self, sample: Sample, natural_w: float, lowest_w: float, highest_w: float) -> Span:
        rating_va, adjustable_var = self._steerable_va, 0.0
        if rating_va:
            inverter_w = max(abs(lowest_w + sample.consumption_w), abs(highest_w + sample.consumption_w))
            spare_va = math.sqrt(max(rating_va**2 - inverter_w**2, 0))
            adjustable_var = self._carried(min(REACTIVE_SHARE * rating_va, spare_va))

        if lowest_w == highest_w:
            natural_w = lowest_w = highest_w = self._carried(natural_w)
        else:
            natural_w, lowest_w, highest_w = map(self._carried, (natural_w, lowest_w, highest_w))
        curtailable_w = max(lowest_w, 0.0) if self._may_curtail else 0.0
        return Span(natural_w, lowest_w, highest_w, curtailable_w, self._carried(sample.natural_var), adjustable_var)

    def _hourly_w(self, surplus_w: list[float]) -> list[int]:
        steps = HOUR_S // STEP_S
        means_w = [sum(surplus_w[first : first + steps]) / steps for first in range(0, len(surplus_w), steps)]
        return [int(watts if abs(watts) < self._connection_w else self._carried(watts)) for watts in means_w]

    def _carried(self, power: float) -> float:
        """As much of it as the connection carries, to a thousandth, which keeps messages short."""
        power = round(power * 1000) / 1000
        return power if abs(power) <= self._connection_w else math.copysign(self._connection_w, power)
