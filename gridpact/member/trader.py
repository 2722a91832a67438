"""A customer's side of the cycle: it offers, iterates, signs, and keeps what the PCC commits and bills."""

from collections.abc import Callable
from dataclasses import replace

from gridpact.errors import PeerError, SolverError
from gridpact.market.settlement import Prices
from gridpact.member.household import Household, Position, SlotForecast
from gridpact.member.offers import position, write_offer
from gridpact.member.planner import Planner, first_slot
from gridpact.protocol.checks import objection
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import (
    Commit,
    Consent,
    Notice,
    Offer,
    Open,
    PlanIterate,
    PlanStep,
    Proposal,
    Receipt,
    Refusal,
    Share,
    Step,
    Turn,
)
from gridpact.protocol.party import as_party, take_step
from gridpact.protocol.records import HomePlan, InboxState, Notified, TradeState
from gridpact.protocol.signing import contract_text
from gridpact.site import PCC
from gridpact.units import DAY_S, iso

# Gives a customer's prices for a slot, taking from the announced ones what its own tariff leaves open.
OwnPrices = Callable[[int, Prices], Prices]

# After this long, prices that were once announced say too little to plan with, and the home self-consumes.
_PRICES_LAST_S = 7 * DAY_S


class Trader:
    def __init__(self, context: Context, household: Household, own_prices: OwnPrices) -> None:
        self._context, self._household, self._own_prices = context, household, own_prices
        self._planner = Planner(household, context.timing.slot_s)
        self._trades: dict[int, TradeState] = {}
        self._positions: dict[int, Position] = {}
        for trade in context.recall(TradeState):
            self._hold(trade)
        self._inbox = context.recall_one(InboxState) or InboxState()

    @property
    def shares(self) -> dict[str, Share] | None:
        return self._inbox.shares

    def position(self, slot: int) -> Position:
        if slot not in self._positions:
            self._positions[slot] = self._with_no_market(slot)
        return self._positions[slot]

    def price_micro(self, slot: int) -> float | None:
        """What a kWh is worth to the home in a slot: the mean of its contracts, or else its tariff."""
        if not (trade := self._trades.get(slot)):
            return None
        sells, prices = trade.offer.surplus_wh > 0, trade.offer.prices
        if not (contracts := trade.contracts):
            return prices.feed_in_micro if sells else prices.retail_micro
        money = sum(each.energy_wh * (each.price_micro if sells else each.cost_micro) for each in contracts)
        return money / sum(each.energy_wh for each in contracts)

    def on_open(self, request: Open) -> None:
        context, slot = self._context, request.slot
        if not self._is_coming(slot):
            if slot <= max(self._trades, default=0):
                raise PeerError("stale")
            clocks = f"the PCC is opening {iso(slot)}, but this clock reads {iso(context.now.time)}"
            context.send(PCC, Refusal.to(request, reason="its clock is off"))
            raise PeerError("clock", f"not trading: {clocks}; set the clock")

        prices = self._own_prices(slot, request.prices)
        if prices != request.prices:
            return self._refuse(request, "the PCC's prices are not those of this node's tariff")

        if slot not in self._trades:
            if not self._household.latest:
                return self._refuse(request, "the meter cannot be read")
            trade = self._plan(request) if request.outlook else TradeState(slot=slot, offer=self._offer(request))
            for past in [known for known in self._trades if known < context.slot]:
                context.forget(self._trades.pop(past))
            self._keep(trade)
        # Its offer may be from a round of the plan, if the PCC has restarted since.
        offer = self._trades[slot].offer
        context.send(PCC, offer.model_copy(update={"round": 0}) if offer.round else offer)
        return None

    def on_plan_step(self, step: PlanStep) -> None:
        context, trade = self._context, self._open_trade(step)
        if not (plan := trade.plan):
            return self._refuse(step, "it has no plan")
        try:
            together_w = self._planner.step(context.now.time, step, plan)
        except SolverError as error:
            return self._refuse(step, f"it cannot plan: {error}")

        plan_w = self._planner.exchange_w(plan, together_w or plan.alone_w)
        if not step.closing:
            context.send(PCC, PlanIterate.to(step, plan_w=plan_w))
            return None
        offer = self._planned_offer(step, trade.offer.prices, plan_w, trade.offer.flexible_w)
        self._keep(
            trade.model_copy(update={"offer": offer, "plan": plan.model_copy(update={"together_w": together_w})})
        )
        context.send(PCC, offer)
        return None

    def on_step(self, step: Step) -> None:
        party = as_party(self._context.identity.name, self._open_trade(step).offer)
        self._context.send(PCC, take_step(step, party))

    def on_proposal(self, proposal: Proposal) -> None:
        trade, identity = self._open_trade(proposal), self._context.identity
        # Two sets of contracts signed under one attempt could be committed together, beyond the offer.
        if trade.signed and proposal != trade.signed and proposal.attempt <= trade.signed.attempt:
            raise PeerError("stale")
        if reason := objection(identity.name, trade.offer, proposal.contracts):
            return self._refuse(proposal, reason)

        if proposal != trade.signed:
            self._keep(trade.model_copy(update={"signed": proposal}))
        texts = [
            contract_text(identity.site, proposal.slot, proposal.attempt, identity.name, contract)
            for contract in proposal.contracts
        ]
        self._context.send(PCC, Consent.to(proposal, signatures=[identity.sign(text) for text in texts]))
        return None

    def on_notice(self, notice: Notice, payload: bytes) -> None:
        context = self._context
        receipt = Receipt(slot=notice.slot, sequence=notice.sequence)
        # The PCC sends notices in order, one at a time, so one number says which are held.
        if notice.sequence <= self._inbox.sequence:
            context.send(PCC, receipt)
            raise PeerError("duplicate")

        # A false commit binds nobody, but it gets its receipt so that it cannot hold up the bills behind it.
        context.send(PCC, receipt)
        self._inbox = context.keep(self._inbox.model_copy(update={"sequence": notice.sequence}))
        if isinstance(notice, Commit):
            self._take_commit(notice)
        context.effects.entries.append(Notified(slot=notice.slot, notice=payload.decode()))

    def _take_commit(self, commit: Commit) -> None:
        identity = self._context.identity
        if commit.slot <= self._inbox.committed_slot:
            raise PeerError("false commit", f"{iso(commit.slot)} is already committed")
        if len({signed.contract for signed in commit.contracts}) < len(commit.contracts):
            raise PeerError("false commit", "a contract is listed twice")
        for signed in commit.contracts:
            own = signed.seller_signature if signed.contract.seller == identity.name else signed.buyer_signature
            text = contract_text(identity.site, commit.slot, commit.attempt, identity.name, signed.contract)
            if not identity.accepts(text, own, identity.key):
                raise PeerError("false commit", "this node did not sign it")

        update = {"committed_slot": commit.slot, "shares": commit.shares}
        self._inbox = self._context.keep(self._inbox.model_copy(update=update))
        if trade := self._trades.get(commit.slot):
            self._keep(trade.model_copy(update={"commit": commit}))

    def _is_coming(self, slot: int) -> bool:
        """Whether this slot's market can be open now, allowing for clocks that differ a little."""
        timing = self._context.timing
        return slot == timing.slot_of(slot) and 0 < slot - self._context.now.time <= timing.lead_s + timing.slot_s / 4

    def _open_trade(self, request: Turn) -> TradeState:
        trade = self._trades.get(request.slot)
        if not trade or trade.commit or not self._is_coming(request.slot):
            raise PeerError("stale")
        return trade

    def _refuse(self, request: Turn, reason: str) -> None:
        self._context.send(PCC, Refusal.to(request, reason=reason))
        self._context.warn("refused", f"not trading {iso(request.slot)}: {reason}")

    def _keep(self, trade: TradeState) -> None:
        self._hold(self._context.keep(trade))

    def _hold(self, trade: TradeState) -> None:
        target_wh = trade.commit.target_wh if trade.commit else 0
        own = position(trade.offer, trade.contracts, target_wh, self._context.timing.slot_s)
        if trade.plan:
            own = replace(own, plan=first_slot(trade.plan, is_committed=trade.commit is not None))
        self._trades[trade.slot] = trade
        self._positions = {slot: each for slot, each in self._positions.items() if slot >= self._context.slot}
        self._positions[trade.slot] = own

    def _offer(self, request: Open) -> Offer:
        slot, slot_s = request.slot, self._context.timing.slot_s
        wants_day_ahead = request.wants_day_ahead and not request.outlook
        forecast = self._household.forecast(self._context.now.time, slot, slot_s, day_ahead=wants_day_ahead)
        assert forecast
        return write_offer(slot, slot_s, self._household.home, forecast, request.prices)

    def _plan(self, request: Open) -> TradeState:
        """Offer what the day's plan has for the slot. A home that cannot plan tells its forecast."""
        planner, slot = self._planner, request.slot
        if len(request.outlook) != len(planner.horizon(slot)):
            raise PeerError("malformed", "the outlook is for another horizon")
        if not self._household.home.battery:
            return TradeState(slot=slot, offer=self._planned_offer(request, request.prices, planner.surplus_w(slot), 0))
        if not (plan := self._plan_alone(slot, request.outlook)):
            offer = self._offer(request)
            plan_w = planner.at_the_meter([offer.span.natural_w]) + planner.surplus_w(slot)[1:]
            return TradeState(slot=slot, offer=offer.model_copy(update={"plan_w": plan_w}))

        # The rounds start from the street's last plan, if the home had a part in that.
        battery_w, last = plan.alone_w, self._trades.get(slot - self._context.timing.slot_s)
        if last and last.plan and last.plan.together_w:
            battery_w = planner.horizon(slot).carry_over(planner.horizon(last.slot), last.plan.together_w)
        plan_w = planner.exchange_w(plan, battery_w)
        offer = self._planned_offer(request, request.prices, planner.exchange_w(plan, plan.alone_w), planner.flexible_w)
        return TradeState(slot=slot, offer=offer.model_copy(update={"plan_w": plan_w}), plan=plan)

    def _planned_offer(self, request: Turn, prices: Prices, plan_w: list[int], flexible_w: int) -> Offer:
        forecast = SlotForecast(self._household.steady(plan_w[0]), [], plan_w=plan_w, flexible_w=flexible_w)
        offer = write_offer(request.slot, self._context.timing.slot_s, self._household.home, forecast, prices)
        return offer.model_copy(update={"round": request.round}) if request.round else offer

    def _plan_alone(self, slot: int, announced: list[Prices]) -> HomePlan | None:
        if not self._planner.flexible_w:
            return None
        prices = list(map(self._own_prices, self._planner.horizon(slot).starts, announced))
        try:
            return self._planner.plan_alone(self._context.now.time, slot, prices)
        except SolverError as error:
            self._context.warn("plan", f"not planning: {error}")
            return None

    def _with_no_market(self, slot: int) -> Position:
        """With no word from the PCC, a home that planned before plans alone, on the last prices that it was told."""
        self._positions.pop(slot - self._context.timing.slot_s, None)
        last = self._trades.get(max(self._trades, default=0))
        if not (last and last.plan and 0 < slot - last.slot <= _PRICES_LAST_S):
            return Position()
        announced = self._planner.horizon(slot).carry_over(self._planner.horizon(last.slot), last.plan.prices)
        if not (plan := self._plan_alone(slot, announced)):
            return Position()
        return Position(export_pays=plan.prices[0].feed_in_micro >= 0, plan=first_slot(plan, is_committed=False))
