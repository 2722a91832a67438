"""The testbed's end of each node's line: it hands out ticks and readings, and hears commands."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress

from gridpact.devices.readings import Command
from gridpact.node.bench_link import Moment, Status
from gridpact.site import COORDINATOR_PREFIX, PCC


class Bench:
    def __init__(self, is_joined: Callable[[str], bool]) -> None:
        """`is_joined` says whether a node's broker is the PCC's, or has its bridge to that one."""
        self._is_joined = is_joined
        self.status: dict[str, Status] = {}  # of the nodes that are running
        self._lines: dict[str, asyncio.StreamWriter] = {}
        self._changed = asyncio.Event()
        self._time = 0.0
        self._unsettled: set[str] = set()

    @property
    def commands(self) -> dict[str, Command | None]:
        """A dead node has none, as if its inverter's revert timer had run out."""
        return {name: status.command for name, status in self.status.items()}

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        name = ""
        try:
            with suppress(ConnectionError, ValueError, asyncio.CancelledError):
                async for line in reader:
                    status = Status.model_validate_json(line)
                    name = status.node
                    if name not in self._lines:
                        self._lines[name] = writer
                    self.status[name] = status
                    if status.time == self._time:
                        is_working = status.is_busy and self.is_online(name)
                        (self._unsettled.add if is_working else self._unsettled.discard)(name)
                    self._changed.set()
        finally:
            writer.close()
            if self._lines.get(name) is writer:
                self.forget(name)

    def forget(self, name: str) -> None:
        self._lines.pop(name, None)
        self.status.pop(name, None)
        self._unsettled.discard(name)
        self._changed.set()

    async def tick(self, time: float, moments: Mapping[str, Moment], *, patience_s: float) -> None:
        """Start a tick, and wait until the nodes have done what they can in it."""
        # Homes tick before the PCC and the coordinators, so that they have read their meters when the market opens.
        # The first tick goes the other way round, because a node drops whatever reaches it before its first.
        takers = {name for name in self._lines if name == PCC or name.startswith(COORDINATOR_PREFIX)}
        homes = self._lines.keys() - takers
        first, then = (homes, takers) if self._time else (takers, homes)
        self._time, self._unsettled = time, set(self._lines)

        self._tell(first, moments)
        await self.until(lambda: self._have_ticked(first), patience_s / 2)
        self._tell(then, moments)

        # The PCC keeps its own deadlines. The others may be waiting for something that will not come.
        await self.until(lambda: PCC not in self._unsettled, 20 * patience_s)
        if self.is_online(PCC):
            await self.until(lambda: not self._unsettled, patience_s / 2)
        else:
            await self.until(lambda: self._have_ticked(self._unsettled), patience_s)

    def _tell(self, names: set[str], moments: Mapping[str, Moment]) -> None:
        for name in names & self._lines.keys():
            moment = moments.get(name) or Moment(time=self._time)
            self._lines[name].write(moment.model_dump_json().encode() + b"\n")

    def _have_ticked(self, names: set[str]) -> bool:
        return all(self.status[name].time == self._time for name in names if name in self.status)

    def is_online(self, name: str) -> bool:
        return name in self.status and self.status[name].is_online and self._is_joined(name)

    async def until(self, condition: Callable[[], bool], seconds: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    self._changed.clear()
                    await self._changed.wait()
        return condition()
