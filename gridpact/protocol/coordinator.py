"""A region's coordinator under method `regional`. It keeps nothing: each question holds all it needs."""

from functools import partial

from gridpact.errors import PeerError
from gridpact.market.clearing import region_step
from gridpact.market.local import Answer
from gridpact.protocol.machine import Context, Job, Machine
from gridpact.protocol.messages import Iterate, Message, Refusal, RegionStep
from gridpact.protocol.signing import Identity
from gridpact.site import PCC
from gridpact.timing import Timing


class Coordinator(Machine):
    def __init__(self, identity: Identity, timing: Timing, *, pcc_key: str) -> None:
        super().__init__(Context(identity, timing, []))
        self._pcc_key = pcc_key
        self._is_solving = False

    def _key_of(self, sender: str) -> str | None:
        return self._pcc_key if sender == PCC else None

    def _on_message(self, sender: str, body: Message, payload: bytes) -> None:
        if not isinstance(body, RegionStep):
            return
        if self._is_solving:
            raise PeerError("duplicate")
        self._is_solving = True
        self.context.effects.jobs.append(Job(partial(region_step, body.question), partial(self._reply, body)))

    def _reply(self, step: RegionStep, answer: Answer | Exception) -> None:
        self._is_solving = False
        if isinstance(answer, Exception):
            self.context.send(PCC, Refusal.to(step, reason=repr(answer)[:200]))
        else:
            self.context.send(PCC, Iterate.to(step, answer=answer))
