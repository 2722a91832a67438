"""From the settings of a meter or a load to its driver. Each protocol's library is loaded only where it is used."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridpact.devices import settings as kinds
from gridpact.devices.driver import Warn
from gridpact.devices.earlier_settings import Found
from gridpact.devices.meters.base import MeterContext, MeterDriver
from gridpact.devices.meters.on_mqtt import MqttMeterDriver
from gridpact.devices.meters.stream import StreamMeter
from gridpact.devices.presets import presets
from gridpact.devices.tables import Source
from gridpact.errors import InputError
from gridpact.load_model import Car, Heat

if TYPE_CHECKING:
    from gridpact.devices.loads.base import LoadDriver
    from gridpact.devices.protocols.modbus import Bus


class MeterCatalogue:
    def __init__(self, devices: kinds.Devices, config: Path, stack: ExitStack, store: str | None = None) -> None:
        self._devices, self._config, self._stack, self._store = devices, config, stack, store
        self._buses: dict[str, Bus] = {}

    def meter(self, context: MeterContext) -> MeterDriver | None:
        meter, broker = self._devices.meter, self._devices.home_broker
        with self._extras():
            match meter:
                case kinds.P1Meter():
                    from gridpact.devices.meters.p1 import P1Decoder

                    return StreamMeter(meter, context, partial(P1Decoder, meter.key))
                case kinds.DlmsMeter():
                    from gridpact.devices.meters.dlms import MbusDecoder

                    return StreamMeter(meter, context, partial(MbusDecoder, meter.key))
                case kinds.SmlMeter():
                    from gridpact.devices.meters.sml import SmlDecoder

                    return StreamMeter(meter, context, SmlDecoder)
                case kinds.SunSpecMeter():
                    from gridpact.devices.meters.sunspec import SunSpecMeterDriver

                    return SunSpecMeterDriver(meter, context, self._bus(meter))
                case kinds.ModbusMeter():
                    from gridpact.devices.meters.modbus import TableMeter

                    meter = meter.replace(model=None, **_left_open(meter, presets()["modbus"].get(meter.model, {})))
                    assert meter.table
                    return TableMeter(meter, context, self._bus(meter), meter.table)
                case kinds.MqttMeter() if broker:
                    return MqttMeterDriver(_with_preset(meter), context, broker, self._config.parent)
                case kinds.ServedMeter():
                    return _served_meter(meter, context)
        return None

    def load(self, load: Car | Heat, warn: Warn) -> "LoadDriver | None":
        if not (device := (self._devices.loads or {}).get(load.id)):
            return None
        from gridpact.devices.loads.base import LoadDriver

        if isinstance(device, kinds.MqttLoad):
            from gridpact.devices.loads.relays import Relays

            assert self._devices.home_broker
            relays = Relays(device, self._devices.home_broker, self._config.parent, lambda text: driver.complain(text))
            driver: LoadDriver = LoadDriver("MQTT relay", device, load, relays, device.states, warn)
            return driver

        from gridpact.devices.loads.evcc_loadpoint import Loadpoint, load_states
        from gridpact.devices.protocols.home_assistant import HomeAssistantApi

        if isinstance(device, kinds.EvccLoad):
            loadpoint = Loadpoint(device, load.phases, self._found(f"load-{load.id}"))
            return LoadDriver(device.host, device, load, loadpoint, load_states(device, load), warn)
        sensors = {name: getattr(device, name) for name in ("power_w", "connected", "charged_wh", "room_wh")}
        ratings_w = {write.target: load.power_w for writes in device.states.values() for write in writes}
        api = HomeAssistantApi(device, sensors, ratings_w, device.phases or load.phases)
        return LoadDriver(device.host, device, load, api, device.states, warn)

    def _found(self, name: str) -> Found:
        return Found((self._config.parent / self._store).with_suffix(f".{name}.found") if self._store else None)

    def _bus(self, line: kinds.ModbusLine) -> "Bus":
        from gridpact.devices.protocols.modbus import Bus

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


def _served_meter(meter: kinds.ServedMeter, context: MeterContext) -> MeterDriver:
    from gridpact.devices.meters.on_http import JsonDocument, PolledMeter
    from gridpact.devices.protocols.evcc import Evcc
    from gridpact.devices.protocols.home_assistant import HomeAssistantApi

    if isinstance(meter, kinds.HomeAssistantMeter):
        sensors = {"power_w": meter.power_w, "import_wh": meter.import_wh, "export_wh": meter.export_wh}
        return PolledMeter(meter, context, HomeAssistantApi(meter, sensors, {}))
    if isinstance(meter, kinds.HttpMeter):
        preset = presets()["http"].get(meter.preset, {})
        meter = meter.replace(**_left_open(meter, preset))
        return PolledMeter(meter, context, JsonDocument(meter, preset.get("route", ""), preset.get("serial", "")))
    return PolledMeter(meter, context, Evcc(meter.url, "meter"))


def _left_open(meter: kinds.Scaling, preset: dict[str, Any]) -> dict[str, Any]:
    """What the settings give themselves goes before the preset."""
    return {name: preset[name] for name, own in meter if name in preset and own in (None, [])}


def _with_preset(meter: kinds.MqttMeter) -> kinds.MqttMeter:
    if not (meter.preset and (own := meter.topic)):
        return meter
    meter = meter.replace(**(taken := _left_open(meter, presets()["mqtt"][meter.preset])))

    def completed(value: object) -> object:
        if isinstance(value, list):
            return [*map(completed, value)]
        if isinstance(value, Source):
            return value.model_copy(update={"topic": completed(value.topic)})
        return value.replace("*", own) if isinstance(value, str) else value

    return meter.model_copy(update={name: completed(getattr(meter, name)) for name in taken})
