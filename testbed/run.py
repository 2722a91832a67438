"""Runs a site as real processes, through a real broker, on simulated time."""

import asyncio
import itertools
import signal
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from deploy.bundles.fleet import Fleet, bridge_name, broker_bundle, provision
from deploy.bundles.node_configs import Placement, region_of, with_certificate
from gridpact.arrays import Floats
from gridpact.errors import CheckFailed, InputError
from gridpact.files import new_folder
from gridpact.member.config import Page
from gridpact.mqtt.address import Broker
from gridpact.mqtt.reconnecting import Link
from gridpact.mqtt.tls import tls_context
from gridpact.node import config
from gridpact.node.bench_link import Moment
from gridpact.site import PCC
from gridpact.units import DAY_S
from pcc_node.config import Dashboard
from testbed.baselines import SideBySide
from testbed.bench import Bench
from testbed.brokers import Kind, choose_broker, start_broker
from testbed.faults.promises import broken_promises_of_run
from testbed.faults.real_processes import Chaos, FaultTarget, random_faults
from testbed.faults.relays import Relay
from testbed.processes import Child, Children, cores, free_ports, is_listening, python_module
from testbed.run_folder import RunInfo, Watcher, append_physics, write_info
from testbed.scenario import Scenario
from testbed.simulate import simulated_totals

# Nodes. Each process takes about 60 MB, so on a larger site they share processes.
_MOST_SINGLE_PROCESSES = 32
# How long a broker or a node may take to come up on a busy machine.
_START_S = 120


@dataclass(frozen=True)
class Options:
    broker: Kind | None = None
    external: Broker | None = None
    chaos_seed: int | None = None
    dashboard_port: int = 0
    pause_s: float = 0  # before each tick, for someone who watches
    shows_a_home: bool = False
    # Runs when the last slot is over and only the home that is shown is left.
    afterwards: Callable[[], Awaitable[None]] | None = None


def run_testbed(scenario: Scenario, out: Path, options: Options, watcher: Watcher) -> None:
    asyncio.run(_Run(scenario, out.absolute(), options, watcher).run())


