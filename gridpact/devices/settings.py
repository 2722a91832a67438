"""How a home's devices are described, in a site file and in the node's own configuration."""

import re
from collections.abc import Sequence
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from gridpact.devices.presets import inverter_models
from gridpact.devices.tables import (
    BatteryStates,
    Entities,
    EntityWrite,
    InverterTable,
    JsonPaths,
    LoadStates,
    Scale,
    Seconds,
    Sources,
    Topic,
    TopicWrite,
    check_inverter_values,
)
from gridpact.devices.tables import Register as Register
from gridpact.devices.tables import RegisterTable as RegisterTable
from gridpact.devices.tables import Source as Source
from gridpact.errors import InputError
from gridpact.load_model import Car, Heat
from gridpact.mqtt.address import Broker, is_loopback
from gridpact.schema import Count, Id, Model, NotNegative, Number, Positive, added


def tcp_address(address: str) -> tuple[str, int] | None:
    """Return None for a serial port."""
    if address.startswith("/"):
        return None
    try:
        parts = urlsplit(address)
        if parts.scheme == "tcp" and parts.hostname and parts.hostname.encode("idna") and parts.port:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise ValueError('give a serial port such as "/dev/ttyUSB0", or "tcp://host:port"')


def _address(text: str) -> str:
    tcp_address(text)
    return text


def _key(value: object) -> str:
    if not re.fullmatch(r"[0-9A-Fa-f]{32}", key := re.sub(r"[\s:-]", "", str(value))):
        raise ValueError("copy the 32 hexadecimal digits from your grid operator, in quotes")
    return key


def _token(value: object) -> str:
    if not re.fullmatch(r"[!-~]{1,2000}", token := str(value).strip()):
        raise ValueError("copy the whole long-lived access token, on one line")
    return token


def _url(text: str) -> str:
    try:
        parts = urlsplit(text)
        is_url = (
            parts.scheme in ("http", "https") and parts.hostname and parts.hostname.encode("idna") and parts.port != 0
        )
    except ValueError:
        is_url = False
    if not (is_url and re.fullmatch(r"[!-~]+", text)) or parts.username is not None:
        raise ValueError('give an address such as "http://192.168.1.5:7070", with no password in it')
    return text


Key = Annotated[str, BeforeValidator(_key)]
Framing = Literal["8N1", "8N2", "8E1", "8O1", "7E1"]


class Line(Model):
    address: Annotated[str, AfterValidator(_address)]
    baud: Annotated[Count, Field(gt=0, le=4_000_000)] = 9600
    framing: Framing = "8N1"


class ModbusLine(Line):
    unit: Annotated[Count, Field(ge=0, le=255)] = 1
    poll_seconds: Annotated[Number, Field(ge=0.05, le=10)] = 1


class Server(Model):
    url: Annotated[str, AfterValidator(_url)]
    poll_seconds: Annotated[Number, Field(ge=0.05, le=10)] = 2

    @property
    def host(self) -> str:
        """Without its path, which could hold a secret."""
        return urlsplit(self.url).netloc


class HomeAssistantServer(Server):
    driver: Literal["home-assistant"]
    token: Annotated[str, BeforeValidator(_token), Field(repr=False)]
    allow_plain: bool = False

    @model_validator(mode="after")
    def _check_plain(self) -> Self:
        parts = urlsplit(self.url)
        if not (parts.scheme == "https" or self.allow_plain or is_loopback(parts.hostname or "")):
            raise InputError(f"the token would go unencrypted to {parts.hostname}; use https://, or set allow_plain")
        return self


class Steered(Model):
    control: bool = False
    changes_a_day: Annotated[Count, Field(ge=24, le=86_400)] | None = added(None)  # see `Control` for the defaults
    obey_seconds: Positive | None = added(None)


