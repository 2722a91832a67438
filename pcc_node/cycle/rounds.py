"""Runs a generator that asks nodes and waits for jobs, so that a cycle reads from top to bottom."""

from gridpact.errors import PeerError
from gridpact.mqtt.packet import Packet
from gridpact.protocol.machine import Context, Job
from gridpact.protocol.messages import Refusal, Reply
from gridpact.protocol.requests import Answers, Ask, Compute, Script

_LEAST_PATIENCE_S, _SENDING_S = 0.05, 0.002


class RequestRounds:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._script: Script[None] | None = None
        self._waiting_for: Ask | Compute | None = None
        self._unanswered: dict[str, Packet] = {}
        self._answers = Answers()
        self._asked_at = self._heard_at = 0.0
        self._latency_s, self._asks = 0.1, 0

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
            self._latency_s += (min(self._heard_at - self._asked_at, 2 * self._latency_s) - self._latency_s) / 4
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
            self._asks += 1
            self._watch(self._asks)
        else:
            self._resume(Answers())

    def _finish(self, step: Compute, result: object) -> None:
        if self._waiting_for is step:
            self._resume(result)

    def _watch(self, ask: int) -> None:
        """Repeat requests once replies have stopped coming, and give up at the deadline.

        A timer holds only the number of its ask, so that it keeps no finished round in memory.
        """
        if ask != self._asks or not self._unanswered:
            return
        context, answer_s = self._context, self._context.timing.answer_s
        now = context.now.monotonic

        if now >= self._asked_at + answer_s:
            self._answers.missing |= dict.fromkeys(self._unanswered, "silent")
            self._unanswered = {}
            self._resume(self._answers)
            return

        def quiet_until() -> float:
            # Signing and sending the requests comes first, and takes its time on a large site.
            sending_s = _LEAST_PATIENCE_S + _SENDING_S * len(self._unanswered)
            patience_s = max(2 * self._latency_s + sending_s, self._heard_at - self._asked_at)
            return self._heard_at + min(patience_s, answer_s / 8)

        if now >= quiet_until():
            for name, packet in self._unanswered.items():
                context.post(name, packet)
            self._heard_at = now
        context.after(min(quiet_until(), self._asked_at + answer_s) - now + 1e-6, lambda: self._watch(ask))
