"""A site whose nodes run in this process, on real time, against a real broker."""

import asyncio
import time
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from functools import partial

from broker.mosquitto import find_mosquitto
from deploy.bundles.fleet import Fleet, provision
from deploy.bundles.node_configs import Placement, with_certificate
from gridpact.devices.readings import InverterReading, MeterReading
from gridpact.files import read_toml
from gridpact.ledger.store import open_store
from gridpact.member.assembly import boot_member
from gridpact.member.config import CustomerConfig
from gridpact.mqtt.address import Broker
from gridpact.node.runner import Parts, Runner
from gridpact.node.wall_clock import WallClock
from gridpact.site import PCC, Site
from pcc_node.config import Dashboard
from pcc_node.main import assemble
from testbed.brokers import start_broker
from testbed.processes import Children, free_port, is_listening

QUICK = {"slot_minutes": 0.05, "tick_seconds": 0.25, "lead_seconds": 2.5, "answer_seconds": 1}


class SteadyMeter:
    def __init__(self, export_w):
        self.export_w, self.since = export_w, time.time()

    def read(self):
        energy_wh = self.export_w * (time.time() - self.since) / 3600
        return MeterReading(max(-energy_wh, 0), max(energy_wh, 0), self.export_w, -500)


class RecordingInverter:
    def __init__(self):
        self.commands = []

    def read(self):
        return InverterReading(pv_w=0)

    def command(self, command):
        self.commands.append(command)


async def until(condition, seconds=60):
    async with asyncio.timeout(seconds):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


@asynccontextmanager
async def broker_for(folder, data):
    fleet, port = Fleet(folder / "fleet", Site.model_validate(data)), free_port()
    kind = "mosquitto" if find_mosquitto() else "embedded"
    broker = (
        with_certificate(f"mqtts://127.0.0.1:{port}") if find_mosquitto() else Broker(url=f"mqtt://127.0.0.1:{port}")
    )
    provision(fleet, folder, placement := Placement(broker, dashboard=Dashboard(port=free_port())))
    with Children(folder / "logs") as children:
        child = start_broker(children, kind, fleet.broker, port)
        await until(lambda: is_listening(port))
        yield fleet, placement, child


@asynccontextmanager
async def nodes_of(fleet, adjust=lambda name, parts: parts):
    """Yields each node's parts and runner."""
    with ExitStack() as stack:
        parts = {name: assemble(fleet.config(name), stack) for name in (PCC, *fleet.site.coordinators)}
        for name, customer in fleet.site.customer.items():
            config, folder = read_toml(fleet.config(name), CustomerConfig), fleet.bundle(name)
            identity = config.identity(folder)
            store = stack.enter_context(open_store(folder / config.store, identity))
            meter = SteadyMeter(1000 * ((customer.pv_kw or 0) - customer.load_kw))
            boot, clock = partial(boot_member, config, identity, None), WallClock(config.timing.tick_seconds)
            parts[name] = replace(Parts(config, folder, store, boot, clock), meter=meter, inverter=RecordingInverter())

        stop, runners = asyncio.Event(), {name: Runner(adjust(name, each)) for name, each in parts.items()}
        async with asyncio.TaskGroup() as tasks:
            for runner in runners.values():
                tasks.create_task(runner.run(stop))
            try:
                yield parts, runners
            finally:
                stop.set()