class Scaling(Model):
    """What turns a meter's own numbers into W and Wh at the connection, with import positive."""

    power_scale: Scale = 1
    energy_scale: Positive = 1
    swap_registers: bool = False
    stale_seconds: Positive | None = None
    phases_apart: bool | None = added(None)  # its registers count each phase by itself; by default as its preset says


class P1Meter(Line, Scaling):
    driver: Literal["p1"]
    baud: Annotated[Count, Field(gt=0, le=4_000_000)] = 115_200
    key: Annotated[Key | None, Field(repr=False)] = added(None)


class DlmsMeter(Line, Scaling):
    driver: Literal["dlms"]
    baud: Annotated[Count, Field(gt=0, le=4_000_000)] = 2400
    framing: Framing = "8E1"
    key: Annotated[Key, Field(repr=False)]


class SmlMeter(Line, Scaling):
    driver: Literal["sml"]


class SunSpecMeter(ModbusLine, Scaling):
    driver: Literal["sunspec"]


class ModbusMeter(ModbusLine, Scaling):
    driver: Literal["modbus"]
    model: Literal["sdm630"] | None = None
    table: RegisterTable | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.model is None) == (self.table is None):
            raise InputError("give either a model or a table")
        return self


class MqttMeter(Scaling):
    driver: Literal["mqtt"]
    preset: Literal["evcc", "shelly-em", "shelly-3em", "shelly-pro-em", "shelly-pro-3em", "tasmota"] | None = None
    topic: Topic | None = None  # the device's own, which completes the preset's topics
    power_w: Sources = []
    import_wh: Sources = []
    export_wh: Sources = []
    voltages_v: Annotated[Sources, Field(max_length=3)] = added([])  # one for each phase
    status_topic: Topic | None = None
    quiet_seconds: NotNegative | None = added(None)  # how long a value counts while the status says online

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.topic if self.preset else self.power_w):
            raise InputError("give a preset and the device's topic, or power_w")
        return self


class ServedMeter(Server, Scaling):
    frozen_seconds: Positive = 600  # a server goes on giving the last values of a meter that has died


class HttpMeter(ServedMeter):
    driver: Literal["http"]
    preset: (
        Literal["homewizard-p1", "homewizard-kwh", "shelly-em", "shelly-3em", "shelly-pro-em", "shelly-pro-3em"] | None
    ) = None
    power_w: JsonPaths = []
    import_wh: JsonPaths = []
    export_wh: JsonPaths = []
    voltages_v: Annotated[JsonPaths, Field(max_length=3)] = added([])  # one for each phase

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.preset or self.power_w):
            raise InputError("give a preset, or power_w")
        return self


class EvccMeter(ServedMeter):
    driver: Literal["evcc"]


class HomeAssistantMeter(HomeAssistantServer, ServedMeter):
    power_w: Annotated[Entities, Field(min_length=1)]
    import_wh: Entities = []
    export_wh: Entities = []


class SunSpecInverter(ModbusLine, Steered):
    driver: Literal["sunspec"]
    storage_only: bool = False  # no PV is behind it, so all its power is the battery's
    power_scale: Scale = 1
    battery_scale: Scale = 1
    reactive_scale: Scale = 1
    revert_seconds: Seconds = 60


class MqttInverter(Steered):
    driver: Literal["mqtt"]
    setpoint_topic: Topic | None = None
    pv_w: Sources = []
    battery_w: Sources = []
    charge_percent: Sources = []
    status_topic: Topic | None = None
    stale_seconds: Positive = 120
    revert_seconds: Seconds = 60

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.control and not self.setpoint_topic:
            raise InputError("control is on; give a setpoint_topic too")
        check_inverter_values(self.pv_w, self.battery_w, self.charge_percent)
        return self


# A table, or the name of a TOML file that holds one.
TableOrFile = Annotated[
    Annotated[InverterTable, Tag("inline")] | Annotated[str, Tag("file")],
    Discriminator(lambda value: "file" if isinstance(value, str) else "inline"),
]


