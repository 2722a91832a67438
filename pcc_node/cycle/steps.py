"""One slot's market at the PCC, step by step: offers, the day's plan, target, clearing and signatures.

`Cycle.run` is a script. Each `yield` waits for a round of replies or for a solver, while the PCC goes on ticking.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

from gridpact.errors import PeerError, SolverError
from gridpact.grid.controller import Controller
from gridpact.market.case import Case, Method
from gridpact.market.clearing import Cleared, ShadowPrices, clear_centrally, runnable
from gridpact.market.contracts import Contract, by_party
from gridpact.market.settlement import Prices
from gridpact.planning import price_outlook
from gridpact.planning.target import Target, slot_target
from gridpact.protocol.checks import check_offer
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Consent, Offer, Open, OperatingEnvelope, Proposal, Reply, SignedContract
from gridpact.protocol.negotiation import Missing, Negotiation
from gridpact.protocol.records import Committed, DayPlan, Planned
from gridpact.protocol.requests import Answers, Ask, Compute, Script
from gridpact.protocol.signing import contract_text
from gridpact.protocol.state import CycleState
from gridpact.timing import CLOSING_ANSWERS
from pcc_node.cycle.day_plan import DayPlanner
from pcc_node.cycle.envelopes import EnvelopePlanner
from pcc_node.setup import Setup


class NoMarket(Exception):
    """The cycle ended with nothing to commit."""


@dataclass(frozen=True)
class Agreement:
    entry: Committed
    target: Target
    offers: dict[str, Offer]
    day: DayPlan | None = None
    envelopes: dict[str, OperatingEnvelope] = field(default_factory=dict)


class Cycle:
    def __init__(
        self,
        context: Context,
        setup: Setup,
        controller: Controller,
        state: CycleState,
        slot: int,
        behind: Iterable[str],
        shadow_prices: ShadowPrices,
        day_planner: DayPlanner,
        envelope_planner: EnvelopePlanner,
    ) -> None:
        self.shadow_prices = shadow_prices  # the last slot's, until this one has cleared
        self._context, self._setup, self._controller = context, setup, controller
        self.slot, self.state, self._behind = slot, state, sorted(behind)
        self._day_planner, self._envelope_planner = day_planner, envelope_planner
        self._day: DayPlan | None = None
        self._negotiate_until = 0.0
        # On a testbed the slot waits for the market.
        self._ends_at = context.now.monotonic + slot - context.now.time if context.now.is_real else math.inf
        self.left_out: dict[str, str] = {}  # and why
        self.phase = "offers"

    def run(self) -> Script[Agreement]:
        """Clear the slot. Whoever fails to answer is left out, and the rest clear again."""
        prices = self._setup.prices(self.slot)
        left_out = self.left_out
        left_out |= {name: "no price for this slot" for name in self._setup.members if name not in prices}
        left_out |= {name: "owes meter readings or receipts" for name in self._behind if name in self._setup.members}

        invited = {name: prices[name] for name in self._setup.members if name not in left_out}
        site, now = self._setup.site, self._context.now.time
        outlooks = (
            price_outlook.outlooks(site, self._setup.price_files, self.slot, now, invited) if site.control.plans else {}
        )
        answers = yield from self._collect_offers(invited, outlooks)
        if outlooks and answers.replies:
            self.phase = "plan"
            deadline = self._deadline(self._context.timing.planning_s, answers_after=1 + CLOSING_ANSWERS)
            self._day = yield from self._day_planner.run(self._setup, self.slot, answers, outlooks, deadline)
        left_out |= answers.missing
        self._negotiate_until = self._deadline(self._context.timing.negotiation_s, answers_after=CLOSING_ANSWERS)

        while offers := {name: offer for name, offer in answers.replies.items() if name not in left_out}:
            try:
                return (yield from self._attempt(offers, answers.payloads, left_out))
            except Missing as missing:
                left_out |= missing.reasons
        raise NoMarket("nobody could take part: " + "; ".join(sorted(set(left_out.values()))[:3]))

    def _deadline(self, seconds: float, *, answers_after: float) -> float:
        """For beginning another round, so that the slot does not begin first. A plan has one more round after it."""
        context = self._context
        return min(context.now.monotonic + seconds, self._ends_at - answers_after * context.timing.answer_s)

    def _collect_offers(self, prices: Mapping[str, Prices], outlooks: Mapping[str, list[Prices]]) -> Script[Answers]:
        context, site = self._context, self._setup.site
        time = None if context.is_simulated else round(context.now.time, 3)
        opened = partial(Open, slot=self.slot, seconds=context.timing.slot_s, time=time, wants_reach=site.has_envelopes)

        gains = self._day_planner.gains(self.slot) if outlooks else {}

        def opening(name: str) -> Open:
            if not outlooks:
                return opened(prices=prices[name], wants_day_ahead=site.control.wants_day_ahead)
            # A home of an earlier release ignores the outlook. Asked for its day, it would tell its battery's charge.
            customer = site.customer[name]
            return opened(
                prices=prices[name],
                wants_day_ahead=customer.battery is None,
                outlook=outlooks[name],
                gains=gains.get(site.tariff_name(customer)),
            )

        opens = {name: opening(name) for name in prices}
        answers: Answers = yield Ask(opens, lambda name, reply: check_offer(site, name, reply, prices[name]))
        return answers

    def _attempt(
        self, offers: dict[str, Offer], payloads: Mapping[str, bytes], left_out: dict[str, str]
    ) -> Script[Agreement]:
        self.phase = "target"
        try:
            target: Target = yield Compute(partial(slot_target, self._setup.site, self._controller, offers, self._day))
        except Exception as error:
            raise NoMarket(f"the controller failed: {error!r}") from error

        envelopes = yield from self._plan_envelopes(offers)

        # The number is stored before it is used, so that no two proposals ever share one.
        attempt = self.state.attempt + 1 if self.state.slot == self.slot else 1
        self.state = self._context.keep(self.state.model_copy(update={"slot": self.slot, "attempt": attempt}))
        self._context.effects.entries.append(
            Planned(
                slot=self.slot,
                attempt=attempt,
                offers=[payloads[name].decode() for name in sorted(offers)],
                case=target.case,
                broken_limits=target.broken_limits,
                day=self._day,
            )
        )

        self.phase = "clearing"
        entry, contracts = yield from self._clear(target.case, attempt)
        self.phase = "signatures"
        signed = yield from self._collect_signatures(contracts, attempt)
        update = {"contracts": signed, "left_out": left_out, "plan_rounds": self._day.rounds if self._day else 0}
        return Agreement(entry.model_copy(update=update), target, offers, self._day, envelopes)

    def _plan_envelopes(self, offers: Mapping[str, Offer]) -> Script[dict[str, OperatingEnvelope]]:
        envelopes: dict[str, OperatingEnvelope] = {}
        try:
            if self._setup.site.has_envelopes:
                envelopes = yield Compute(partial(self._envelope_planner.plan, self._setup.site, offers))
        except SolverError as error:
            self._context.warn("envelopes", f"the homes keep their last envelopes, because {error}")
        return envelopes

    def _clear(self, case: Case, attempt: int) -> Script[tuple[Committed, list[Contract]]]:
        """Clear by the site's method, or centrally where that fails. The entry still lacks its contracts."""
        context, method = self._context, self._setup.site.market.method
        case, notes = runnable(case)
        negotiation = Negotiation(
            self.slot,
            attempt,
            record=lambda trace: context.effects.traces.append(trace),
            is_late=lambda: context.now.monotonic >= self._negotiate_until,
            start=self.shadow_prices,
        )
        cleared: Cleared | None = None
        try:
            if method != "central":
                cleared = yield from negotiation.run(case, method)
        except SolverError as error:
            notes.append(f"cleared centrally, because {error}")
        except Missing as missing:
            if method == "admm":
                raise
            notes.append(f"cleared centrally, because {', '.join(sorted(missing.reasons))} gave no answer")

        if cleared is None:
            method = "central"
            try:
                cleared = yield Compute(partial(clear_centrally, case))
            except Exception as error:
                raise NoMarket(f"central clearing failed: {error!r}") from error
        assert cleared
        self.shadow_prices = cleared.shadow_prices
        entry = committed(self.slot, attempt, case, cleared, method=method, rounds=negotiation.rounds, notes=notes)
        return entry, cleared.contracts

    def _collect_signatures(self, contracts: list[Contract], attempt: int) -> Script[list[SignedContract]]:
        own, identity, keys = by_party(contracts), self._context.identity, self._setup.keys

        def check(name: str, reply: Reply) -> None:
            texts = [contract_text(identity.site, self.slot, attempt, name, contract) for contract in own[name]]
            if not (isinstance(reply, Consent) and len(reply.signatures) == len(texts)):
                raise PeerError("bad consent")
            if not all(identity.accepts(*pair, keys[name]) for pair in zip(texts, reply.signatures, strict=True)):
                raise PeerError("wrongly signed")

        proposals = {name: Proposal(slot=self.slot, attempt=attempt, contracts=own[name]) for name in own}
        answers: Answers = yield Ask(proposals, check)
        if answers.missing:
            raise Missing(answers.missing)

        signatures = {name: iter(reply.signatures) for name, reply in answers.replies.items()}
        return [SignedContract(c, next(signatures[c.seller]), next(signatures[c.buyer])) for c in contracts]


def committed(
    slot: int, attempt: int, case: Case, cleared: Cleared, *, method: Method, rounds: int, notes: list[str]
) -> Committed:
    """The ledger's entry for a clearing, still without its signed contracts."""
    if cleared.alpha < case.alpha:
        notes = [*notes, f"alpha lowered from {case.alpha:g} to {cleared.alpha:g} to keep the discount budget"]
    return Committed(
        slot=slot,
        attempt=attempt,
        rule=case.rule,
        method=method,
        alpha=cleared.alpha,
        rounds=rounds,
        notes=notes,
        tangents=cleared.tangents,
        contracts=[],
    )
