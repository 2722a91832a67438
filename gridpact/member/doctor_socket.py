"""A running node holds its devices, so it tells `gridpact doctor` how they are, on a socket beside its store."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import BaseModel

from gridpact.devices.interfaces import InverterDriver
from gridpact.devices.meters.base import MeterDriver
from gridpact.devices.meters.counting import Values
from gridpact.devices.readings import InverterReading, LoadReading, MeterReading
from gridpact.member.machine import Member
from gridpact.node.runner import Runner

if TYPE_CHECKING:
    from gridpact.devices.loads.base import LoadDriver


class LoadHealth(BaseModel):
    reading: LoadReading | None
    trouble: str
    revert_s: int | None


class Health(BaseModel):
    meter: MeterReading | None
    meter_trouble: str
    inverter: InverterReading | None
    inverter_trouble: str
    meter_said: Values = Values()
    inverter_revert_s: int | None = None
    loads: dict[str, LoadHealth] = {}
    obstacle: str = ""  # to its trading, beyond its devices

    def troubles(self, *, has_inverter: bool) -> dict[str, str]:
        """By device. One that can be read is well, unless it does not do as it is told."""
        found = {"meter": "" if self.meter else self.meter_trouble or "it gives no reading"}
        if has_inverter:
            is_well = self.inverter and not (self.inverter.ignores and self.inverter_trouble)
            found["inverter"] = "" if is_well else self.inverter_trouble or "it gives no reading"
        for name, load in self.loads.items():
            found[name] = "" if load.reading and load.reading.obeys else load.trouble or "it is not steered"
        return found

    @classmethod
    def of(
        cls, meter: MeterDriver | None, inverter: InverterDriver | None, loads: Mapping[str, "LoadDriver"] | None = None
    ) -> "Health":
        return cls(
            meter=meter.read() if meter else None,
            meter_trouble=meter.trouble if meter else "",
            meter_said=meter.said if meter else Values(),
            inverter=inverter.read() if inverter else None,
            inverter_trouble=inverter.trouble if inverter else "",
            inverter_revert_s=inverter.revert_s if inverter else None,
            loads={
                name: LoadHealth(reading=load.read(), trouble=load.trouble, revert_s=load.revert_s)
                for name, load in (loads or {}).items()
            },
        )


async def serve_health(store: Path, health: Callable[[], Health], runner: Runner | None = None) -> None:
    def answer(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(
            health().model_copy(update={"obstacle": _obstacle(runner) if runner else ""}).model_dump_json().encode()
        )
        writer.close()

    # A socket's path has a limit of about 100 bytes, and trading does not depend on this one.
    with suppress(OSError):
        async with await asyncio.start_unix_server(answer, _socket(store)):
            await asyncio.Future()
    await asyncio.Future()


def _obstacle(runner: Runner) -> str:
    if not isinstance(member := runner.machine, Member):
        return "its store cannot be written; free some space"
    if not runner.link.is_online:
        return "it has no connection to the broker"
    return market_obstacle(member, runner.left_out or "")


def market_obstacle(member: Member, left_out: str) -> str:
    """`left_out` is the PCC's last word, which counts only while that answers."""
    if not (member.hears_the_pcc or member.trader.has_market(member.context.slot)):
        return "the PCC does not answer it; see that the PCC runs, and has this node's latest keys"
    if member.trader.refusal:
        return f"it refused the last market: {member.trader.refusal}"
    return f"the PCC leaves it out: {left_out}" if left_out else ""


async def ask_health(store: Path) -> Health | None:
    """Return None unless the node is running."""
    try:
        async with asyncio.timeout(5):
            reader, writer = await asyncio.open_unix_connection(_socket(store))
            answer = await reader.read()
            writer.close()
    except OSError:
        return None
    return Health.model_validate_json(answer)


def _socket(store: Path) -> Path:
    return store.with_name("health")
