"""A home's side of planning the day: its forecast and, if it steers anything, its own plan and its steps of ADMM."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from operator import add, sub
from typing import TYPE_CHECKING

from gridpact.battery_model import Battery
from gridpact.errors import PeerError, SolverError
from gridpact.market.settlement import Prices
from gridpact.member.battery_policy import PlannedPower, without_trade_w
from gridpact.member.household import Household, Position
from gridpact.member.loads.switching import SteeredLoad
from gridpact.member.no_worse_than_alone import Lead
from gridpact.planning.corridor import Corridor
from gridpact.planning.horizon import Horizon, horizon_from
from gridpact.planning.schedule import Schedule
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Gains, PlanStep
from gridpact.protocol.state import HomePlan
from gridpact.units import HOUR_S

if TYPE_CHECKING:
    from gridpact.planning.home import HomeDay
    from gridpact.qp import Solver


class Planner:
    def __init__(self, context: Context, household: Household, lead: Lead | None) -> None:
        self._context, self._household, self._lead = context, household, lead
        self._days: dict[int, HomeDay] = {}  # the problem of the coming slot
        self._solver: Solver | None = None

    @property
    def flexible_w(self) -> int:
        """How far a plan can move the home."""
        battery_w = 1000 * battery.power_kw if (battery := self._battery) else 0
        loads_w = sum(load.flexible_w for load in self._loads.values())
        return int(min(battery_w + loads_w, 1000 * self._household.home.connection_kw))

    @property
    def needs(self) -> dict[str, str]:
        return {name: load.needs.asked for name, load in self._loads.items()}

    @property
    def _battery(self) -> Battery | None:
        household, sample = self._household, self._household.latest
        return household.home.battery if household.steers_battery and sample and sample.stored_wh is not None else None

    @property
    def _loads(self) -> dict[str, SteeredLoad]:
        """Those that there is something to plan for."""
        household = self._household
        if not household.loads or household.choices.is_paused:
            return {}
        return {name: load for name, load in household.loads.read.items() if load.flexible_w >= 1}

    def horizon(self, slot: int) -> Horizon:
        return horizon_from(slot, self._context.timing.slot_s)

    def surplus_w(self, slot: int) -> list[int]:
        """Of all that is not planned for."""
        horizon, loads, planned = self.horizon(slot), self._household.loads, self._loads
        surplus_w = horizon.surplus_w(self._household.forecaster)
        for name, load in loads.read.items() if loads else ():
            if name not in planned:
                surplus_w = list(map(sub, surplus_w, load.corridor(self._edges(slot)).unsteered_w()))
        return self.at_the_meter(surplus_w)

    def at_the_meter(self, powers_w: Iterable[float]) -> list[int]:
        most_w = int(1000 * self._household.home.connection_kw)
        return [round(watts) if -most_w < watts < most_w else int(math.copysign(most_w, watts)) for watts in powers_w]

    def exchange_w(self, plan: HomePlan, schedule: Schedule) -> list[int]:
        return self.at_the_meter(map(add, plan.surplus_w, schedule.net_w))

    def plan_alone(self, slot: int, prices: list[Prices], gains: Gains | None = None) -> HomePlan:
        """The home's best day from a slot on: at the tariffs, or with the gains that it expects from its neighbours."""
        surplus_w = self.surplus_w(slot)
        day, alone = self._set_up(slot, surplus_w, prices, gains)
        if slot > self._context.slot:
            self._days = {slot: day}
        battery_w, loads_w = _whole(alone)
        return HomePlan(
            prices=prices,
            surplus_w=surplus_w,
            alone_w=battery_w,
            twin_w=round(self._twin_w(slot, surplus_w, prices, alone)),
            keep_share=self._household.choices.keep_share,
            needs=self.needs,
            alone_loads_w=loads_w,
        )

    def step(self, step: PlanStep, plan: HomePlan, expected: Gains | None) -> HomePlan:
        """Return the plan with the street's schedule in it, or without one if the home closes on its own."""
        steps = len(self.horizon(step.slot))
        fits = all(part.fit(steps) for part in (step.closing, step.stakes) if part)
        if not fits or {len(step.point_w), len(step.gain), len(plan.prices)} != {steps}:
            raise PeerError("malformed", "the step is for another horizon")

        if not (day := self._days.get(step.slot)):
            day, _ = self._set_up(step.slot, plan.surplus_w, plan.prices, None)
            self._days = {step.slot: day}
        if not day.has_stepped:
            day.choose_sides(expected)
        if step.is_binding:
            day.drop_hedge()
        elif self._lead and not day.has_stepped:
            day.hedge(*self._lead.leeway_wh(plan.prices))
        together = day.toward(step.point_w, step.penalty, step.gain, step.stakes)
        gains = step.closing
        is_worse = gains and day.is_worse(together, schedule_of(plan, alone=True), gains)
        battery_w, loads_w = (None, {}) if is_worse else _whole(together)
        update = {"together_w": battery_w, "together_loads_w": loads_w, "hedged_wh": day.hedged_wh}
        return plan.model_copy(update=update | ({"at_limit": gains.at_limit[0]} if gains and gains.at_limit else {}))

    def _twin_w(self, slot: int, surplus_w: Sequence[int], prices: Sequence[Prices], alone: Schedule) -> float:
        """The twin has the same loads around it, and needs a plan of its own only where its battery differs."""
        lead, sample = self._lead, self._household.latest
        if not (self._battery and lead and lead.twin_wh is not None and sample and sample.stored_wh is not None):
            return alone.battery_w[0]
        if abs(lead.twin_wh - sample.stored_wh) < 1 and abs(lead.twin_w - self._household.lasting_battery_w) < 1:
            return alone.battery_w[0]
        around_w = _around_battery_w(surplus_w, alone.loads_w)
        return self._problem(slot, around_w, prices, lead.twin_wh, lead.twin_w, {}).alone().battery_w[0]

    def _edges(self, slot: int) -> list[float]:
        """A plan for a slot that has begun is for what is left of it."""
        edges = self.horizon(slot).edges
        return [max(edges[0], min(self._context.now.time, edges[1] - 1)), *edges[1:]]

    def _set_up(
        self, slot: int, surplus_w: Sequence[int], prices: Sequence[Prices], gains: Gains | None
    ) -> tuple["HomeDay", Schedule]:
        """Return the problem, and the home's own plan."""
        if not ((sample := self._household.latest) and self.flexible_w):
            raise SolverError("its devices cannot be read")
        corridors = {name: load.corridor(self._edges(slot)) for name, load in self._loads.items()}
        day = self._problem(
            slot, surplus_w, prices, sample.stored_wh or 0, self._household.lasting_battery_w, corridors
        )
        return day, day.alone(gains)

    def _problem(
        self,
        slot: int,
        surplus_w: Sequence[float],
        prices: Sequence[Prices],
        stored_wh: float,
        watts: float,
        corridors: Mapping[str, Corridor],
    ) -> "HomeDay":
        """For a battery that holds this much now, and keeps to this power until the slot begins."""
        # Only a home that has something to plan for loads a solver.
        try:
            from gridpact.planning.home import HomeDay
        except ModuleNotFoundError as error:
            raise SolverError(f"it needs {error.name}; provision and install this node again") from None

        home, battery, edges = self._household.home, self._battery, self._edges(slot)
        wait_hours = max(0, slot - self._context.now.time) / HOUR_S
        day = HomeDay(
            battery,
            stored_wh=battery.stored_after(watts, stored_wh, wait_hours) if battery else 0,
            surplus_w=surplus_w,
            connection_w=1000 * home.connection_kw,
            hours=((edges[1] - edges[0]) / HOUR_S, *self.horizon(slot).hours[1:]),
            prices=prices,
            price_cap=home.price_cap,
            loads=corridors,
            solver=self._solver,
        )
        self._solver = day.solver
        return day


