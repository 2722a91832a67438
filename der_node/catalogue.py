"""From an inverter's settings to its driver. It may share a Modbus connection with the home's meter."""

from der_node.inverters.on_mqtt import MqttInverterDriver
from gridpact.devices import settings as kinds
from gridpact.devices.catalogue import MeterCatalogue
from gridpact.devices.driver import Warn
from gridpact.devices.interfaces import InverterDriver
from gridpact.equipment import Home


class Catalogue(MeterCatalogue):
    def inverter(self, home: Home, warn: Warn, *, may_curtail: bool = False) -> InverterDriver | None:
        inverter, broker = self._devices.inverter, self._devices.home_broker
        with self._extras():
            match inverter:
                case kinds.SunSpecInverter():
                    from der_node.inverters.sunspec import SunSpecInverterDriver

                    return SunSpecInverterDriver(inverter, home, self._bus(inverter), warn, may_curtail=may_curtail)
                case kinds.MqttInverter() if broker:
                    return MqttInverterDriver(inverter, home, broker, self._config.parent, warn)
        return None
