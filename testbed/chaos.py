"""Faults for real processes: killing nodes and brokers, and cutting their connections."""

import math
import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from gridpact.site import PCC
from testbed.processes import Child
from testbed.results import Fault
from testbed.scenario import Scenario
from testbed.wires import Wire

_FAULTS_A_SLOT = 1.5


@dataclass(frozen=True)
class Victim:
    """Something that can be broken and put right."""

    kind: str
    label: str
    nodes: list[str]  # whose fault it counts as
    begin: Callable[[], None]
    end: Callable[[], None]

    @classmethod
    def process(cls, child: Child, nodes: list[str]) -> "Victim":
        return cls("killed", child.name, nodes, child.kill, child.start)

    @classmethod
    def connection(cls, label: str, wire: Wire, nodes: list[str]) -> "Victim":
        return cls("cut off", label, nodes, wire.cut, wire.mend)


@dataclass(frozen=True)
class Blow:
    victim: Victim
    time: float
    until: float
    after_packets: int = 0  # where in the tick it lands, and so in which phase of the cycle

    @property
    def fault(self) -> Fault:
        victim = self.victim
        return Fault(time=self.time, until=self.until, kind=victim.kind, target=victim.label, nodes=victim.nodes)


class Chaos:
    def __init__(self) -> None:
        self.plan: list[Blow] = []
        self._due: list[Blow] = []
        self._active: list[Blow] = []
        self._packets = 0

    @property
    def affected(self) -> set[str]:
        return {name for blow in self._active for name in blow.victim.nodes}

    def mend(self, now: float) -> bool:
        """End the faults whose time is up, and say whether there were any."""
        ended = [blow for blow in self._active if blow.until <= now]
        for blow in ended:
            self._active.remove(blow)
            blow.victim.end()
        return bool(ended)

    def before_tick(self, now: float) -> None:
        self._due = sorted((blow for blow in self.plan if blow.time == now), key=lambda blow: -blow.after_packets)
        self._packets = 0

    def on_traffic(self) -> None:
        self._packets += 1
        while self._due and self._due[-1].after_packets <= self._packets:
            self._strike()

    def after_tick(self) -> bool:
        """Land the blows that the tick's traffic did not reach, and say whether any fault is under way."""
        while self._due:
            self._strike()
        return bool(self._active)

    def _strike(self) -> None:
        self._active.append(blow := self._due.pop())
        blow.victim.begin()


def random_blows(seed: int, scenario: Scenario, victims: Iterable[Victim]) -> list[Blow]:
    """Most land while a market clears or a slot settles, and all end in time for the nodes to catch up.

    The PCC, its broker, the other processes and the other connections are hit equally often.
    """
    groups: dict[str, list[Victim]] = {}
    for victim in victims:
        groups.setdefault(victim.label if PCC in victim.nodes else victim.kind, []).append(victim)

    chance, timing, blows = random.Random(seed), scenario.site.timing, list[Blow]()
    tick_s, last_slot = timing.tick_seconds, scenario.slots[-1]
    last_calm = last_slot - timing.lead_s - tick_s

    for _ in range(math.ceil(_FAULTS_A_SLOT * len(scenario.slots))):
        victim, slot = chance.choice(groups[chance.choice(sorted(groups))]), chance.choice(scenario.slots)
        anywhere = slot + tick_s * chance.randrange(round(timing.slot_s / tick_s))
        time = min(chance.choice([slot - timing.lead_s, slot - timing.lead_s, slot, anywhere]), last_slot)
        # A customer is billed from the first market that it hears of.
        time = max(time, scenario.start - timing.lead_s + tick_s)

        ticks = chance.choice([1, 1, 2, chance.randint(1, round(2 * timing.slot_s / tick_s))])
        until = max(min(time + ticks * tick_s, last_calm), time + tick_s)
        if not any(blow.victim is victim and blow.time <= until and time <= blow.until for blow in blows):
            packets = len(scenario.site.customers) * 2 ** chance.uniform(0, 6)
            blows.append(Blow(victim, time, until, round(packets)))
    return sorted(blows, key=lambda blow: blow.time)
