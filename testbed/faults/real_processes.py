"""Faults for real processes: killing nodes and brokers, and cutting their connections."""

import math
import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from gridpact.site import PCC
from testbed.faults.relays import Relay
from testbed.processes import Child
from testbed.run_folder import Fault
from testbed.scenario import Scenario

# Often enough for faults to overlap, and seldom enough for some slots to clear.
_FAULTS_A_SLOT = 1.5


@dataclass(frozen=True)
class FaultTarget:
    """Something that can be broken and put right."""

    kind: str
    label: str
    nodes: list[str]  # whose fault it counts as
    begin: Callable[[], None]
    end: Callable[[], None]

    @classmethod
    def process(cls, child: Child, nodes: list[str]) -> "FaultTarget":
        return cls("killed", child.name, nodes, child.kill, child.start)

    @classmethod
    def connection(cls, label: str, relay: Relay, nodes: list[str]) -> "FaultTarget":
        return cls("cut off", label, nodes, relay.cut, relay.mend)


@dataclass(frozen=True)
class PlannedFault:
    target: FaultTarget
    time: float
    until: float
    after_packets: int = 0  # where in the tick it begins, and so in which phase of the cycle

    @property
    def record(self) -> Fault:
        target = self.target
        return Fault(time=self.time, until=self.until, kind=target.kind, target=target.label, nodes=target.nodes)


class Chaos:
    def __init__(self) -> None:
        self.plan: list[PlannedFault] = []
        self._due: list[PlannedFault] = []
        self._active: list[PlannedFault] = []
        self._packets = 0

    @property
    def affected(self) -> set[str]:
        return {name for fault in self._active for name in fault.target.nodes}

    def mend(self, now: float) -> bool:
        """End the faults whose time is up, and say whether there were any."""
        ended = [fault for fault in self._active if fault.until <= now]
        for fault in ended:
            self._active.remove(fault)
            fault.target.end()
        return bool(ended)

    def before_tick(self, now: float) -> None:
        self._due = sorted((fault for fault in self.plan if fault.time == now), key=lambda fault: -fault.after_packets)
        self._packets = 0

    def on_traffic(self) -> None:
        self._packets += 1
        while self._due and self._due[-1].after_packets <= self._packets:
            self._begin_next()

    def after_tick(self) -> bool:
        """Begin the faults that the tick's traffic did not reach, and say whether any fault is under way."""
        while self._due:
            self._begin_next()
        return bool(self._active)

    def _begin_next(self) -> None:
        self._active.append(fault := self._due.pop())
        fault.target.begin()


def random_faults(seed: int, scenario: Scenario, targets: Iterable[FaultTarget]) -> list[PlannedFault]:
    """Most begin while a market clears or a slot settles, and all end in time for the nodes to catch up.

    The PCC, its broker, the other processes and the other connections fail equally often.
    """
    groups: dict[str, list[FaultTarget]] = {}
    for target in targets:
        groups.setdefault(target.label if PCC in target.nodes else target.kind, []).append(target)

    chance, timing, faults = random.Random(seed), scenario.site.timing, list[PlannedFault]()
    tick_s, last_slot = timing.tick_seconds, scenario.slots[-1]
    last_calm = last_slot - timing.lead_s - tick_s

    for _ in range(math.ceil(_FAULTS_A_SLOT * len(scenario.slots))):
        target, slot = chance.choice(groups[chance.choice(sorted(groups))]), chance.choice(scenario.slots)
        anywhere = slot + tick_s * chance.randrange(round(timing.slot_s / tick_s))
        time = min(chance.choice([slot - timing.lead_s, slot - timing.lead_s, slot, anywhere]), last_slot)
        # A customer is billed from the first market that it hears of.
        time = max(time, scenario.start - timing.lead_s + tick_s)

        ticks = chance.choice([1, 1, 2, chance.randint(1, round(2 * timing.slot_s / tick_s))])
        until = max(min(time + ticks * tick_s, last_calm), time + tick_s)
        if not any(fault.target is target and fault.time <= until and time <= fault.until for fault in faults):
            packets = len(scenario.site.customers) * 2 ** chance.uniform(0, 6)
            faults.append(PlannedFault(target, time, until, round(packets)))
    return sorted(faults, key=lambda fault: fault.time)
