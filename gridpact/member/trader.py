"""A customer's side of the cycle: it offers, iterates, signs, and keeps what the PCC commits and bills."""

from dataclasses import replace

from gridpact.errors import PeerError, SolverError
from gridpact.member.household import Household, Position
from gridpact.member.inbox import Inbox
from gridpact.member.no_worse_than_alone import Lead
from gridpact.member.offers import Offers, OwnPrices, position
from gridpact.member.planner import following
from gridpact.protocol.checks import objection
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import (
    Commit,
    Consent,
    Open,
    PlanStep,
    Proposal,
    Refusal,
    Share,
    Step,
    Turn,
)
from gridpact.protocol.party import as_party, take_step
from gridpact.protocol.signing import contract_text
from gridpact.protocol.state import HomePlan, TradeState
from gridpact.site import PCC
from gridpact.units import iso

# The advice where this node's settings are not the PCC's.
_ROLL_OUT = "run gridpact rollout"


class Trader:
    def __init__(
        self, context: Context, household: Household, inbox: Inbox, own_prices: OwnPrices, lead: Lead | None
    ) -> None:
        self._context, self._household, self._own_prices = context, household, own_prices
        self.offers = Offers(context, household, own_prices, lead)
        self._trades: dict[int, TradeState] = {}
        self._positions: dict[int, tuple[HomePlan | None, Position]] = {}
        for trade in context.recall(TradeState):
            self._hold(trade)
        self._inbox = inbox
        self._refusal, self._refused_slot = "", 0

    @property
    def refusal(self) -> str:
        """Why it has refused the last market, and what to do about it. That lapses with its slot."""
        return self._refusal if self._refused_slot >= self._context.slot else ""

    @property
    def shares(self) -> dict[str, Share] | None:
        return self._inbox.state.shares

    def position(self, slot: int) -> Position:
        if slot not in self._positions:
            plan = self.offers.with_no_market(slot)
            self._follow(slot, plan, Position(export_pays=not plan or plan.prices[0].feed_in_micro >= 0))
        plan, own = self._positions[slot]
        if self._household.choices.is_paused:
            # The loads now run by themselves, so they are planned afresh when the pause ends.
            if plan and plan.needs:
                self._positions[slot] = plan.model_copy(update={"needs": {}}), own
            return Position()
        if not self._household.loads and (not plan or plan.keep_share == self._household.choices.keep_share):
            return own

        if (revised := self.offers.revised(slot, plan)) and revised is not plan:
            is_committed = slot in self._trades and self._trades[slot].commit
            plan, own = self._follow(slot, revised if is_committed else self.offers.uncommitted(revised), own)
        return replace(own, loads_w=(own.loads_w or {}) if self.offers.steers_loads(plan) else None)

    def plan(self, slot: int) -> HomePlan | None:
        """The one that the home follows in a slot."""
        return self._positions[slot][0] if slot in self._positions else None

    def has_market(self, slot: int) -> bool:
        return slot in self._trades

    def got_through(self, slot: int) -> bool:
        """Whether it made an offer, refused nothing after that, and holds the commit of whatever it signed."""
        trade = self._trades.get(slot)
        return bool(trade and (trade.commit or not (trade.signed or self._refused_slot == slot)))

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
        context, slot, self._refusal = self._context, request.slot, ""
        if request.seconds not in (0, context.timing.slot_s):
            return self._refuse(request, f"its slots last {context.timing.slot_minutes:g} minutes", _ROLL_OUT)
        if not self._is_coming(slot):
            # A PCC that gives its time is being asked for it, and will repeat this.
            if request.time is not None or slot <= max(self._trades, default=0):
                raise PeerError("stale")
            clocks = f"the PCC is opening {iso(slot)}, but this clock reads {iso(context.now.time)}"
            context.send(PCC, Refusal.to(request, reason="its clock is off"))
            raise PeerError("clock", f"not trading: {clocks}; set the clock")

        prices = self._own_prices(slot, request.prices)
        if prices != request.prices:
            return self._refuse(request, "the PCC's prices are not those of this node's tariff", _ROLL_OUT)

        if slot not in self._trades:
            if not self._household.latest:
                return self._refuse(request, "the meter cannot be read")
            trade = self.offers.first(request, last=self._trades.get(slot - context.timing.slot_s))
            for past in [known for known in self._trades if known < context.slot]:
                context.forget(self._trades.pop(past))
            self._keep(trade)
        # Its offer may be from a round of the plan, if the PCC has restarted since.
        offer = self._trades[slot].offer
        context.send(PCC, offer.model_copy(update={"round": 0}) if offer.round else offer)
        return None

    def on_plan_step(self, step: PlanStep) -> None:
        try:
            reply, trade = self.offers.step(step, self._open_trade(step))
        except SolverError as error:
            return self._refuse(step, f"it cannot plan: {error}")
        if step.closing:
            self._keep(trade)
        self._context.send(PCC, reply)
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

    def forget_the_future(self) -> None:
        """The clock was ahead, and has been put back."""
        for slot in list(self._trades):
            self._context.forget(self._trades.pop(slot))
        self._positions = {}
        self._inbox.keep(committed_slot=0)

    def on_commit(self, commit: Commit) -> None:
        identity = self._context.identity
        if commit.slot <= self._inbox.state.committed_slot:
            raise PeerError("false commit", f"{iso(commit.slot)} is already committed")
        if len({signed.contract for signed in commit.contracts}) < len(commit.contracts):
            raise PeerError("false commit", "a contract is listed twice")
        for signed in commit.contracts:
            own = signed.seller_signature if signed.contract.seller == identity.name else signed.buyer_signature
            text = contract_text(identity.site, commit.slot, commit.attempt, identity.name, signed.contract)
            if not identity.accepts(text, own, identity.key):
                raise PeerError("false commit", "this node did not sign it")

        self._inbox.keep(committed_slot=commit.slot, shares=commit.shares)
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

    def _refuse(self, request: Turn, reason: str, advice: str = "") -> None:
        self._refusal, self._refused_slot = f"{reason}; {advice}" if advice else reason, request.slot
        self._context.send(PCC, Refusal.to(request, reason=reason))
        self._context.warn("refused", f"not trading {iso(request.slot)}: {reason}")

    def _keep(self, trade: TradeState) -> None:
        self._hold(self._context.keep(trade))

    def _hold(self, trade: TradeState) -> None:
        target_wh = trade.commit.target_wh if trade.commit else 0
        self._trades[trade.slot], plan = trade, trade.plan
        if plan and not trade.commit:
            plan = self.offers.uncommitted(plan)
        self._follow(trade.slot, plan, position(trade.offer, trade.contracts, target_wh, self._context.timing.slot_s))

    def _follow(self, slot: int, plan: HomePlan | None, own: Position) -> tuple[HomePlan | None, Position]:
        self._positions = {known: each for known, each in self._positions.items() if known >= self._context.slot}
        self._positions[slot] = plan, following(plan, own, is_behind=self.offers.is_behind(plan)) if plan else own
        return self._positions[slot]