class _Run:
    def __init__(self, scenario: Scenario, out: Path, options: Options, watcher: Watcher) -> None:
        self._scenario, self._out, self._options, self._watcher = scenario, out, options, watcher
        self._fleet = Fleet(out / "fleet", scenario.site)
        self._bench, self._worlds = Bench(self._is_joined), SideBySide(scenario)
        self._bridges: dict[str, Relay] = {}  # by region
        self._children = Children(out / "logs")
        self._hosts: dict[str, Child] = {}  # each node's process
        self._chaos, self._fault_targets, self._stack = Chaos(), list[FaultTarget](), ExitStack()
        fullest = max(
            scenario.site.customers, key=lambda each: (len(each.flexible), bool(each.battery), bool(each.pv_kw))
        )
        self._shown = fullest.id if options.shows_a_home else ""

    async def run(self) -> None:
        kind = None if self._options.external else choose_broker(self._options.broker)
        if self._scenario.site.network.bridged and kind != "mosquitto":
            raise InputError("network: bridged needs Mosquittos that the testbed starts; install it, or unset bridged")
        if external := self._options.external:
            await Link(external, tls_context(external, Path())).probe()
        new_folder(self._out)
        info = RunInfo(broker=kind or "external", foresight=self._scenario.foresight)
        write_info(self._out, info)

        if task := asyncio.current_task():
            for number in (signal.SIGTERM, signal.SIGHUP):
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)

        server = await asyncio.start_server(self._bench.serve, "127.0.0.1", 0, backlog=4096)
        try:
            with self._stack, self._children:
                await self._start(kind, server.sockets[0].getsockname()[1])
                await (self._play() if self._options.chaos_seed is None else self._play_with_chaos(info))
                if self._options.afterwards:
                    self._children.stop(but=self._hosts.get(self._shown))
                    await self._options.afterwards()
        finally:
            server.close()

    async def _start(self, kind: Kind | None, bench_port: int) -> None:
        scenario, regions = self._scenario, self._scenario.site.bridged_regions
        # The ports are held until the relays have taken theirs, so that none is given out twice.
        with free_ports(3 + len(regions)) as (port, dashboard_port, page_port, *region_ports):
            ports = dict(zip(regions, region_ports, strict=True))
            detours = await self._start_relays(port, ports)

        own = with_certificate(f"mqtts://127.0.0.1:{port}")
        placement = Placement(
            self._options.external or (own if kind == "mosquitto" else Broker(url=f"mqtt://127.0.0.1:{port}")),
            regions={region: with_certificate(f"mqtts://127.0.0.1:{each}") for region, each in ports.items()},
            ledger="../../../ledger.sqlite",
            testbed=config.Bench(port=bench_port, foresight=scenario.foresight),
            trade_until=datetime.fromtimestamp(scenario.end, UTC),
            keep_traces_days=(scenario.end - scenario.start) / DAY_S + 1,
            dashboard=Dashboard(port=self._options.dashboard_port or dashboard_port),
            pages={self._shown: Page(port=page_port)} if self._shown else {},
            detours=detours,
        )
        provision(self._fleet, scenario.folder, placement)
        await self._start_brokers(kind, placement)

        for name, nodes in self._processes().items():
            arguments = [part for node in nodes for part in ("--config", self._fleet.config(node))]
            child = self._children.start(name, python_module(self._fleet.program(nodes[0]), *arguments))
            self._hosts |= dict.fromkeys(nodes, child)
            self._fault_targets.append(FaultTarget.process(child, nodes))
        self._watcher.note(f"Nodes: {len(self._hosts)} in {len(self._processes())} processes")
        await self._wait(lambda: all(map(self._bench.is_online, self._hosts)), "not every node reached the broker")
        self._watcher.dashboard_up(f"http://127.0.0.1:{placement.dashboard.port}")
        if self._shown:
            self._watcher.note(f"The page of {self._shown}: http://127.0.0.1:{page_port}")

    async def _start_brokers(self, kind: Kind | None, placement: Placement) -> None:
        fleet, hub = self._fleet, placement.broker
        if kind:
            self._fault_targets.append(
                FaultTarget.process(start_broker(self._children, kind, fleet.broker, hub.port), fleet.nodes)
            )
            await self._wait(lambda: is_listening(hub.port), "the broker did not start")
        described = {"mosquitto": "Mosquitto with mutual TLS", "embedded": "the embedded broker", None: "your broker"}
        self._watcher.note(f"Broker: {described[kind]} at {hub.host}:{hub.port}")

        for region, broker in placement.regions.items():
            child = start_broker(self._children, "mosquitto", broker_bundle(fleet.folder, region), broker.port, region)
            self._fault_targets.append(FaultTarget.process(child, self._behind(region)))
        if placement.regions:
            self._watcher.note(f"Regions: {len(placement.regions)}, each on a Mosquitto that is bridged to that one")

    async def _start_relays(self, hub_port: int, region_ports: dict[str, int]) -> dict[str, int]:
        """Lead each bridge, and under chaos each node too, through a relay. Return the ports of the relays."""
        near_ports = {}

        async def start(client: str, far_port: int, nodes: list[str]) -> Relay:
            near_ports[client] = await (relay := Relay(self._chaos.on_traffic)).start(far_port)
            self._stack.callback(relay.remove)
            self._fault_targets.append(FaultTarget.connection(client, relay, nodes))
            return relay

        for region in region_ports:
            self._bridges[region] = await start(bridge_name(region), hub_port, self._behind(region))
        for name in self._fleet.nodes if self._options.chaos_seed is not None else ():
            await start(name, region_ports.get(region_of(self._fleet.site, name) or "", hub_port), [name])
        return near_ports

    def _behind(self, region: str) -> list[str]:
        return [name for name in self._fleet.nodes if region_of(self._fleet.site, name) == region]

    def _is_joined(self, name: str) -> bool:
        bridge = self._bridges.get(region_of(self._fleet.site, name) or "") if self._bridges else None
        return not bridge or bridge.is_in_use

    def _processes(self) -> dict[str, list[str]]:
        """One for each node or, on a large site, a few for each program."""
        fleet, others = self._fleet, self._fleet.nodes[1:]
        if len(fleet.nodes) <= _MOST_SINGLE_PROCESSES:
            return {name: [name] for name in fleet.nodes}

        packed = {PCC: [PCC]}
        for program, group in itertools.groupby(sorted(others, key=fleet.program), fleet.program):
            nodes = list(group)
            count = min(len(nodes), max(cores(), len(nodes) // 200))
            packed |= {f"{program}.{number + 1}": nodes[number::count] for number in range(count)}
        return packed

    async def _wait(self, condition: Callable[[], bool], failure: str) -> None:
        deadline = time.monotonic() + _START_S
        while not await self._bench.until(condition, 0.05):
            self._check_children()
            if time.monotonic() > deadline:
                raise CheckFailed(f"{failure} within {_START_S} seconds; see {self._out / 'logs'}")

    async def _play_with_chaos(self, info: RunInfo) -> None:
        scenario, seed = self._scenario, self._options.chaos_seed or 0
        self._chaos.plan = random_faults(seed, scenario, self._fault_targets)
        faults = [fault.record for fault in self._chaos.plan]
        await self._play()
        update = {"chaos_seed": seed, "faults": faults, "calm": simulated_totals(scenario)}
        write_info(self._out, info.model_copy(update=update))

        # The last bills may still be on their way.
        deadline = time.monotonic() + 5 * scenario.site.timing.answer_s
        while broken := broken_promises_of_run(self._out, self._fleet, scenario, faults):
            if time.monotonic() > deadline:
                raise CheckFailed(f"{len(broken)} promises were broken; the first: {broken[0]}")
            await asyncio.sleep(0.2)
        self._watcher.note(f"Chaos: {len(faults)} faults broke no promise.")

    async def _play(self) -> None:
        scenario, finished = self._scenario, None
        for now, power_w in scenario.ticks():
            await self._mend(now)
            await asyncio.sleep(self._options.pause_s)
            self._chaos.before_tick(now)
            await self._bench.tick(now, self._moments(now, power_w), patience_s=scenario.site.timing.answer_s)
            if self._chaos.after_tick():
                await self._bench.until(self._are_the_affected_offline, scenario.site.timing.answer_s)
            # A slot is shown one tick after its end, when its meters have been settled.
            if finished:
                self._watcher.slot_done(finished)
            if finished := self._worlds.advance(now, power_w, self._bench.commands):
                append_physics(self._out, finished)
            self._check_children(survivable=True)

    async def _mend(self, now: float) -> None:
        """A tick stands for minutes, so whatever comes back has time to connect before the next one."""
        if self._chaos.mend(now):
            well = self._hosts.keys() - self._chaos.affected
            await self._wait(lambda: all(map(self._bench.is_online, well)), "not every node came back")

    def _are_the_affected_offline(self) -> bool:
        return not any(map(self._bench.is_online, self._chaos.affected))

    def _moments(self, now: float, power_w: Floats) -> dict[str, Moment]:
        ticks = self._worlds.sense(now, power_w, self._bench.commands)
        self._worlds.look_ahead(now)
        futures_w = {name: foresight.future_w for name, foresight in self._worlds.foresights.items()}
        return {
            name: Moment(
                time=now, meter=tick.meter, inverter=tick.inverter, loads=tick.loads, future_w=futures_w.get(name, [])
            )
            for name, tick in ticks.items()
        }

    def _check_children(self, *, survivable: bool = False) -> None:
        """Once under way, the market goes on without a customer, but not without its PCC or broker."""
        for child in self._children.all.values():
            if child.has_died:
                if not survivable or child.name == PCC or child.is_broker:
                    raise CheckFailed(child.exit_message)
                self._watcher.note(child.exit_message)
                child.kill()
