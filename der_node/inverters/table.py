"""An inverter or a battery whose states are a table of writes: over Modbus, through Home Assistant or through evcc."""

import asyncio
from dataclasses import dataclass, field

from der_node.inverters.steering import Steering, reading_of
from gridpact.battery_model import Battery
from gridpact.devices.driver import Driver, Fresh, Warn
from gridpact.devices.readings import Ability, Command, InverterReading
from gridpact.devices.settings import EvccInverter, HomeAssistantInverter, ModbusInverter
from gridpact.devices.switchboard import Endpoint, Switchboard
from gridpact.devices.tables import RELEASE, States

_STALE_S = 30
_COMMAND_LASTS_S = 120


@dataclass(frozen=True)
class Table:
    battery: States
    limit: States = field(default_factory=dict)
    revert_s: int | None = None  # the battery's own watchdog
    renew_s: float | None = None


class TableInverterDriver(Driver):
    def __init__(
        self,
        address: str,
        settings: ModbusInverter | EvccInverter | HomeAssistantInverter,
        battery: Battery | None,
        endpoint: Endpoint,
        table: Table,
        warn: Warn,
    ) -> None:
        super().__init__(address, warn)
        self._settings, self._endpoint, self.battery = settings, endpoint, battery
        self.steering = steering = Steering(settings, battery, _COMMAND_LASTS_S, self.complain)
        steering.controls["battery"].renew_s = table.renew_s or (table.revert_s and table.revert_s / 3)
        self._latest: Fresh[InverterReading] = Fresh()

        tables: dict[Ability, States] = {"battery": table.battery if battery else {}, "limit": table.limit}
        self._boards = {
            ability: Switchboard(endpoint, states, steering.controls[ability], self.complain)
            for ability, states in tables.items()
            if settings.control and states.keys() - {RELEASE}
        }
        steering.lacks = steering.controls.keys() - self._boards.keys() if settings.control else set()
        self.revert_s = None if table.limit else table.revert_s

    def read(self) -> InverterReading | None:
        return self._latest.get(_STALE_S)

    def command(self, command: Command | None) -> None:
        self.steering.command(command)

    async def _session(self) -> None:
        try:
            while True:
                values = await self._endpoint.poll()
                reading = reading_of(self.battery, *map(values.get, ("pv_w", "battery_w", "charge_percent")))
                if reading:
                    self._latest.put(self.steering.judged(reading))
                if not reading or (self.battery and reading.stored_wh is None):
                    self.complain("it gives no values, or none of its battery, which is left alone")
                elif self.battery and self._settings.control and "battery" not in self._boards:
                    self.complain("its battery cannot be driven; say what to write, or switch control off")

                orders = self.steering.orders(reading)
                for ability, board in self._boards.items():
                    await board.keep(orders[ability])
                await asyncio.sleep(self._settings.poll_seconds)
        finally:
            for board in self._boards.values():
                await board.let_go()
