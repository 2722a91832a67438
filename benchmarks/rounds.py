"""What a round of ADMM costs: over real Mosquitto beside bare aiomqtt, and on a simulated poor network.

usage: python benchmarks/rounds.py
"""

import asyncio
import io
import random
import socket
import statistics
import tempfile
import time
from contextlib import AsyncExitStack, ExitStack, redirect_stderr
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import aiomqtt

from deploy.bundles.fleet import Fleet, provision
from deploy.bundles.node_configs import Placement, with_certificate
from gridpact.devices.readings import MeterReading
from gridpact.files import read_toml
from gridpact.ledger.store import open_store
from gridpact.member.assembly import boot_member
from gridpact.member.config import CustomerConfig
from gridpact.mqtt.packet import Packet
from gridpact.mqtt.tls import tls_context
from gridpact.node.runner import Parts, Runner
from gridpact.protocol.records import Committed
from gridpact.protocol.wire import peek
from gridpact.site import PCC, Site
from pcc_node.config import Dashboard
from pcc_node.main import assemble
from testbed.brokers import start_broker
from testbed.network import SimulatedNetwork
from testbed.processes import Children, free_port

from district import district

NOON = 1_800_014_400
HOUR = 3600
NODES = 100
SLOTS = 2
Round = dict[str, tuple[Packet, Packet]]  # each node's request and reply


class Home:
    """A meter, and a clock that ticks when it is told to."""

    def __init__(self, surplus_w: float = 0) -> None:
        self.surplus_w, self.time, self.ticks, self.is_busy = surplus_w, 0.0, asyncio.Queue[float](), False

    def read(self) -> MeterReading:
        return MeterReading(0, 0, self.surplus_w * random.uniform(0.7, 1.3))

    def now(self) -> float:
        return self.time

    async def next_tick(self) -> None:
        self.time = await self.ticks.get()

    def report(self, *, is_busy: bool, is_online: bool) -> None:
        self.is_busy = is_busy


async def until(condition) -> None:
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.1)


async def real_rounds(fleet: Fleet, first: int) -> tuple[list[float], Round]:
    """Return the length of each round that asked every node, and the messages of one such."""
    with ExitStack() as stack:
        homes = {PCC: Home()}
        runners = {PCC: Runner(replace(assemble(fleet.config(PCC), stack), clock=homes[PCC]))}
        for name, customer in fleet.site.customer.items():
            config, folder = read_toml(fleet.config(name), CustomerConfig), fleet.bundle(name)
            store = stack.enter_context(open_store(folder / config.store, identity := config.identity(folder)))
            home = homes[name] = Home(1000 * ((customer.pv_kw or 0) - customer.load_kw))
            runners[name] = Runner(
                Parts(config, folder, store, partial(boot_member, config, identity, None), home, home)
            )

        sent: list[tuple[float, Packet]] = []
        for runner in runners.values():
            publish = runner.link.publish
            runner.link.publish = lambda packet, publish=publish: (
                sent.append((time.perf_counter(), packet)),
                publish(packet),
            )
        stop = asyncio.Event()
        running = asyncio.gather(*(runner.run(stop) for runner in runners.values()))
        await until(lambda: all(runner.link.is_online for runner in runners.values()))
        for slot in range(first, first + SLOTS):
            for home in reversed(homes.values()):
                home.ticks.put_nowait(NOON + slot * HOUR - 600)
            await until(lambda slot=slot: homes[PCC].time > NOON + (slot - 1) * HOUR and not homes[PCC].is_busy)
        stop.set()
        await running

    began, requests, replies = {}, {}, {}
    for moment, packet in sent:
        if (envelope := peek(packet.payload)).body.kind == "step":
            began.setdefault(envelope.body.position, moment)
            requests.setdefault(envelope.body.position, {})[envelope.to] = packet
        elif envelope.body.kind == "iterate":
            replies[envelope.body.position, envelope.sender] = packet
    most = max(map(len, requests.values()))
    full = [(first, then) for first, then in pairwise(began) if first[:2] == then[:2] and len(requests[first]) == most]
    sample = {name: (request, replies[full[-1][0], name]) for name, request in requests[full[-1][0]].items()}
    return [began[then] - began[first] for first, then in full], sample


