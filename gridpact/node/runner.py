"""Runs one state machine against a real store, broker, clock and devices."""

import asyncio
import sqlite3
import threading
import time
from collections.abc import Callable, Collection, Coroutine, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gridpact.devices.interfaces import Clock, Inverter, Load, Meter
from gridpact.devices.readings import Command
from gridpact.errors import InputError
from gridpact.ledger.store import Store
from gridpact.mqtt.reconnecting import Link
from gridpact.mqtt.tls import tls_context
from gridpact.node.certificate import expiry_warning, read_expiry
from gridpact.node.config import NodeConfig
from gridpact.node.log import Log
from gridpact.node.updates.installation import Generation
from gridpact.node.wall_clock import boot_id
from gridpact.protocol.machine import Effects, Event, Job, Machine, Now, Tick
from gridpact.protocol.state import State
from gridpact.protocol.upkeep import Upkeep
from gridpact.runtime import cancel_all
from gridpact.units import DAY_S

Observer = Callable[["Runner"], Coroutine[None, None, None]]


@dataclass(frozen=True)
class Parts:
    """What a program supplies to make a node."""

    config: NodeConfig
    folder: Path
    store: Store
    boot: Callable[[list[State]], Machine]
    clock: Clock
    meter: Meter | None = None
    inverter: Inverter | None = None
    before_tick: Callable[[Machine, Log], None] = lambda machine, log: None
    # These run beside the node, which ends when any of them does.
    services: Sequence[Callable[[], Coroutine[None, None, None]]] = ()
    # Like services, but they look at the running node.
    observers: Sequence[Observer] = ()
    loads: Mapping[str, Load] = field(default_factory=dict)

    # For its upkeep. Settings that differ in no other keys than `can_adopt` allows need no restart. They are given to
    # `adopt` in each tick, until it says that it has taken them.
    can_adopt: Callable[[Collection[str]], bool] = lambda keys: not keys
    adopt: Callable[["Runner", Path], bool] = lambda runner, config: True
    troubles: Callable[[], dict[str, str]] = dict  # by device; empty where one is well
    takes_upgrades: Callable[["Runner"], bool] = lambda runner: True
    got_through: Callable[["Runner"], bool] = lambda runner: False  # the present slot's market
    is_expected: Callable[["Runner"], bool] = lambda runner: True  # by a PCC that knows what a status is
    is_in_touch: Callable[["Runner"], bool] = lambda runner: True  # where the PCC's answer does not show that


