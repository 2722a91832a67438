"""What a home offers for a slot, from its forecast or its plan, and what it must then deliver."""

from collections.abc import Callable, Sequence
from functools import partial

from gridpact.equipment import Home
from gridpact.errors import PeerError, SolverError
from gridpact.market.contracts import Contract
from gridpact.market.settlement import Prices
from gridpact.member.household import Household, Position, SlotForecast
from gridpact.member.no_worse_than_alone import Lead
from gridpact.member.phases import load_shares, reach
from gridpact.member.planner import Planner, schedule_of, without_trades
from gridpact.planning.schedule import Schedule
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Gains, Offer, Open, PlanIterate, PlanStep
from gridpact.protocol.state import HomePlan, OutlookState, TradeState
from gridpact.units import DAY_S, HIGHEST_PRICE, HOUR_S, MICRO

# Gives a customer's prices for a slot, taking from the announced ones what its own tariff leaves open.
OwnPrices = Callable[[int, Prices], Prices]

# After this long, prices that were once announced say too little to plan with, and the home self-consumes.
_PRICES_LAST_S = 7 * DAY_S
# A plan may show the crowded hours only once they are near, so a street counts as crowded for this long after one did.
_CROWDED_S = DAY_S
_HIGHEST_MICRO = HIGHEST_PRICE * MICRO


