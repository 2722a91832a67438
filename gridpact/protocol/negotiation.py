"""ADMM as rounds of messages."""

from collections.abc import Callable, Mapping

from gridpact.errors import PeerError, SolverError
from gridpact.market.admm.local import Answer, Question, Region
from gridpact.market.admm.parties import RegionQuestion, Round
from gridpact.market.case import Case, Method
from gridpact.market.clearing import Cleared, Progress, ShadowPrices, negotiate, region_step
from gridpact.protocol.messages import Iterate, RegionStep, Reply, Request, Step
from gridpact.protocol.party import take_step
from gridpact.protocol.records import RoundTrace
from gridpact.protocol.requests import Answers, Ask, Script
from gridpact.units import WH_PER_KWH


class Missing(Exception):
    """Some nodes gave no usable answer, for the reasons held."""

    def __init__(self, reasons: Mapping[str, str]) -> None:
        self.reasons = reasons


class Negotiation:
    def __init__(
        self,
        slot: int = 0,
        attempt: int = 0,
        *,
        record: Callable[[RoundTrace], None] | None = None,
        is_late: Callable[[], bool] = lambda: False,
        start: ShadowPrices | None = None,
    ) -> None:
        self._slot, self._attempt, self._record, self._is_late = slot, attempt, record, is_late
        self._start = start
        self._regions: dict[str, tuple[Region, int]] = {}  # what each coordinator was last told, and in which round
        self.rounds = 0

    def run(self, case: Case, method: Method) -> Script[Cleared]:
        talk = negotiate(case, method, self._observe, self._start)
        try:
            current = next(talk)
            while True:
                current = talk.send((yield from self._exchange(current)))
        except StopIteration as finished:
            cleared: Cleared = finished.value
            return cleared

    def run_locally(self, case: Case, method: Method) -> Cleared:
        """Take every node's step in this process."""
        parties = {party.id: party for party in case.parties} if method == "admm" else {}

        def reply(name: str, request: Request) -> Iterate:
            if isinstance(request, RegionStep):
                question = RegionQuestion(self._regions[name][0], request.question, request.wants_inside)
                return Iterate.to(request, answer=region_step(question))
            assert isinstance(request, Step)
            return take_step(request, parties[name])

        script = self.run(case, method)
        try:
            ask = next(script)
            while True:
                assert isinstance(ask, Ask)
                ask = script.send(Answers({name: reply(name, request) for name, request in ask.requests.items()}))
        except StopIteration as finished:
            cleared: Cleared = finished.value
            return cleared

    def _exchange(self, current: Round) -> Script[dict[str, Answer]]:
        if self._is_late():
            raise SolverError(f"ADMM was out of time after {self.rounds} rounds")
        self.rounds += 1

        def check(name: str, reply: Reply) -> None:
            if not (isinstance(reply, Iterate) and current.fits(name, reply.answer)):
                raise PeerError("bad iterate")

        requests = {name: self._request(name, question) for name, question in current.questions.items()}
        answers: Answers = yield Ask(requests, check)
        if answers.missing:
            raise Missing(answers.missing)
        return {name: reply.answer for name, reply in answers.replies.items()}

    def _request(self, name: str, question: Question | RegionQuestion) -> Request:
        slot, attempt, number = self._slot, self._attempt, self.rounds
        if isinstance(question, Question):
            return Step(slot=slot, attempt=attempt, round=number, question=question)

        is_new = name not in self._regions or self._regions[name][0] is not question.region
        if is_new:
            self._regions[name] = question.region, number
        return RegionStep(
            slot=slot,
            attempt=attempt,
            round=number,
            question=question.border,
            region=question.region if is_new else None,
            region_round=self._regions[name][1],
            wants_inside=question.wants_inside,
        )

    def _observe(self, progress: Progress) -> None:
        if self._record:
            self._record(
                RoundTrace(
                    slot=self._slot,
                    attempt=self._attempt,
                    round=self.rounds,
                    primal_kwh=progress.residuals.primal_kwh,
                    dual_kwh=progress.residuals.dual_kwh,
                    energy_wh=(progress.energy_kwh * WH_PER_KWH).round(1).tolist(),
                )
            )
