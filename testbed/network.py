"""A site's state machines on a simulated network and clock, exchanging real signed bytes in one process."""

import hashlib
import heapq
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from deploy.bundles.node_configs import Placement, customer_config, home_keys
from gridpact.devices.readings import Command
from gridpact.grid.controller import find_controller
from gridpact.member.assembly import boot_member
from gridpact.mqtt.address import Broker
from gridpact.mqtt.packet import Packet
from gridpact.protocol.machine import Event, Machine, Now, Tick
from gridpact.protocol.records import Entry, Trace
from gridpact.protocol.signing import Identity
from gridpact.protocol.state import State
from gridpact.site import PCC, Site
from gridpact.units import HOUR_S
from pcc_node.coordinator import Coordinator
from pcc_node.machine import Pcc
from pcc_node.setup import Setup
from testbed.house import House
from testbed.memory_archive import MemoryArchive

# Given the sender, the receiver and a packet: the packets that arrive, each with its delay in seconds.
Route = Callable[[str, str, Packet], Iterable[tuple[float, Packet]]]
# Given a customer and a time: its load in W, its load in var and its sunshine in W.
Powers = Callable[[str, float], list[float]]


@dataclass
class Host:
    """A node's machine, and what outlasts a crash of it."""

    identity: Identity
    machine: Machine | None = None
    entries: list[Entry] = field(default_factory=list)
    traces: list[Trace] = field(default_factory=list)
    state: dict[str, State] = field(default_factory=dict)
    warnings: list[tuple[str, str]] = field(default_factory=list)
    command: Command | None = None
    clock_error_s: float = 0
    boots: int = 0  # of its device, and not only of its program
    switched_on: float = 0  # when its monotonic clock read 0
    has_ticked: bool = False
    alarm: float | None = None
    # Called after each write to the store. If it returns True, the node dies before it sends anything.
    dies_after_writing: Callable[[], bool] = lambda: False


class SimulatedNetwork:
    def __init__(self, site: Site, powers: Powers, start: float) -> None:
        self.site, self.now, self._powers = site, start, powers
        self.route: Route = lambda sender, receiver, packet: [(0.01, packet)]
        self.job_s: Callable[[], float] = lambda: 0.01
        self.houses = {name: House(site.customer[name]) for name in site.nodes}
        self.hosts = {name: Host(_identity(site, name)) for name in (PCC, *site.coordinators, *site.nodes)}
        self.setup = Setup(site, {name: host.identity.key for name, host in self.hosts.items() if name != PCC})
        self.controller = find_controller(site.control.controller)

        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        for name in self.hosts:
            self.boot(name)
        self.at(start, self._tick)

    def at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (time, next(self._order), action))

    def run(self, until: float) -> None:
        while self._agenda[0][0] <= until:
            self.now, _, action = heapq.heappop(self._agenda)
            action()
        self.now = until

    def add(self, name: str, house: House) -> None:
        """A home that the site has gained."""
        self.houses[name], self.hosts[name] = house, Host(_identity(self.site, name))

    def crash(self, name: str) -> None:
        host = self.hosts[name]
        host.machine, host.command, host.alarm, host.has_ticked = None, None, None, False

    def boot(self, name: str) -> None:
        host, pcc_key = self.hosts[name], self.hosts[PCC].identity.key
        if host.machine:
            return
        stored = [type(record).model_validate_json(record.model_dump_json()) for record in host.state.values()]
        if name == PCC:
            host.machine = Pcc(host.identity, self.setup, stored, controller=self.controller)
        elif name in self.site.customer:
            config = customer_config(self.site, name, pcc_key, Placement(Broker(url="mqtt://localhost")))
            host.machine = boot_member(config, host.identity, None, stored)
        else:
            keys = home_keys(self.site, name, self.setup.keys)
            host.machine = Coordinator(host.identity, self.site.timing, pcc_key=pcc_key, home_keys=keys)
        host.machine.context.archive = MemoryArchive(host.entries)
        host.machine.context.clock.boot = f"{host.boots} {host.switched_on}"

    def publish(self, sender: str, packet: Packet) -> None:
        *_, kind = levels = packet.topic.split("/")
        patterns = {"/".join([*levels[:-2], node, each]) for node in (levels[-2], "+") for each in (kind, "+")}
        for name in self._within_reach(sender, levels):
            host = self.hosts.get(name)
            if host and host.machine and not patterns.isdisjoint(host.machine.topics):
                for delay_s, arriving in self.route(sender, name, packet):
                    self.at(self.now + delay_s, partial(self._handle, name, host.machine, arriving))

    def _within_reach(self, sender: str, levels: list[str]) -> Iterable[str]:
        """Who could hear a topic, given the brokers' access rules and bridges."""
        if levels[3] != "from":
            return self.hosts if levels[3] == "all" else [levels[4]]
        if levels[-1] != "reading" or sender not in self.site.customer:
            return [PCC]

        # Only under surround control does a customer listen to another.
        neighbours = self.site.customer if self.site.control.controller == "cbsc" else {}
        return [self.site.region(sender) if self.site.network.bridged else PCC, *neighbours]

    def _tick(self) -> None:
        tick_s = self.site.timing.tick_seconds
        for name, host in self.hosts.items():
            tick = Tick()
            if house := self.houses.get(name):
                tick = house.tick(self.now, self._powers(name, self.now), host.command, tick_s / HOUR_S)
            host.has_ticked = host.machine is not None
            self._handle(name, host.machine, tick)
        self.at(self.now + tick_s, partial(self._advance, self.now))

    def _advance(self, since: float) -> None:
        hours = (self.now - since) / HOUR_S
        for name, house in self.houses.items():
            house.advance(*house.sense(self._powers(name, since), self.hosts[name].command, hours), hours)
        self._tick()

    def _handle(self, name: str, machine: Machine | None, event: Event) -> None:
        host = self.hosts[name]
        if not machine or machine is not host.machine or not host.has_ticked:
            return
        effects = machine.handle(event, Now(self.now + host.clock_error_s, self.now - host.switched_on, is_real=True))

        host.entries += effects.entries
        host.traces += effects.traces
        host.warnings += effects.warnings
        for key, record in effects.state.items():
            if record:
                host.state[key] = record
            else:
                host.state.pop(key, None)
        if effects.state and host.dies_after_writing():
            self.crash(name)
            return

        for packet in effects.packets:
            self.publish(name, packet)
        for job in effects.jobs:
            self.at(self.now + self.job_s(), partial(self._handle, name, machine, job.run()))
        host.command = effects.commands[-1] if effects.commands else host.command
        if machine.alarm is not None:
            due = max(machine.alarm + host.switched_on, math.nextafter(self.now, math.inf))
            if host.alarm is None or not self.now < host.alarm <= due:
                host.alarm = due
                self.at(due, partial(self._handle, name, machine, None))


def _identity(site: Site, name: str) -> Identity:
    """Keys follow from the names, so that a run repeats exactly."""
    return Identity(site.id, name, Ed25519PrivateKey.from_private_bytes(hashlib.sha256(name.encode()).digest()))
