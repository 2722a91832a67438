"""A running node holds its devices, so it tells `gridpact doctor` how they are, on a socket beside its store."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import BaseModel

from gridpact.devices.counting import Values
from gridpact.devices.interfaces import InverterDriver
from gridpact.devices.meter import MeterDriver
from gridpact.devices.readings import InverterReading, LoadReading, MeterReading

if TYPE_CHECKING:
    from gridpact.devices.load import LoadDriver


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


async def serve_health(store: Path, health: Callable[[], Health]) -> None:
    def answer(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(health().model_dump_json().encode())
        writer.close()

    # A socket's path has a limit of about 100 bytes, and trading does not depend on this one.
    with suppress(OSError):
        async with await asyncio.start_unix_server(answer, _socket(store)):
            await asyncio.Future()
    await asyncio.Future()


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
