"""What a node needs from its devices. No call may block: a driver talks to its device in its own task."""

from typing import Protocol

from gridpact.battery_model import Battery
from gridpact.devices.readings import Command, InverterReading, LoadReading, MeterReading


class Meter(Protocol):
    def read(self) -> MeterReading | None:
        """Return the latest reading, or None once that is stale."""


class Inverter(Protocol):
    def read(self) -> InverterReading | None: ...

    def command(self, command: Command | None) -> None:
        """Follow a command for a few ticks. None hands the device back to its own self-consumption."""


class Load(Protocol):
    def read(self) -> LoadReading | None: ...

    def command(self, power_w: float | None) -> None:
        """Draw this for a few ticks. After those, or at None, a car charges at once and heat follows its thermostat."""


class Clock(Protocol):
    def now(self) -> float: ...

    async def next_tick(self) -> None: ...

    def report(self, *, is_busy: bool, is_online: bool) -> None:
        """Hear how the node is doing. Simulated time stands still while it is busy."""


class InverterDriver(Inverter, Protocol):
    """The inverter of a real home, which runs as a task of its own."""

    @property
    def battery(self) -> Battery | None:
        """The home's, with the modes that this driver has for it."""

    @property
    def revert_s(self) -> int | None:
        """How soon the device runs by itself again once the node is dead. None if it may never."""

    @property
    def trouble(self) -> str: ...

    async def run(self) -> None: ...
