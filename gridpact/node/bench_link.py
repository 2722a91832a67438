"""A node's line to the testbed, which plays its clock and devices: JSON lines on loopback TCP.

It does not pass through the broker, because a real meter keeps counting when the network is down.
"""

import asyncio
from contextlib import suppress
from dataclasses import replace

from pydantic import BaseModel

from gridpact.devices.readings import Command, InverterReading, LoadReading, MeterReading
from gridpact.planning.forecast import Foresight


class Moment(BaseModel):
    """From the testbed: the next tick."""

    time: float
    meter: MeterReading | None = None
    inverter: InverterReading | None = None
    loads: dict[str, LoadReading] = {}
    future_w: list[float] = []  # with perfect foresight: the surplus of each quarter of an hour from now


class Status(BaseModel):
    """From a node, whenever it changes."""

    node: str
    time: float = 0
    is_busy: bool = False
    is_online: bool = False
    command: Command | None = None


class BenchLink:
    def __init__(self, node: str, port: int) -> None:
        self._node, self._port = node, port
        self.moment = Moment(time=0)
        self.meter, self.inverter = _Meter(self), _Inverter(self)
        self.foresight = Foresight()
        self.loads_w: dict[str, float] = {}
        self._moments: asyncio.Queue[Moment] = asyncio.Queue()
        self._writer: asyncio.StreamWriter | None = None
        self._flags = False, False
        self._reported: object = None

    async def run(self) -> None:
        """Ends when the testbed does, and so ends the node."""
        with suppress(ConnectionError):
            reader, self._writer = await asyncio.open_connection("127.0.0.1", self._port)
            try:
                self.report(is_busy=self._flags[0], is_online=self._flags[1])
                async for line in reader:
                    self._moments.put_nowait(Moment.model_validate_json(line))
            finally:
                self._writer.close()

    def now(self) -> float:
        return self.moment.time

    async def next_tick(self) -> None:
        self.moment = await self._moments.get()
        self.foresight.time, self.foresight.future_w = self.moment.time, self.moment.future_w

    def report(self, *, is_busy: bool, is_online: bool) -> None:
        self._flags, command = (is_busy, is_online), self.inverter.wanted
        if self.loads_w:
            command = replace(command or Command(0, None, 0), loads_w=dict(self.loads_w))
        state = self.moment.time, is_busy, is_online, command
        if self._writer and not self._writer.is_closing() and state != self._reported:
            self._reported = state
            status = Status(node=self._node, time=self.now(), is_busy=is_busy, is_online=is_online, command=command)
            self._writer.write(status.model_dump_json().encode() + b"\n")


class _Meter:
    def __init__(self, link: BenchLink) -> None:
        self._link = link

    def read(self) -> MeterReading | None:
        return self._link.moment.meter


class _Inverter:
    def __init__(self, link: BenchLink) -> None:
        self._link = link
        self.wanted: Command | None = None

    def read(self) -> InverterReading | None:
        return self._link.moment.inverter

    def command(self, command: Command | None) -> None:
        self.wanted = command


class BenchLoad:
    def __init__(self, link: BenchLink, name: str) -> None:
        self._link, self._name = link, name

    def read(self) -> LoadReading | None:
        return self._link.moment.loads.get(self._name)

    def command(self, power_w: float | None) -> None:
        self._link.loads_w.pop(self._name, None)
        if power_w is not None:
            self._link.loads_w[self._name] = power_w