class Runner:
    def __init__(self, parts: Parts) -> None:
        self._parts, self.log = parts, Log(parts.config.id)
        machine = self._boot()
        self.machine: Machine | None = machine
        self.link = Link(
            parts.config.broker,
            tls_context(parts.config.broker, parts.folder),
            on_packet=self.handle,
            on_change=self._on_link,
            longest_pause_s=machine.context.timing.answer_s / 4,
        )
        self.link.follow(machine.topics)
        self._loop = asyncio.get_running_loop()
        self._crash: asyncio.Future[None] = self._loop.create_future()
        self._alarm: asyncio.TimerHandle | None = None
        self._is_running = False
        self._next_boot: Callable[[list[State]], Machine] | None = None
        self._ticked = asyncio.Event()
        self.config = parts.config
        self.listeners: list[Callable[[str, Upkeep], None]] = []
        self.updates: list[Generation] = []
        self.left_out: str | None = None  # why, as the PCC last said; None until it has answered
        self.ticked_at, self.tick_s = time.monotonic(), machine.context.timing.tick_seconds

    async def run(self, stop: asyncio.Event) -> None:
        work = [stop.wait(), self.link.run(), self._tick(), *(service() for service in self._parts.services)]
        work += [self._watch_certificate()]
        work += [observer(self) for observer in self._parts.observers]
        tasks: list[asyncio.Future[Any]] = [asyncio.ensure_future(each) for each in work]
        self.log.info("started", f"joining the site {self._parts.config.site}")
        try:
            done, _ = await asyncio.wait([self._crash, *tasks], return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            self._is_running = False
            self._command(None)
            await cancel_all(tasks)
            self.log.info("stopped", f"dropped messages: {dict(self.machine.dropped) if self.machine else {}}")

    async def _tick(self) -> None:
        parts = self._parts
        while True:
            await parts.clock.next_tick()
            self._is_running, self.ticked_at = True, time.monotonic()
            if self._next_boot:
                self._parts, self._next_boot, self.machine = replace(self._parts, boot=self._next_boot), None, None
            if not self.machine:
                self._restart()
            if self.machine:
                parts.before_tick(self.machine, self.log)
            meter = parts.meter.read() if parts.meter else None
            loads = {name: reading for name, load in parts.loads.items() if (reading := load.read())}
            self.handle(Tick(meter, parts.inverter.read() if parts.inverter else None, loads))
            self._ticked.set()

    async def next_tick(self) -> None:
        self._ticked.clear()
        await self._ticked.wait()

    def reconfigure(self, config: NodeConfig, boot: Callable[[list[State]], Machine]) -> None:
        """Start the machine again from its store, just before the next tick. Devices and connections stay."""
        self.config, self._next_boot = config, boot

    def send(self, to: str, body: Upkeep) -> None:
        if to == self.config.id:
            self._loop.call_soon(self._pass_on, to, body)
        elif self.machine and self._is_running:
            self.machine.context.send(to, body)
            self.handle(None)

    def _pass_on(self, sender: str, body: Upkeep) -> None:
        for listener in self.listeners:
            listener(sender, body)

    async def _watch_certificate(self) -> None:
        config = self._parts.config
        if not (config.broker.uses_tls and config.broker.certificate):
            return await asyncio.Future()
        expiry = read_expiry(self._parts.folder / config.broker.certificate)
        while True:
            if warning := expiry_warning(expiry, config.id):
                self.log.warn("certificate", warning)
            await asyncio.sleep(DAY_S)

    def handle(self, event: Event) -> None:
        if self._is_running and (machine := self.machine):
            try:
                now = Now(self._parts.clock.now(), time.monotonic(), is_real=not self._parts.config.testbed)
                effects = machine.handle(event, now)
                self._parts.store.apply(effects)
                self._act(machine, effects)
            except sqlite3.Error as error:
                # The machine is now ahead of its store. Nothing was sent, so it starts again from there.
                self.machine = None
                self._command(None)
                advice = "free some space, or restore a backup"
                self.log.warn("store", f"not trading: the store cannot be written ({error}); {advice}", "error")
            except Exception as error:
                self._is_running = False
                self._crash.set_exception(error)
        self._report()

    def _act(self, machine: Machine, effects: Effects) -> None:
        for packet in effects.packets:
            self.link.publish(packet)
        for job in effects.jobs:
            # A daemon thread, so that a solver that hangs cannot hold up a shutdown.
            threading.Thread(target=self._work, args=(machine, job), daemon=True).start()
        if effects.commands:
            self._command(effects.commands[-1])
        for event, text in effects.warnings:
            self.log.warn(event, text)
        for sender, body in effects.upkeep:
            self._loop.call_soon(self._pass_on, sender, body)
        if effects.state:
            self.link.follow(machine.topics)

        if (due := machine.alarm) is not None and (not self._alarm or due < self._alarm.when()):
            if self._alarm:
                self._alarm.cancel()
            self._alarm = self._loop.call_at(due, self._ring)

    def _ring(self) -> None:
        self._alarm = None
        self.handle(None)

    def _work(self, machine: Machine, job: Job) -> None:
        finished = job.run()
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(lambda: self.handle(finished) if machine is self.machine else None)

    def _boot(self) -> Machine:
        machine = self._parts.boot(self._parts.store.state())
        machine.context.archive, machine.context.clock.boot = self._parts.store.archive, boot_id()
        return machine

    def _restart(self) -> None:
        try:
            self.machine = self._boot()
        except InputError as error:
            self.log.warn("store", f"not trading: {error}", "error")

    def _command(self, command: Command | None) -> None:
        if self._parts.inverter:
            self._parts.inverter.command(command)
        for name, load in self._parts.loads.items():
            load.command(command.loads_w.get(name) if command else None)

    def _on_link(self, failure: str | None) -> None:
        if failure:
            self.log.warn("broker", f"no connection to the broker at {failure}; trying again")
        self._report()

    def _report(self) -> None:
        self._parts.clock.report(is_busy=bool(self.machine and self.machine.is_busy), is_online=self.link.is_online)
