"""A running node holds its devices, so it tells `gridpact doctor` how they are, on a socket beside its store."""

import asyncio
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from gridpact.devices.interfaces import InverterDriver
from gridpact.devices.meter import MeterDriver
from gridpact.devices.readings import InverterReading, MeterReading


class Health(BaseModel):
    meter: MeterReading | None
    meter_trouble: str
    inverter: InverterReading | None
    inverter_trouble: str

    @classmethod
    def of(cls, meter: MeterDriver | None, inverter: InverterDriver | None) -> "Health":
        return cls(
            meter=meter.read() if meter else None,
            meter_trouble=meter.trouble if meter else "",
            inverter=inverter.read() if inverter else None,
            inverter_trouble=inverter.trouble if inverter else "",
        )


async def serve_health(store: Path, meter: MeterDriver | None, inverter: InverterDriver | None) -> None:
    def answer(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(Health.of(meter, inverter).model_dump_json().encode())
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