class Offers:
    def __init__(self, context: Context, household: Household, own_prices: OwnPrices, lead: Lead | None) -> None:
        self._context, self._household, self._own_prices = context, household, own_prices
        self._lead, self._planner = lead, Planner(context, household, lead)
        self.outlook = context.recall_one(OutlookState)

    def first(self, request: Open, last: TradeState | None) -> TradeState:
        """Answer the opening of a slot. `last` is the slot before it."""
        trade, household = self._first(request, last), self._household
        if not (request.wants_reach or household.wiring.is_mixed):
            return trade
        own = reach(household, request.slot, self._context.timing.slot_s) if request.wants_reach else None
        offer = trade.offer.model_copy(update={"reach": own, "load_shares": load_shares(household)})
        return trade.model_copy(update={"offer": offer})

    def _first(self, request: Open, last: TradeState | None) -> TradeState:
        planner, slot = self._planner, request.slot
        if not request.outlook:
            if self.outlook:
                self._context.forget(self.outlook)
                self.outlook = None
            return TradeState(slot=slot, offer=self._from_forecast(request, day_ahead=request.wants_day_ahead))
        steps = len(planner.horizon(slot))
        if len(request.outlook) != steps or (request.gains and not request.gains.fit(steps)):
            raise PeerError("malformed", "the outlook is for another horizon")
        if any(max(abs(each.retail_micro), abs(each.feed_in_micro)) > _HIGHEST_MICRO for each in request.outlook):
            raise PeerError("malformed", "the outlook holds an impossible price")
        is_crowded = request.gains and (request.gains.crowding or request.gains.at_limit)
        crowded_slot = slot if is_crowded else self.outlook.crowded_slot if self.outlook else 0
        outlook = OutlookState(slot=slot, prices=request.outlook, gains=request.gains, crowded_slot=crowded_slot)
        self.outlook = self._context.keep(outlook)

        plan = self._plan_alone(slot, request.outlook)
        if not (plan or self._household.home.battery):
            return TradeState(slot=slot, offer=self._from_plan(slot, request.prices, planner.surplus_w(slot), 0))

        if not plan:
            # A battery that cannot be steered serves its own house, and only the coming slot of that is known.
            offer = self._from_forecast(request, day_ahead=False)
            plan_w = planner.at_the_meter([offer.span.natural_w]) + planner.surplus_w(slot)[1:]
            return TradeState(slot=slot, offer=offer.model_copy(update={"plan_w": plan_w}))

        if request.gains and request.gains.at_limit:
            plan = plan.model_copy(update={"at_limit": request.gains.at_limit[0]})
        flexible_w = 0 if self.is_behind(plan) else planner.flexible_w
        offer = self._from_plan(slot, request.prices, planner.exchange_w(plan, schedule_of(plan)), flexible_w)
        if flexible_w and last and last.plan and last.plan.together_w:
            # The rounds start from where the street's last plan stood.
            carry_over = partial(planner.horizon(slot).carry_over, planner.horizon(last.slot))
            loads_w = plan.alone_loads_w | {
                name: carry_over(powers_w)
                for name, powers_w in last.plan.together_loads_w.items()
                if name in plan.needs and plan.needs[name] == last.plan.needs.get(name)
            }
            plan_w = planner.exchange_w(plan, Schedule(carry_over(last.plan.together_w), loads_w))
            offer = offer.model_copy(update={"plan_w": plan_w})
        return TradeState(slot=slot, offer=offer, plan=plan)

    def is_behind(self, plan: HomePlan) -> bool:
        return self._lead is not None and self._lead.is_behind(plan.prices)

    def step(self, step: PlanStep, trade: TradeState) -> tuple[PlanIterate | Offer, TradeState]:
        """Answer a round of the day's plan. The last one changes the offer."""
        if not (trade.plan and trade.offer.flexible_w and self._planner.flexible_w):
            raise SolverError("it has no plan to share, or its devices cannot be read")
        expected = self.outlook.gains if self.outlook and self.outlook.slot == step.slot else None
        plan = self._planner.step(step, trade.plan, expected)
        plan_w = self._planner.exchange_w(plan, schedule_of(plan))
        if not step.closing:
            return PlanIterate.to(step, plan_w=plan_w), trade

        offer = self._from_plan(step.slot, trade.offer.prices, plan_w, trade.offer.flexible_w)
        offer = offer.model_copy(
            update={"round": step.round, "reach": trade.offer.reach, "load_shares": trade.offer.load_shares}
        )
        return offer, trade.model_copy(update={"offer": offer, "plan": plan})

    def expected(self, slot: int) -> OutlookState | None:
        """The last prices that the home was told, moved to a slot's horizon."""
        if not ((outlook := self.outlook) and abs(slot - outlook.slot) <= _PRICES_LAST_S):
            return None
        horizon, earlier, gains = self._planner.horizon(slot), self._planner.horizon(outlook.slot), outlook.gains
        # With no market, nothing is gained from the neighbours.
        gains = horizon.gains(earlier, gains) if gains and outlook.slot >= slot else None
        return OutlookState(slot=slot, prices=horizon.carry_over(earlier, outlook.prices), gains=gains)

    def with_no_market(self, slot: int) -> HomePlan | None:
        """With no word from the PCC, a home plans alone."""
        expected = self.expected(slot) if self._planner.flexible_w else None
        plan = self._plan_alone(slot, expected.prices) if expected else None
        return plan and self.uncommitted(plan)

    def uncommitted(self, plan: HomePlan) -> HomePlan:
        """The street's plan holds only once the slot is committed. Without it, batteries could overload the grid."""
        plan, outlook = plan.model_copy(update={"together_w": None}), self.outlook
        return without_trades(plan) if outlook and abs(outlook.slot - outlook.crowded_slot) <= _CROWDED_S else plan

    def revised(self, slot: int, plan: HomePlan | None) -> HomePlan | None:
        """Plan again for each device of which something else is asked now, as when a car has been plugged in."""
        needs, keep_share = self._planner.needs, self._household.choices.keep_share
        changed = {name for name, asked in needs.items() if not plan or plan.needs.get(name) != asked}
        has_new_reserve = plan is not None and plan.keep_share != keep_share
        if not ((changed or has_new_reserve) and (expected := self.expected(slot))):
            return plan
        new = self._plan_alone(slot, expected.prices, expected.gains)
        if not (plan and new) or len(new.prices) != len(plan.prices):
            return new

        loads_w = {name: new.alone_loads_w[name] for name in changed}
        update: dict[str, object] = {"needs": needs, "keep_share": keep_share}
        update |= {"alone_loads_w": plan.alone_loads_w | loads_w, "together_loads_w": plan.together_loads_w | loads_w}
        if has_new_reserve:
            update |= {"alone_w": new.alone_w, "together_w": plan.together_w and new.alone_w, "hedged_wh": None}
        return plan.model_copy(update=update)

    def steers_loads(self, plan: HomePlan | None) -> bool:
        """Whether the loads wait for the plan. Where none could be made, they run by themselves."""
        return self.outlook is not None and self._planner.needs.keys() <= (plan.needs if plan else {}).keys()

    def _from_forecast(self, request: Open, *, day_ahead: bool) -> Offer:
        slot, slot_s = request.slot, self._context.timing.slot_s
        forecast = self._household.forecast(self._context.now.time, slot, slot_s, day_ahead=day_ahead)
        assert forecast
        return write_offer(slot, slot_s, self._household.home, forecast, request.prices)

    def _from_plan(self, slot: int, prices: Prices, plan_w: list[int], flexible_w: int) -> Offer:
        forecast = SlotForecast(self._household.steady(plan_w[0]), [], plan_w=plan_w, flexible_w=flexible_w)
        return write_offer(slot, self._context.timing.slot_s, self._household.home, forecast, prices)

    def _plan_alone(self, slot: int, announced: list[Prices], gains: Gains | None = None) -> HomePlan | None:
        if not self._planner.flexible_w:
            return None
        prices = list(map(self._own_prices, self._planner.horizon(slot).starts, announced))
        try:
            return self._planner.plan_alone(slot, prices, gains)
        except SolverError as error:
            self._context.warn("plan", f"not planning: {error}")
            return None


def write_offer(slot: int, slot_s: int, home: Home, forecast: SlotForecast, prices: Prices) -> Offer:
    span, hours = forecast.span, slot_s / HOUR_S
    return Offer(
        slot=slot,
        surplus_wh=int(max(span.highest_w, 0) * hours),
        demand_wh=int(max(-span.lowest_w, 0) * hours) if span.highest_w <= 0 else 0,
        prices=prices,
        price_cap_micro=home.price_cap_micro,
        span=span,
        day_ahead_w=forecast.day_ahead_w,
        stored_wh=forecast.stored_wh,
        room_wh=forecast.room_wh,
        plan_w=forecast.plan_w,
        flexible_w=forecast.flexible_w,
    )


def position(offer: Offer, contracts: Sequence[Contract], target_wh: int, slot_s: int) -> Position:
    contracted_wh = sum(contract.energy_wh for contract in contracts) * (1 if offer.surplus_wh else -1)
    hours = slot_s / HOUR_S
    return Position(contracted_wh / hours, target_wh / hours, export_pays=offer.prices.feed_in_micro >= 0)