def schedule_of(plan: HomePlan, *, alone: bool = False) -> Schedule:
    if plan.together_w and not alone:
        return Schedule(plan.together_w, plan.together_loads_w)
    return Schedule(plan.alone_w, plan.alone_loads_w)


def without_trades(plan: HomePlan) -> HomePlan:
    """The home's own plan, with its battery and the twin serving only the house."""
    around_w = _around_battery_w(plan.surplus_w, plan.alone_loads_w)
    alone_w = [round(without_trade_w(*step)) for step in zip(plan.alone_w, around_w, strict=True)]
    return plan.model_copy(update={"alone_w": alone_w, "twin_w": round(without_trade_w(plan.twin_w, around_w[0]))})


def _around_battery_w(surplus_w: Sequence[float], loads_w: Mapping[str, Sequence[float]]) -> list[float]:
    return [own - sum(loads) for own, *loads in zip(surplus_w, *loads_w.values(), strict=True)]


def following(plan: HomePlan, position: Position, *, is_behind: bool) -> Position:
    """Add a plan's first slot to a position. A home that is behind its twin lends its battery to nobody."""
    schedule = schedule_of(plan)
    loads_w = {name: powers_w[0] for name, powers_w in schedule.loads_w.items()}
    battery_w, all_loads_w = schedule.battery_w[0], sum(loads_w.values())
    surplus_w, is_together = plan.surplus_w[0] - all_loads_w, plan.together_w is not None
    planned = PlannedPower(
        battery_w,
        surplus_w + battery_w,
        all_loads_w,
        serves_limits=is_together or not is_behind,
        serves_street=is_together,
        hedged_wh=plan.hedged_wh if is_together else None,
    )
    return replace(
        position,
        plan=planned,
        twin_plan=PlannedPower(plan.twin_w, surplus_w + plan.twin_w, all_loads_w, at_limit=plan.at_limit),
        prices=plan.prices[0],
        loads_w=loads_w,
    )


def _whole(schedule: Schedule) -> tuple[list[int], dict[str, list[int]]]:
    loads_w = {name: list(map(round, powers_w)) for name, powers_w in schedule.loads_w.items()}
    return list(map(round, schedule.battery_w)), loads_w
