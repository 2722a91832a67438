"""Seeded schedules of faults for the simulated network. A seed always gives the same run."""

import random
from collections.abc import Iterator
from functools import partial
from multiprocessing import Pool

from gridpact.errors import PeerError
from gridpact.market.admm.local import Answer
from gridpact.mqtt.packet import Packet
from gridpact.protocol.messages import Consent, Iterate, Message, Offer, PlanIterate
from gridpact.protocol.records import Settled
from gridpact.protocol.wire import peek, seal
from gridpact.site import PCC, Site
from testbed.faults.promises import broken_promises
from testbed.faults.seeded_loads import add_flexible_loads, missed_needs
from testbed.lives.mishaps import Life
from testbed.network import SimulatedNetwork
from testbed.processes import cores
from testbed.run_folder import Fault

_START = 1_800_000_000
# Short slots of few ticks, so that a schedule takes a fraction of a second.
_SLOT_S = 60
_LEAD_S = 40
_TICK_S = 20
# Faults fall in the first slots. By the end of the last, the site must have caught up.
_FAULTY_SLOTS = 3
_CALM_SLOTS = 1
_NETWORK = "the network"
_KINDS = ("loss", "delay", "duplication", "partition", "crash", "crash after a write", "clock jump", "lying")


def run_schedules(seeds: range) -> Iterator[tuple[int, list[str]]]:
    """Run them on all cores, and yield each seed with the promises that it breaks."""
    with Pool(min(cores(), len(seeds))) as pool:
        yield from zip(seeds, pool.imap(run_schedule, seeds, chunksize=4), strict=True)


def run_schedule(seed: int) -> list[str]:
    """Return the promises that this seed's faults break."""
    try:
        return _schedule(seed).run()
    except Exception as error:
        return [f"a node failed with {error!r}"]


def _schedule(seed: int) -> "Schedule | Life":
    """Most are minutes of a bad network. Every fourth is a life of a day or two, and every 400th one of months."""
    if seed % 4 < 3:
        return Schedule(seed)
    return Life(seed, days=random.Random(seed).uniform(60, 90) if seed % 400 == 399 else 1 + (seed % 32 == 31))