class ModbusInverter(ModbusLine, Steered):
    driver: Literal["modbus"]
    model: str | None = None
    table: TableOrFile | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.model is None) == (self.table is None):
            raise InputError("give either a model or a table")
        if self.model is not None and self.model not in (known := inverter_models()):
            raise InputError(f"model must be one of {', '.join(known)}; or give a table")
        return self


class EvccInverter(Server, Steered):
    driver: Literal["evcc"]


class HomeAssistantInverter(HomeAssistantServer, BatteryStates[EntityWrite], Steered):
    pv_w: Entities = []
    battery_w: Entities = []
    charge_percent: Entities = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_inverter_values(self.pv_w, self.battery_w, self.charge_percent)
        return self


class SteeredLoadSettings(Steered):
    mean_kw: NotNegative | None = None  # heat: its mean use, until that is learnt; by default a third of power_kw


class EvccLoad(Server, SteeredLoadSettings):
    driver: Literal["evcc"]
    loadpoint: Annotated[Count, Field(ge=1, le=100)] = 1
    own_mode: Literal["off", "now", "minpv", "pv", "smart"] | None = None  # by default by its kind


class HomeAssistantLoad(HomeAssistantServer, LoadStates[EntityWrite], SteeredLoadSettings):
    power_w: Entities = []
    connected: Entities = []
    charged_wh: Entities = []  # since it was plugged in
    room_wh: Entities = []
    phases: Literal[1, 2, 3] | None = None  # by default by its power_kw


class MqttLoad(LoadStates[TopicWrite], SteeredLoadSettings):
    driver: Literal["mqtt"]
    power_w: Sources = []
    status_topic: Topic | None = None
    stale_seconds: Positive = 120


class HomeAssistant(Model):
    discovery_prefix: Topic = "homeassistant"


StreamSettings = P1Meter | SmlMeter | DlmsMeter
MeterSettings = StreamSettings | SunSpecMeter | ModbusMeter | MqttMeter | HttpMeter | EvccMeter | HomeAssistantMeter
InverterSettings = SunSpecInverter | MqttInverter | ModbusInverter | EvccInverter | HomeAssistantInverter
LoadSettings = EvccLoad | HomeAssistantLoad | MqttLoad


class Devices(Model):
    meter: Annotated[MeterSettings, Field(discriminator="driver")] | None = None
    inverter: Annotated[InverterSettings, Field(discriminator="driver")] | None = None
    loads: dict[Id, Annotated[LoadSettings, Field(discriminator="driver")]] | None = added(None)  # by flexible load
    home_broker: Broker | None = None
    home_assistant: HomeAssistant | None = None

    @model_validator(mode="after")
    def _check_home_broker(self) -> Self:
        devices = self.meter, self.inverter, *(self.loads or {}).values()
        on_mqtt = any(device.driver == "mqtt" for device in devices if device)
        if (on_mqtt or self.home_assistant) and not self.home_broker:
            raise InputError("home_broker is missing; MQTT devices and Home Assistant need the home's own broker")
        return self

    def check_loads(self, flexible: Sequence[Car | Heat]) -> None:
        described = {load.id: load for load in flexible}
        for name, device in (self.loads or {}).items():
            if name not in described:
                raise InputError(f'loads: no flexible load has the id "{name}"; add one, or correct the name')
            if problem := _unfit(device, is_car=isinstance(described[name], Car)):
                raise InputError(f"loads: {name}: {problem}")


def _unfit(device: LoadSettings, *, is_car: bool) -> str:
    if isinstance(device, EvccLoad):
        return ""
    if is_car and not (isinstance(device, HomeAssistantLoad) and device.connected and device.power_w):
        return 'a car needs power_w and connected, and so the driver "home-assistant" or "evcc"'
    if device.control and not (device.off if is_car else device.off or device.on):
        return "control is on; say how to switch it off" + ("" if is_car else " or on")
    return ""
