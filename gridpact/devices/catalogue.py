"""From a meter's settings to its driver. Each protocol's library is an extra, loaded only where it is used."""

import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridpact.devices import settings as kinds
from gridpact.devices.meter import MeterContext, MeterDriver
from gridpact.devices.on_mqtt import MqttMeterDriver
from gridpact.devices.stream import StreamMeter
from gridpact.errors import InputError

if TYPE_CHECKING:
    from gridpact.devices.modbus import Bus


class MeterCatalogue:
    def __init__(self, devices: kinds.Devices, config: Path, stack: ExitStack) -> None:
        self._devices, self._config, self._stack = devices, config, stack
        self._buses: dict[str, Bus] = {}

    def meter(self, context: MeterContext) -> MeterDriver | None:
        meter, broker = self._devices.meter, self._devices.home_broker
        with self._extras():
            match meter:
                case kinds.P1Meter():
                    from gridpact.devices.p1 import P1Decoder

                    return StreamMeter(meter, context, P1Decoder)
                case kinds.SmlMeter():
                    from gridpact.devices.sml import SmlDecoder

                    return StreamMeter(meter, context, SmlDecoder)
                case kinds.SunSpecMeter():
                    from gridpact.devices.sunspec_meter import SunSpecMeterDriver

                    return SunSpecMeterDriver(meter, context, self._bus(meter))
                case kinds.ModbusMeter():
                    from gridpact.devices.modbus import TableMeter

                    table = meter.table or kinds.RegisterTable.model_validate(_presets()["modbus"][meter.model])
                    return TableMeter(meter, context, self._bus(meter), table)
                case kinds.MqttMeter() if broker:
                    return MqttMeterDriver(_with_preset(meter), context, broker, self._config.parent)
        return None

    def _bus(self, line: kinds.ModbusLine) -> "Bus":
        from gridpact.devices.modbus import Bus

        if line.address not in self._buses:
            self._buses[line.address] = Bus(line)
            self._stack.callback(self._buses[line.address].close)
        return self._buses[line.address]

    @contextmanager
    def _extras(self) -> Iterator[None]:
        try:
            yield
        except ModuleNotFoundError as error:
            raise InputError(f"{self._config}: a driver needs {error.name}; install gridpact[devices]") from None


def _presets() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("presets.toml").read_text())


def _with_preset(meter: kinds.MqttMeter) -> kinds.MqttMeter:
    """What the settings give themselves goes before the preset."""
    if not (meter.preset and (own := meter.topic)):
        return meter
    preset = kinds.MqttMeter(driver="mqtt", **_presets()["mqtt"][meter.preset])

    def completed(sources: list[kinds.Source]) -> list[kinds.Source]:
        return [source.model_copy(update={"topic": source.topic.replace("*", own)}) for source in sources]

    return meter.model_copy(
        update={
            "power_w": meter.power_w or completed(preset.power_w),
            "import_wh": meter.import_wh or completed(preset.import_wh),
            "export_wh": meter.export_wh or completed(preset.export_wh),
            "status_topic": meter.status_topic or (preset.status_topic and preset.status_topic.replace("*", own)),
            "stale_seconds": meter.stale_seconds or preset.stale_seconds,
        }
    )
