"""Planning the street's day, as rounds of messages. It comes between the homes' first offers and the market.

Every answer is a plan that its home can follow. So a home that falls silent, a deadline or a solver that fails ends
the rounds without ending the plan.
"""

from collections.abc import Mapping
from functools import partial

from gridpact.errors import PeerError, SolverError
from gridpact.market.settlement import Prices
from gridpact.planning.day import Day
from gridpact.planning.horizon import Horizon, horizon_from
from gridpact.protocol.checks import check_offer
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Gains, Offer, PlanIterate, PlanStep, Reply
from gridpact.protocol.records import DayPlan
from gridpact.protocol.requests import Answers, Ask, Compute, Script
from pcc_node.setup import Setup

# The plan is made again for each slot, from where it stood, so more rounds than this are not worth their messages.
MOST_ROUNDS = 30


class DayPlanner:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._last: tuple[Horizon, dict[str, list[float]]] | None = None  # the price on each home's export
        self._gains: dict[str, Gains] = {}
        self._binding_until = 0.0

    def gains(self, slot: int) -> dict[str, Gains]:
        """By tariff: those of the last plan, over a later slot's horizon."""
        if not self._last:
            return {}
        horizon = horizon_from(slot, self._context.timing.slot_s)
        return {tariff: horizon.gains(self._last[0], gains) for tariff, gains in self._gains.items()}

    def run(
        self, setup: Setup, slot: int, offers: Answers, outlooks: Mapping[str, list[Prices]], deadline: float
    ) -> Script[DayPlan]:
        """Plan the day. The offers of the homes that took part are replaced by their new ones."""
        context, horizon = self._context, horizon_from(slot, self._context.timing.slot_s)
        day = Day(setup.site, horizon, offers.replies, outlooks)
        # A clock that has been set back leaves no later time than the horizon's end.
        day.binding_until = min(self._binding_until, horizon.edges[-1])
        if self._last:
            day.prices = {name: horizon.carry_over(self._last[0], own) for name, own in self._last[1].items()}

        rounds = 0
        while day.planners:
            try:
                points_kw = yield Compute(day.advance)
            except SolverError as error:
                context.warn("plan", f"each home follows its own plan, because {error}")
                break
            rounds += 1
            is_last = day.has_converged or rounds >= MOST_ROUNDS or context.now.monotonic >= deadline
            steps = day.steps(slot, rounds, points_kw, is_last=is_last)
            answers: Answers = yield Ask(steps, partial(_check, setup, steps, offers.replies))
            day.take({name: reply.plan_w for name, reply in answers.replies.items()}, silent=answers.missing.keys())

            for name, reason in answers.missing.items():
                context.warn("plan", f"{name} has dropped out of the plan: {reason}")
                if is_last or reason == "silent":
                    # It may have changed its offer, and it would hold up the market too.
                    offers.missing[name] = reason
            if is_last:
                offers.replies |= answers.replies
                offers.payloads |= answers.payloads
                break

        self._last, self._gains, self._binding_until = (horizon, day.prices), day.gains(), day.binding_until
        return day.result(rounds)


def _check(setup: Setup, steps: Mapping[str, PlanStep], offers: Mapping[str, Offer], name: str, reply: Reply) -> None:
    if steps[name].closing:
        check_offer(setup.site, name, reply, offers[name].prices)
    elif not isinstance(reply, PlanIterate):
        raise PeerError("bad iterate")
    if not isinstance(reply, Offer | PlanIterate) or len(reply.plan_w) != len(steps[name].point_w):
        raise PeerError("bad iterate")
    if max(map(abs, reply.plan_w)) > setup.connection_w(name):
        raise PeerError("beyond rated power")
