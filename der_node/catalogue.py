"""From an inverter's settings to its driver. It may share a Modbus connection with the home's meter."""

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from der_node.inverters.on_mqtt import MqttInverterDriver
from gridpact.battery_model import Battery
from gridpact.devices import settings as kinds
from gridpact.devices.catalogue import MeterCatalogue
from gridpact.devices.driver import Warn
from gridpact.devices.interfaces import InverterDriver
from gridpact.devices.presets import inverter_models
from gridpact.devices.tables import RELEASE, BatteryStates, InverterTable
from gridpact.equipment import Home
from gridpact.files import read_toml

if TYPE_CHECKING:
    from der_node.inverters.table import Table

_VALUES = "pv_w", "battery_w", "charge_percent"


class Catalogue(MeterCatalogue):
    def inverter(self, home: Home, warn: Warn, *, may_curtail: bool = False) -> InverterDriver | None:
        inverter, broker = self._devices.inverter, self._devices.home_broker
        with self._extras():
            match inverter:
                case kinds.SunSpecInverter():
                    from der_node.inverters.sunspec import SunSpecInverterDriver

                    home = home.replace(battery=home.battery and home.battery.replace(modes=None))
                    bus, found = self._bus(inverter), self._found("limit")
                    return SunSpecInverterDriver(inverter, home, bus, found, warn, may_curtail=may_curtail)
                case kinds.MqttInverter() if broker:
                    home = home.replace(battery=home.battery and home.battery.replace(modes=None))
                    return MqttInverterDriver(inverter, home, broker, self._config.parent, warn)
                case kinds.ModbusInverter():
                    return self._by_modbus(inverter, home, warn, may_curtail)
                case kinds.HomeAssistantInverter():
                    return _by_home_assistant(inverter, home, warn, may_curtail)
                case kinds.EvccInverter():
                    return _by_evcc(inverter, home, warn)
        return None

    def _by_modbus(self, settings: kinds.ModbusInverter, home: Home, warn: Warn, may_curtail: bool) -> InverterDriver:
        from der_node.inverters.table import TableInverterDriver
        from gridpact.devices.protocols.modbus import TableRegisters

        table = modbus_table(settings, self._config.parent)
        values = {name: getattr(table, name) for name in _VALUES}
        registers = TableRegisters(self._bus(settings), settings.unit, table, values)
        battery, states = _battery(home, table), _states(table, may_curtail)
        return TableInverterDriver(settings.address, settings, battery, registers, states, warn)


def modbus_table(settings: kinds.ModbusInverter, folder: Path) -> InverterTable:
    if isinstance(settings.table, str):
        return read_toml(folder / settings.table, InverterTable)
    return settings.table or InverterTable(**tomllib.loads(inverter_models()[settings.model or ""].read_text()))


def _by_home_assistant(
    settings: kinds.HomeAssistantInverter, home: Home, warn: Warn, may_curtail: bool
) -> InverterDriver:
    from der_node.inverters.table import TableInverterDriver
    from gridpact.devices.protocols.home_assistant import HomeAssistantApi

    sensors, states = {name: getattr(settings, name) for name in _VALUES}, _states(settings, may_curtail)
    battery_w = 1000 * home.battery.power_kw if home.battery else 0
    ratings_w = {
        write.target: rating_w
        for table, rating_w in ((states.battery, battery_w), (states.limit, 1000 * home.inverter_kva))
        for writes in table.values()
        for write in writes
    }
    api = HomeAssistantApi(settings, sensors, ratings_w if settings.control else {})
    return TableInverterDriver(settings.host, settings, _battery(home, settings), api, states, warn)


def _by_evcc(settings: kinds.EvccInverter, home: Home, warn: Warn) -> InverterDriver:
    from der_node.inverters.table import Table, TableInverterDriver
    from gridpact.devices.protocols.evcc import USUAL_MODES, WATCHDOG_S, Evcc, battery_states

    modes = home.battery.modes if home.battery and home.battery.modes is not None else USUAL_MODES
    battery, table = (
        home.battery and home.battery.replace(modes=modes),
        Table(battery_states(modes), revert_s=WATCHDOG_S),
    )
    return TableInverterDriver(settings.host, settings, battery, Evcc(settings.url, "inverter"), table, warn)


def _battery(home: Home, states: BatteryStates[Any]) -> Battery | None:
    return home.battery and home.battery.replace(modes=states.modes)


def _states(states: BatteryStates[Any], may_curtail: bool) -> "Table":
    from der_node.inverters.table import Table

    limit = {"limit": states.limit, RELEASE: states.unlimit} if states.limit and may_curtail else {}
    return Table(states.battery_states, limit, states.revert_seconds, states.renew_seconds)
