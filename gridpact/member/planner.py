"""A home's side of planning the day: its forecast and, if it steers a battery, its own plan and its steps of ADMM."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from operator import add
from typing import TYPE_CHECKING

from gridpact.errors import PeerError, SolverError
from gridpact.market.settlement import Prices
from gridpact.member.battery_policy import PlannedPower
from gridpact.member.household import Household, Position
from gridpact.member.lead import Lead
from gridpact.planning.horizon import Horizon, horizon_from
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import PlanStep
from gridpact.protocol.records import HomePlan
from gridpact.units import HOUR_S

if TYPE_CHECKING:
    from gridpact.planning.home import HomeDay


class Planner:
    def __init__(self, context: Context, household: Household, lead: Lead | None) -> None:
        self._context, self._household, self._lead = context, household, lead
        self._day: tuple[int, HomeDay] | None = None  # the problem of the latest slot

    @property
    def flexible_w(self) -> int:
        home, sample = self._household.home, self._household.latest
        if not (home.battery and home.is_controlled and sample and sample.stored_wh is not None):
            return 0
        return int(1000 * min(home.battery.power_kw, home.connection_kw))

    def horizon(self, slot: int) -> Horizon:
        return horizon_from(slot, self._context.timing.slot_s)

    def surplus_w(self, slot: int) -> list[int]:
        return self.at_the_meter(self.horizon(slot).surplus_w(self._household.forecaster))

    def at_the_meter(self, powers_w: Iterable[float]) -> list[int]:
        most_w = int(1000 * self._household.home.connection_kw)
        return [round(watts) if -most_w < watts < most_w else int(math.copysign(most_w, watts)) for watts in powers_w]

    def exchange_w(self, plan: HomePlan, battery_w: Sequence[int]) -> list[int]:
        return self.at_the_meter(map(add, plan.surplus_w, battery_w))

    def plan_alone(self, now: float, slot: int, prices: list[Prices]) -> HomePlan:
        """The battery's best day at the tariffs, from a slot on."""
        surplus_w = self.surplus_w(slot)
        alone_w = twin_w = _whole(self._set_up(now, slot, surplus_w, prices).alone())
        lead, sample = self._lead, self._household.latest
        assert sample and sample.stored_wh is not None
        if lead and lead.twin_wh is not None and self._differs(lead.twin_wh - sample.stored_wh, lead.twin_w):
            twin_w = _whole(self._problem(now, slot, surplus_w, prices, lead.twin_wh, lead.twin_w).alone())
        return HomePlan(prices=prices, surplus_w=surplus_w, alone_w=alone_w, twin_w=twin_w[0])

    def step(self, now: float, step: PlanStep, plan: HomePlan) -> list[int] | None:
        """Return the battery's power in each step, or None if the home closes on its own plan in place of that."""
        lists: list[Sequence[float]] = [
            step.point_w,
            step.gain,
            *([step.closing.buying, step.closing.selling] if step.closing else []),
        ]
        if any(len(each) != len(self.horizon(step.slot)) for each in [*lists, plan.prices]):
            raise PeerError("malformed", "the step is for another horizon")

        is_set_up = self._day and self._day[0] == step.slot
        day = self._day[1] if self._day and is_set_up else self._set_up(now, step.slot, plan.surplus_w, plan.prices)
        together_w = day.toward(step.point_w, step.penalty, step.gain)
        gains = step.closing
        if gains and day.is_worse(together_w, plan.alone_w, buying=gains.buying, selling=gains.selling):
            return None
        return _whole(together_w)

    def _differs(self, more_wh: float, twin_w: float) -> bool:
        """Whether the twin's battery needs a plan of its own."""
        return abs(more_wh) >= 1 or abs(twin_w - self._household.battery_w) >= 1

    def _set_up(self, now: float, slot: int, surplus_w: Sequence[int], prices: Sequence[Prices]) -> "HomeDay":
        if not (sample := self._household.latest) or sample.stored_wh is None:
            raise SolverError("the battery cannot be read")
        self._day = slot, self._problem(now, slot, surplus_w, prices, sample.stored_wh, self._household.battery_w)
        return self._day[1]

    def _problem(
        self, now: float, slot: int, surplus_w: Sequence[int], prices: Sequence[Prices], stored_wh: float, watts: float
    ) -> "HomeDay":
        """For a battery that holds this much now, and keeps to this power until the slot begins."""
        # Only a home that has a battery to plan for loads a solver.
        try:
            from gridpact.planning.home import HomeDay
        except ModuleNotFoundError as error:
            raise SolverError(f"it needs {error.name}; provision and install this node again") from None

        home = self._household.home
        assert home.battery
        return HomeDay(
            home.battery,
            stored_wh=home.battery.stored_after(watts, stored_wh, max(0, slot - now) / HOUR_S),
            surplus_w=surplus_w,
            connection_w=1000 * home.connection_kw,
            hours=self.horizon(slot).hours,
            prices=prices,
            price_cap=home.price_cap,
        )


def following(plan: HomePlan, position: Position, *, is_committed: bool) -> Position:
    """Add a plan's first slot to a position. The street's plan holds only once the slot is committed."""
    together_w = plan.together_w if is_committed else None
    battery_w, surplus_w = (together_w or plan.alone_w)[0], plan.surplus_w[0]
    return replace(
        position,
        plan=PlannedPower(battery_w, surplus_w + battery_w, is_flexible=together_w is not None),
        twin_plan=PlannedPower(plan.twin_w, surplus_w + plan.twin_w, is_flexible=False),
        prices=plan.prices[0],
    )


def _whole(powers_w: Sequence[float]) -> list[int]:
    return [round(watts) for watts in powers_w]
