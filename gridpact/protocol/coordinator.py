"""A region's coordinator under method `regional`. It stores nothing, so a restart costs one negotiation at most."""

from functools import partial

from gridpact.errors import PeerError
from gridpact.market.clearing import region_step
from gridpact.market.local import Answer, Region
from gridpact.market.parties import RegionQuestion
from gridpact.protocol.machine import Context, Job, Machine
from gridpact.protocol.messages import Iterate, Message, Refusal, RegionStep
from gridpact.protocol.signing import Identity
from gridpact.site import PCC
from gridpact.timing import Timing

# More than one, so that a late copy of an old step does not push out the region in use.
_REGIONS_KEPT = 4


class Coordinator(Machine):
    def __init__(self, identity: Identity, timing: Timing, *, pcc_key: str) -> None:
        super().__init__(Context(identity, timing, []))
        self._pcc_key = pcc_key
        self._regions: dict[tuple[int, int, int], Region] = {}  # by the position that brought each, last used last
        self._is_solving = False

    def _key_of(self, sender: str) -> str | None:
        return self._pcc_key if sender == PCC else None

    def _on_message(self, sender: str, body: Message, payload: bytes) -> None:
        if isinstance(body, RegionStep):
            self._solve(body)

    def _solve(self, step: RegionStep) -> None:
        if self._is_solving:
            raise PeerError("duplicate")
        position = step.slot, step.attempt, step.region_round
        known = self._regions.pop(position, None)
        if not (region := step.region or known):
            self.context.send(PCC, Refusal.to(step, reason="it has restarted since it was told its region"))
            return
        self._regions = dict([*self._regions.items(), (position, region)][-_REGIONS_KEPT:])

        self._is_solving = True
        work = partial(region_step, RegionQuestion(region, step.question, step.wants_inside))
        self.context.effects.jobs.append(Job(work, partial(self._reply, step)))

    def _reply(self, step: RegionStep, answer: Answer | Exception) -> None:
        self._is_solving = False
        if isinstance(answer, Exception):
            self.context.send(PCC, Refusal.to(step, reason=repr(answer)[:200]))
        else:
            self.context.send(PCC, Iterate.to(step, answer=answer))
