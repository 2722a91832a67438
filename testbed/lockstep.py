"""A site's state machines in one process, on a network that loses nothing and takes no time."""

from collections import deque
from collections.abc import Mapping, Sequence

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from deploy.bundles.node_configs import Placement, customer_config
from gridpact.devices.readings import Command
from gridpact.errors import SolverError
from gridpact.grid.controller import find_controller
from gridpact.member.assembly import boot_member
from gridpact.member.machine import Member
from gridpact.mqtt.address import Broker
from gridpact.planning.forecast import Forecaster
from gridpact.protocol.machine import Event, Machine, Now, Tick
from gridpact.protocol.records import Entry, Trace
from gridpact.protocol.signing import Identity, SimulatedIdentity
from gridpact.protocol.state import State
from gridpact.protocol.wire import EVERYONE, LocalMessage
from gridpact.site import PCC, Site
from gridpact.site_tables import NetworkSettings
from pcc_node.machine import Pcc
from pcc_node.setup import Setup
from testbed.scenario import Scenario


class Lockstep:
    def __init__(self, scenario: Scenario, forecasters: Mapping[str, Forecaster]) -> None:
        site, key = _clearing_centrally(scenario.site), Ed25519PrivateKey.generate()
        self.identity = Identity(site.id, PCC, key)  # for the ledger's hash chain
        self.entries: list[Entry] = []  # the PCC's, until someone takes them
        self.traces: list[Trace] = []  # the same for its ticks, where they show the phases
        self.warnings: dict[str, str] = {}  # the first of each kind
        self.commands: dict[str, Command | None] = {}

        setup = Setup(site, dict.fromkeys(site.customer, ""), scenario.price_files)
        controller = find_controller(site.control.controller)
        self._pcc = Pcc(
            SimulatedIdentity(site.id, PCC, key), setup, [], controller=controller, trade_until=scenario.end
        )

        self._homes = {name: simulated_home(site, name, key, forecasters.get(name)) for name in site.customer}

        self._machines: dict[str, Machine] = {PCC: self._pcc, **self._homes}
        self._controlled = sorted(site.controlled)
        self._planners = {name for name in site.planners if site.customer[name].battery}
        self._now = Now(0, 0)
        self._queue: deque[tuple[str, Event]] = deque()
        self._listeners: dict[str, list[str]] = {}

    @property
    def accounts(self) -> list[State]:
        """How the PCC's books stand. A real one stores that as it goes."""
        return [self._pcc.books.meters.state, *self._pcc.books.unsettled.values()]

    def tick(self, time: float, ticks: Mapping[str, Tick]) -> None:
        """Give each home its tick, and let the nodes talk until they have nothing left to say."""
        self._listeners = self._who_listens_to_whom()
        self._run(time, [(PCC, Tick()), *ticks.items()])
        # The PCC waits a while for homes that have nothing to report. Here that wait is over at once.
        self._run(time, [(PCC, None)])

    def _run(self, time: float, events: list[tuple[str, Event]]) -> None:
        self._now = Now(time, self._now.monotonic + self._pcc.context.timing.answer_s)
        self._queue += events
        while self._queue:
            self._handle(*self._queue.popleft())

    def _handle(self, name: str, event: Event) -> None:
        effects = self._machines[name].handle(event, self._now)
        for message in effects.local_messages:
            for receiver in self._receivers(message):
                self._queue.append((receiver, message))
        for job in effects.jobs:
            finished = job.run()
            # A real node goes on after a fault in a controller. Here its author wants to see where it lies.
            if isinstance(finished.result, Exception) and not isinstance(finished.result, SolverError):
                raise finished.result
            self._queue.append((name, finished))
        for kind, text in effects.warnings:
            self.warnings.setdefault(kind, f"{name}: {text}")

        if effects.commands:
            self.commands[name] = effects.commands[-1]
        if name == PCC:
            self.entries += effects.entries
            self.traces += effects.traces

    def _receivers(self, message: LocalMessage) -> Sequence[str]:
        kind = message.body.kind
        if kind == "reading":
            return [PCC, *self._listeners.get(message.sender, ())]
        # Only a home that plans for a battery has a use for its bills here, and the PCC's outbox waits for no receipt.
        if (kind == "bill" and message.to not in self._planners) or (kind == "receipt" and message.to == PCC):
            return ()
        return self._controlled if message.to == EVERYONE else [message.to]

    def _who_listens_to_whom(self) -> dict[str, list[str]]:
        """Under surround control a DER hears the readings of the neighbours that it supplies."""
        listeners: dict[str, list[str]] = {}
        for name, home in self._homes.items():
            for neighbour in home.trader.shares or ():
                listeners.setdefault(neighbour, []).append(name)
        return listeners


def simulated_home(site: Site, name: str, key: Ed25519PrivateKey, forecaster: Forecaster | None) -> Member:
    identity = SimulatedIdentity(site.id, name, key)
    config = customer_config(site, name, identity.key, Placement(Broker(url="mqtt://localhost")))
    return boot_member(config, identity, forecaster, [])


def _clearing_centrally(site: Site) -> Site:
    """Every method reaches the same contracts, and this one needs no rounds."""
    return site.replace(market=site.market.replace(method="central"), network=NetworkSettings())
