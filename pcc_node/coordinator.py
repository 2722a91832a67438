"""A region's coordinator: it solves its region and, behind a bridge, takes its homes' readings.

It stores nothing, so a restart costs one negotiation at most.
"""

from collections.abc import Mapping
from functools import partial

from gridpact.errors import PeerError
from gridpact.market.admm.local import Answer, Region
from gridpact.market.admm.parties import RegionQuestion
from gridpact.market.clearing import region_step
from gridpact.protocol import wire
from gridpact.protocol.freshness import Latest
from gridpact.protocol.machine import Context, Job, Machine, Tick
from gridpact.protocol.messages import Iterate, Message, Reading, Refusal, RegionReading, RegionStep
from gridpact.protocol.signing import Identity
from gridpact.site import PCC
from gridpact.timing import Timing
from pcc_node.dispatch.collector import ReadingCollector

# More than one, so that a late copy of an old step does not push out the region in use.
_REGIONS_KEPT = 4
# The share of a tick for which it waits for readings. It is half the PCC's, so one silent home makes no other late.
_PATIENCE = 1 / 4


class Coordinator(Machine):
    def __init__(self, identity: Identity, timing: Timing, *, pcc_key: str, home_keys: Mapping[str, str]) -> None:
        super().__init__(context := Context(identity, timing, []))
        self._pcc_key, self._home_keys = pcc_key, home_keys
        self._regions: dict[tuple[int, int, int], Region] = {}  # by the position that brought each, last used last
        self._is_solving = False

        # The PCC judges the homes' clocks, so that a wrong one here cannot hide a whole region.
        self._readings: Latest[Reading] = Latest(context, checks_clock=False)
        self._collector = ReadingCollector(context, self._readings, patience=_PATIENCE, then=self._pass_on)
        self._passed_on: dict[str, Reading] = {}

    @property
    def is_busy(self) -> bool:
        return self._collector.is_open

    @property
    def topics(self) -> frozenset[str]:
        readings = {wire.topic(self.context.identity.site, "+", PCC, "reading")}
        return super().topics.union(readings if self._home_keys else ())

    def _key_of(self, sender: str) -> str | None:
        return self._pcc_key if sender == PCC else self._home_keys.get(sender)

    def _on_tick(self, tick: Tick) -> None:
        self._collector.on_tick(self._home_keys)

    def _on_message(self, sender: str, body: Message, payload: bytes) -> None:
        if sender != PCC:
            if not isinstance(body, Reading):
                raise PeerError("misaddressed")
            self._collector.put(sender, body)
        elif isinstance(body, RegionStep):
            self._solve(body)

    def _pass_on(self) -> None:
        fresh = self._readings.fresh
        if news := {name: reading for name, reading in fresh.items() if reading is not self._passed_on.get(name)}:
            self._passed_on |= news
            self.context.send(PCC, RegionReading.of(self.context.slot, news))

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