async def bare_rounds(fleet: Fleet, placement: Placement, sample: Round) -> list[float]:
    async def answer(client: aiomqtt.Client, reply: Packet) -> None:
        async for _ in client.messages:
            await client.publish(reply.topic, reply.payload)

    async with AsyncExitStack() as stack:
        clients, no_delay = {}, [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
        for name in PCC, *sample:
            tls = tls_context(placement.broker, fleet.bundle(name))
            client = aiomqtt.Client("127.0.0.1", placement.broker.port, tls_context=tls, socket_options=no_delay)
            clients[name] = await stack.enter_async_context(client)
            await client.subscribe(f"gridpact/v1/district/{'from/+' if name == PCC else f'to/{name}'}/+")
        tasks = [asyncio.create_task(answer(clients[name], reply)) for name, (_, reply) in sample.items()]

        seconds = []
        for _ in range(25):
            started = time.perf_counter()
            for request, _ in sample.values():
                await clients[PCC].publish(request.topic, request.payload)
            for _ in sample:
                await anext(clients[PCC].messages)
            seconds.append(time.perf_counter() - started)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    return seconds


def over_mosquitto(folder: Path) -> None:
    fleet = Fleet(folder / "fleet", Site.model_validate(district(NODES) | {"timing": {"tick_seconds": 600}}))
    placement = Placement(with_certificate(f"mqtts://127.0.0.1:{free_port()}"), dashboard=Dashboard(enabled=False))
    provision(fleet, folder, placement)
    with Children(folder / "logs") as children:
        start_broker(children, "mosquitto", fleet.broker, placement.broker.port)
        # They take turns, since a machine's speed drifts.
        ours, bare = [], []
        for turn in range(5):
            seconds, sample = asyncio.run(real_rounds(fleet, turn * SLOTS))
            ours += seconds
            bare += asyncio.run(bare_rounds(fleet, placement, sample))

    print(f"| A round with {len(sample)} nodes | Median, ms |\n|---|--:|")
    for name, seconds in {"gridpact": ours, "bare aiomqtt": bare}.items():
        print(f"| {name} | {1000 * statistics.median(seconds):.1f} |")


def on_a_poor_network() -> None:
    print("\n| Each way | Cleared by ADMM | Median rounds | Median seconds to commit | Most |\n|---|--:|--:|--:|--:|")
    for delay_s, loss in (0.05, 0), (0.05, 0.05):
        site, chance = Site.model_validate(district(NODES) | {"timing": {"tick_seconds": 600}}), random.Random(1)

        def powers(name: str, time: float, site: Site = site) -> list[float]:
            customer, wobble = site.customer[name], random.Random(f"{name}{time // HOUR}").uniform(0.7, 1.3)
            return [1000 * customer.load_kw * wobble, 0, 1000 * (customer.pv_kw or 0)]

        network, seconds, commits = SimulatedNetwork(site, powers, NOON - 600), [], []
        network.route = lambda *ends, d=delay_s, loss=loss, chance=chance: [(d, ends[2])] * (chance.random() >= loss)
        for slot in range(NOON, NOON + 24 * HOUR, HOUR):
            network.run(slot - 600)
            while network.hosts[PCC].machine.phase != "committed" and network.now < slot:
                network.run(network.now + 0.05)
            seconds.append(network.now - (slot - 600))
        commits = [each for each in network.hosts[PCC].entries if isinstance(each, Committed) and each.method == "admm"]
        cells = f"{len(commits)} of 24", f"{statistics.median(each.rounds for each in commits):g}"
        times = f"{statistics.median(seconds):.1f} | {max(seconds):.1f}"
        print(f"| {1000 * delay_s:.0f} ms, {100 * loss:.0f} % lost | {' | '.join(cells)} | {times} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, redirect_stderr(io.StringIO()):
        over_mosquitto(Path(scratch))
    on_a_poor_network()
