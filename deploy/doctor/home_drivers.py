"""A home's drivers, run by `gridpact doctor` while its node is stopped."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from der_node.catalogue import Catalogue
from gridpact.devices.interfaces import InverterDriver
from gridpact.devices.loads.base import LoadDriver
from gridpact.devices.meters.base import MeterContext, MeterDriver
from gridpact.devices.settings import Steered
from gridpact.member.config import CustomerConfig
from gridpact.member.doctor_socket import Health
from gridpact.runtime import cancel_all


@dataclass(frozen=True)
class HomeDrivers:
    meter: MeterDriver | None
    inverter: InverterDriver | None
    loads: dict[str, LoadDriver]

    @property
    def all(self) -> list[MeterDriver | InverterDriver | LoadDriver]:
        return [each for each in (self.meter, self.inverter, *self.loads.values()) if each]

    @property
    def health(self) -> Health:
        return Health.of(self.meter, self.inverter, self.loads)


def read_only(config: CustomerConfig, but: Steered | None = None) -> CustomerConfig:
    loads = {name: load.replace(control=load is but) for name, load in (config.loads or {}).items()}
    inverter = config.inverter and config.inverter.replace(control=config.inverter is but)
    return config.replace(inverter=inverter, loads=loads)


@asynccontextmanager
async def running_drivers(config: CustomerConfig, path: Path, patience_s: float) -> AsyncIterator[HomeDrivers]:
    """Yield them once each has a reading, or has had its time. However this ends, each lets go of its device."""
    with ExitStack() as stack:
        catalogue = Catalogue(config, path, stack, config.store)
        drivers = HomeDrivers(
            catalogue.meter(MeterContext(lambda _: None, 1000 * config.home.connection_kw)),
            catalogue.inverter(config.home, lambda _: None, may_curtail=config.curtail),
            {each.id: driver for each in config.home.flexible if (driver := catalogue.load(each, lambda _: None))},
        )
        tasks = [asyncio.create_task(driver.run()) for driver in drivers.all]
        try:
            await until(lambda: all(driver.read() for driver in drivers.all), patience_s)
            yield drivers
        finally:
            await cancel_all(tasks)


async def until(condition: Callable[[], bool], patience_s: float) -> bool:
    deadline = time.monotonic() + patience_s
    while not condition():
        if time.monotonic() >= deadline:
            return False
        await asyncio.sleep(0.1)
    return True
