"""Runs a script: sends each round of requests, repeats them, and waits for the replies until their deadline."""

from collections.abc import Callable

from gridpact.errors import PeerError
from gridpact.protocol.machine import Context, Job
from gridpact.protocol.messages import Refusal, Reply
from gridpact.protocol.requests import Answers, Ask, Compute, Script

# Before requests are repeated, the PCC waits at least this long, and this much more for each that it had to sign.
_LEAST_PATIENCE_S = 0.05
_SIGNING_S = 0.002
# The round trip that is assumed until one has been measured, and the weight of each new measurement.
_FIRST_LATENCY_S = 0.1
_LATENCY_WEIGHT = 1 / 4
# A timer that rang a hair early would only set itself again.
_TIMER_SLACK_S = 1e-6


class RequestRounds:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._script: Script[None] | None = None
        self._waiting_for: Ask | Compute | None = None
        self._unanswered: dict[str, Callable[[], None]] = {}  # each with how to repeat its request
        self._answers = Answers()
        self._asked_at = self._heard_at = 0.0
        self._latency_s = _FIRST_LATENCY_S
        self._round = 0

    @property
    def is_running(self) -> bool:
        return self._script is not None

    def start(self, script: Script[None]) -> None:
        self._script = script
        self._resume(None)

    def stop(self) -> None:
        self._script, self._waiting_for, self._unanswered = None, None, {}

    def receive(self, sender: str, reply: Reply, payload: bytes) -> None:
        ask = self._waiting_for
        if not isinstance(ask, Ask) or sender not in ask.requests or reply.position != ask.requests[sender].position:
            raise PeerError("stale")
        if sender not in self._unanswered:
            raise PeerError("duplicate")

        self._heard_at = self._context.now.monotonic
        if len(self._unanswered) == len(ask.requests):
            self._measure_latency()
        del self._unanswered[sender]

        try:
            if isinstance(reply, Refusal):
                self._answers.missing[sender] = f"refused: {reply.reason}"
            else:
                ask.check(sender, reply)
                self._answers.replies[sender], self._answers.payloads[sender] = reply, payload
        except PeerError as error:
            self._answers.missing[sender] = str(error)
            raise
        finally:
            if not self._unanswered:
                self._resume(self._answers)

    def _measure_latency(self) -> None:
        """From a round's first reply. One slow round counts as no more than twice the usual."""
        measured_s = min(self._heard_at - self._asked_at, 2 * self._latency_s)
        self._latency_s += _LATENCY_WEIGHT * (measured_s - self._latency_s)

    def _resume(self, result: object) -> None:
        assert self._script
        try:
            step = self._script.throw(result) if isinstance(result, Exception) else self._script.send(result)
        except StopIteration:
            self.stop()
            return

        self._waiting_for = step
        if isinstance(step, Compute):
            self._context.effects.jobs.append(Job(step.work, lambda result: self._finish(step, result)))
        elif step.requests:
            self._answers = Answers()
            self._unanswered = {name: self._context.send(name, body) for name, body in step.requests.items()}
            self._asked_at = self._heard_at = self._context.now.monotonic
            self._round += 1
            self._watch(self._round)
        else:
            self._resume(Answers())

    def _finish(self, step: Compute, result: object) -> None:
        if self._waiting_for is step:
            self._resume(result)

    def _watch(self, round_: int) -> None:
        """Repeat requests once replies have stopped coming, and give up at the deadline.

        A timer holds only the number of its round, so that it keeps no finished round in memory.
        """
        if round_ != self._round or not self._unanswered:
            return
        now, deadline = self._context.now.monotonic, self._asked_at + self._context.timing.answer_s

        if now >= deadline:
            self._answers.missing |= dict.fromkeys(self._unanswered, "silent")
            self._unanswered = {}
            self._resume(self._answers)
            return

        if now >= self._repeat_at():
            for send_again in self._unanswered.values():
                send_again()
            self._heard_at = now
        self._context.after(min(self._repeat_at(), deadline) - now + _TIMER_SLACK_S, lambda: self._watch(round_))

    def _repeat_at(self) -> float:
        """A round that has been slow so far gets as long again, but there is always time for eight tries."""
        expected_s = 2 * self._latency_s + _LEAST_PATIENCE_S + _SIGNING_S * len(self._unanswered)
        patience_s = max(expected_s, self._heard_at - self._asked_at)
        return self._heard_at + min(patience_s, self._context.timing.answer_s / 8)