class Schedule:
    def __init__(self, seed: int) -> None:
        self._random = chance = random.Random(seed)
        site = _with_features(_random_site(chance), seed)
        weather = {name: [chance.uniform(0.3, 1) for _ in range(7)] for name in site.customer}

        def powers(name: str, time: float) -> list[float]:
            level = weather[name][int(time // (2 * _TICK_S)) % 7]
            return [3000, 500, 20_000 * level] if site.customer[name].is_der else [15_000 * level, 2000, 0]

        self.network = SimulatedNetwork(site, powers, _START - _SLOT_S - _LEAD_S)
        if site.control.plans:
            add_flexible_loads(
                self.network, random.Random(seed), _START - _SLOT_S, _FAULTY_SLOTS + _CALM_SLOTS + 1, _SLOT_S
            )
        self.network.route = self._route
        self.network.job_s = lambda: chance.uniform(0.001, 0.1)
        self.faults = [self._random_fault() for _ in range(chance.randint(1, 5))]
        for fault in self.faults:
            self.network.at(fault.time, partial(self._begin, fault))
            self.network.at(fault.until, partial(self._end, fault))

    def run(self) -> list[str]:
        network = self.network
        slots = range(_START, _START + (_FAULTY_SLOTS + _CALM_SLOTS) * _SLOT_S, _SLOT_S)
        # Metering begins with the first slot that the PCC opens, one before the faults.
        network.run(_START - _SLOT_S)
        first_wh = self._registers_wh()
        network.run(slots.stop)
        counted_wh = self._registers_wh()
        network.run(slots.stop + _TICK_S - 1)

        ledger = network.hosts[PCC].entries
        stores = {name: network.hosts[name].entries for name in network.houses}
        broken = broken_promises(network.setup, ledger, stores, slots, self.faults)

        bills = [bill for entry in ledger if isinstance(entry, Settled) for bill in entry.bills]
        for name, total_wh in counted_wh.items():
            billed_wh = sum(
                b.metered.import_wh + b.metered.export_wh for b in bills if b.customer == name and b.metered
            )
            if abs(total_wh - first_wh[name] - billed_wh) > 2:
                broken.append(f"{name} was billed for {billed_wh} Wh of the {total_wh - first_wh[name]:.0f} it metered")
        return broken + missed_needs(network)

    def _registers_wh(self) -> dict[str, float]:
        return {name: house.import_wh + house.export_wh for name, house in self.network.houses.items()}

    def _random_fault(self) -> Fault:
        chance, network = self._random, self.network
        kind = chance.choice(_KINDS)
        # Most begin in the second after a tick, when the cycle and the settlement are under way.
        tick = chance.randrange(-_LEAD_S, _FAULTY_SLOTS * _SLOT_S - 2 * _TICK_S, _TICK_S)
        time = _START + tick + chance.choice([chance.uniform(0, 0.1), chance.random(), chance.uniform(0, _TICK_S)])
        lasts_s = chance.choice([0.5, 5, 30, 150]) * chance.random()
        until = min(time + lasts_s, _START + _FAULTY_SLOTS * _SLOT_S - _TICK_S)

        targets = [*network.houses, *network.site.coordinators] if kind == "lying" else [PCC, *network.hosts]
        if kind in ("loss", "delay", "duplication", "partition"):
            targets.append(_NETWORK)
        target = chance.choice(targets)
        return Fault(time=time, until=until, kind=kind, target=target, nodes=[PCC if target == _NETWORK else target])

    def _begin(self, fault: Fault) -> None:
        if fault.kind == "crash":
            self.network.crash(fault.target)
        elif fault.kind == "crash after a write":
            self.network.hosts[fault.target].dies_after_writing = lambda: self._random.random() < 0.4
        elif fault.kind == "clock jump":
            size_s = self._random.choice([_TICK_S, 5 * _SLOT_S, 86_400, 3e8]) * self._random.uniform(-1, 1)
            self.network.hosts[fault.target].clock_error_s = size_s

    def _end(self, fault: Fault) -> None:
        if fault.kind.startswith("crash"):
            self.network.hosts[fault.target].dies_after_writing = lambda: False
            self.network.boot(fault.target)
        elif fault.kind == "clock jump":
            self.network.hosts[fault.target].clock_error_s = 0

    def _route(self, sender: str, receiver: str, packet: Packet) -> list[tuple[float, Packet]]:
        chance, now = self._random, self.network.now
        arrivals = [(chance.uniform(0.002, 0.02), packet)]
        for fault in self.faults:
            if not (fault.time <= now < fault.until and fault.target in (sender, receiver, _NETWORK)):
                continue
            if fault.kind == "partition" or (fault.kind == "loss" and chance.random() < 0.3):
                return []
            if fault.kind == "delay":  # which also reorders
                arrivals = [(chance.uniform(0, min(3, fault.until - now)), each) for _, each in arrivals]
            elif fault.kind == "duplication":  # at once, and again long after
                arrivals += [(chance.uniform(0, 0.05), packet), (chance.uniform(0, 2 * _SLOT_S), packet)]
            elif fault.kind == "lying" and fault.target == sender and chance.random() < 0.3:
                arrivals = [(delay_s, self._lie(sender, each)) for delay_s, each in arrivals]
        return arrivals

    def _lie(self, sender: str, packet: Packet) -> Packet:
        """Return something false that a member with a valid key could send."""
        chance = self._random
        try:
            body: Message = peek(packet.payload).body
        except PeerError:
            return packet

        if isinstance(body, Iterate):
            energy_kwh = [chance.choice([0, 1e9, chance.random() * each]) for each in body.answer.energy_kwh]
            gain = [chance.choice([-1e15, 1e15, each]) for each in body.answer.gain]
            body = body.model_copy(update={"answer": Answer(energy_kwh=energy_kwh, gain=gain)})
        elif isinstance(body, PlanIterate):
            plan_w = [
                chance.choice([0, -50_000, 50_000, 10**9 if chance.random() < 0.02 else each]) for each in body.plan_w
            ]
            body = body.model_copy(update={"plan_w": plan_w})
        elif isinstance(body, Consent):
            body = body.model_copy(
                update={"signatures": [self.network.hosts[sender].identity.sign(b"") for _ in body.signatures]}
            )
        elif isinstance(body, Offer):
            body = body.model_copy(update={"surplus_wh": chance.choice([1, 400, 10**9]), "demand_wh": 0})
        else:
            return Packet(packet.topic, packet.payload.replace(b'"slot":1', b'"slot":2'))
        return seal(self.network.hosts[sender].identity, PCC, body)


def _with_features(site: Site, seed: int) -> Site:
    """One seed in five plans and shares, with a car and a heat pump, and another only shares."""
    if seed % 5 < 2:
        site = site.replace(
            market=site.market.replace(sharing=True, sharing_wait_minutes=0.25, seller_share="scarcity")
        )
    return site.replace(control=site.control.replace(controller="plan")) if seed % 5 == 0 else site


def _random_site(chance: random.Random) -> Site:
    battery = {"capacity_kwh": 0.3, "power_kw": 5}
    homes: list[dict[str, object]] = [
        {"inverter_kva": 25, "battery": battery},
        {},
        chance.choice([{}, {"inverter_kva": 25}]),
    ]
    homes += [{}] * chance.randint(0, 1)
    method = chance.choices(["admm", "central", "regional"], [6, 3, 1])[0]
    return Site.model_validate(
        {
            "id": "trial",
            "market": {"method": method, "rule": chance.choices(["split", "paper"], [49, 1])[0]},
            "network": {"bridged": method == "regional" and chance.random() < 0.7},
            "control": {"controller": chance.choices(["peak-shaving", "cbsc", "min-loss"], [5, 4, 1])[0]},
            "timing": {"slot_minutes": 1, "tick_seconds": _TICK_S, "lead_seconds": _LEAD_S, "answer_seconds": 2},
            "tariffs": {"flat": {"retail_price": 0.3, "feed_in_price": 0.08}},
            "grid": {
                "busbar": "b0",
                "lines": [
                    {"id": f"l{n}", "from": f"b{chance.randrange(n)}", "to": f"b{n}", "length_m": 40}
                    for n in range(1, len(homes) + 1)
                ],
            },
            "customers": [{"id": f"h{n}", "bus": f"b{n}", **home} for n, home in enumerate(homes, 1)],
        }
    )
