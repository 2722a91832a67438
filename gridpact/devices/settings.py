"""How a home's devices are described, in a site file and in the node's own configuration."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gridpact.errors import InputError
from gridpact.mqtt.address import Broker
from gridpact.schema import Count, Model, Number, Positive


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


def _topic(text: str) -> str:
    if not 0 < len(text) <= 200 or set(text) & {"+", "#"} or not text.isprintable():
        raise ValueError("name one MQTT topic, with no + or #")
    return text


def _not_zero(value: float) -> float:
    if value == 0:
        raise ValueError("it must not be 0")
    return value


Topic = Annotated[str, AfterValidator(_topic)]
Scale = Annotated[Number, Field(ge=-1e9, le=1e9), AfterValidator(_not_zero)]
Framing = Literal["8N1", "8N2", "8E1", "8O1", "7E1"]


class Line(Model):
    address: Annotated[str, AfterValidator(_address)]
    baud: Annotated[Count, Field(gt=0, le=4_000_000)] = 9600
    framing: Framing = "8N1"


class ModbusLine(Line):
    unit: Annotated[Count, Field(ge=0, le=255)] = 1
    poll_seconds: Annotated[Number, Field(ge=0.05, le=10)] = 1


class Scaling(Model):
    """What turns a meter's own numbers into W and Wh at the connection, with import positive."""

    power_scale: Scale = 1
    energy_scale: Positive = 1
    swap_registers: bool = False
    stale_seconds: Positive | None = None


class P1Meter(Line, Scaling):
    driver: Literal["p1"]
    baud: Annotated[Count, Field(gt=0, le=4_000_000)] = 115_200


class SmlMeter(Line, Scaling):
    driver: Literal["sml"]


class SunSpecMeter(ModbusLine, Scaling):
    driver: Literal["sunspec"]


class Register(Model):
    address: Annotated[Count, Field(ge=0, lt=2**16)]
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
    scale: Scale = 1


class RegisterTable(Model):
    """Where a Modbus meter keeps its values. Powers are positive for import."""

    bank: Literal["input", "holding"] = "holding"
    low_word_first: bool = False
    power_w: Register
    reactive_var: Register | None = None
    import_wh: Register | None = None
    export_wh: Register | None = None


class ModbusMeter(ModbusLine, Scaling):
    driver: Literal["modbus"]
    model: Literal["sdm630"] | None = None
    table: RegisterTable | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.model is None) == (self.table is None):
            raise InputError("give either a model or a table")
        return self


class Source(Model):
    """A number on MQTT: the whole payload, or what a dotted path finds in its JSON."""

    topic: Topic
    path: str = ""
    scale: Scale = 1


def _sources(value: object) -> object:
    return [{"topic": each} if isinstance(each, str) else each for each in _listed(value)]


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


# One source or several, which add up.
Sources = Annotated[list[Source], BeforeValidator(_sources)]


class MqttMeter(Scaling):
    driver: Literal["mqtt"]
    preset: Literal["evcc", "shelly-em", "shelly-3em", "shelly-pro-em", "shelly-pro-3em", "tasmota"] | None = None
    topic: Topic | None = None  # the device's own, which completes the preset's topics
    power_w: Sources = []
    import_wh: Sources = []
    export_wh: Sources = []
    status_topic: Topic | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.topic if self.preset else self.power_w):
            raise InputError("give a preset and the device's topic, or power_w")
        return self


class SunSpecInverter(ModbusLine):
    driver: Literal["sunspec"]
    control: bool = False
    storage_only: bool = False  # no PV is behind it, so all its power is the battery's
    power_scale: Scale = 1
    battery_scale: Scale = 1
    reactive_scale: Scale = 1
    revert_seconds: Annotated[Count, Field(ge=2, le=3600)] = 60


class MqttInverter(Model):
    driver: Literal["mqtt"]
    control: bool = False
    setpoint_topic: Topic | None = None
    pv_w: Sources = []
    battery_w: Sources = []
    charge_percent: Sources = []
    status_topic: Topic | None = None
    stale_seconds: Positive = 120
    revert_seconds: Annotated[Count, Field(ge=2, le=3600)] = 60

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.control and not self.setpoint_topic:
            raise InputError("control is on; give a setpoint_topic too")
        if bool(self.battery_w) != bool(self.charge_percent) or not (self.pv_w or self.battery_w):
            raise InputError("give pv_w, or battery_w and charge_percent, or all three")
        return self


class HomeAssistant(Model):
    discovery_prefix: Topic = "homeassistant"


MeterSettings = P1Meter | SmlMeter | SunSpecMeter | ModbusMeter | MqttMeter
InverterSettings = SunSpecInverter | MqttInverter


class Devices(Model):
    meter: Annotated[MeterSettings, Field(discriminator="driver")] | None = None
    inverter: Annotated[InverterSettings, Field(discriminator="driver")] | None = None
    home_broker: Broker | None = None
    home_assistant: HomeAssistant | None = None

    @model_validator(mode="after")
    def _check_home_broker(self) -> Self:
        on_mqtt = isinstance(self.meter, MqttMeter) or isinstance(self.inverter, MqttInverter)
        if (on_mqtt or self.home_assistant) and not self.home_broker:
            raise InputError("home_broker is missing; MQTT devices and Home Assistant need the home's own broker")
        return self
