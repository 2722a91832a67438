"""Devices as data: where each value is read, and what is written to put a device in each of its states."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Generic, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gridpact.battery_model import MODES, BatteryMode
from gridpact.errors import InputError
from gridpact.schema import Count, Model, Number, added


def _topic(text: str) -> str:
    if not 0 < len(text) <= 200 or set(text) & {"+", "#"} or not text.isprintable():
        raise ValueError("name one MQTT topic, with no + or #")
    return text


def _entity(text: str) -> str:
    domain, _, name = text.partition(".")
    if not (text.isascii() and domain.isidentifier() and f"_{name}".isidentifier() and name and len(text) <= 255):
        raise ValueError('name one entity, such as "sensor.grid_power"')
    return text


def _not_zero(value: float) -> float:
    if value == 0:
        raise ValueError("it must not be 0")
    return value


def _listed(key: str) -> Callable[[object], object]:
    """One table or several, of which each may be just the value of this key."""
    return lambda value: [
        each if isinstance(each, dict | Model) else {key: each}
        for each in (value if isinstance(value, list) else [value])
    ]


Topic = Annotated[str, AfterValidator(_topic)]
EntityId = Annotated[str, AfterValidator(_entity)]
Scale = Annotated[Number, Field(ge=-1e9, le=1e9), AfterValidator(_not_zero)]
Seconds = Annotated[Count, Field(ge=2, le=3600)]
Address = Annotated[Count, Field(ge=0, lt=2**16)]
Bank = Literal["input", "holding"]
RegisterType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]


class Register(Model):
    address: Address
    type: RegisterType
    scale: Scale = 1
    bank: Bank | None = added(None)  # by default its table's
    factor: Address | None = added(None)  # of a register that holds its power of ten


class RegisterTable(Model):
    """Where a Modbus meter keeps its values. Powers are positive for import."""

    bank: Bank = "holding"
    low_word_first: bool = False
    power_w: Register
    reactive_var: Register | None = None
    import_wh: Register | None = None
    export_wh: Register | None = None


class Source(Model):
    """A number on MQTT: the whole payload, or what a dotted path finds in its JSON."""

    topic: Topic
    path: str = ""
    scale: Scale = 1


class JsonPath(Model):
    path: str
    scale: Scale = 1


class Entity(Model):
    entity: EntityId
    scale: Scale = 1


# One or several, which add up.
Registers = Annotated[list[Register], BeforeValidator(_listed("address"))]
Sources = Annotated[list[Source], BeforeValidator(_listed("topic"))]
JsonPaths = Annotated[list[JsonPath], BeforeValidator(_listed("path"))]
Entities = Annotated[list[Entity], BeforeValidator(_listed("entity"))]


class Write(Model):
    """With no value of its own it takes the wanted power, times its scale."""

    value: Number | str | None = None
    scale: Scale = 1

    @property
    def target(self) -> str:
        raise NotImplementedError


class RegisterWrite(Write):
    value: Number | None = None
    address: Address
    type: RegisterType = "uint16"
    reads_back: bool = True

    @property
    def target(self) -> str:
        return f"register {self.address}"


class EntityWrite(Write):
    value: Annotated[
        Number | str | None, BeforeValidator(lambda it: ("off", "on")[it] if isinstance(it, bool) else it)
    ] = None
    entity: EntityId

    @property
    def target(self) -> str:
        return self.entity

    @property
    def kind(self) -> str:
        """Home Assistant's helpers work like the entities that they stand for."""
        return self.entity.partition(".")[0].removeprefix("input_").replace("boolean", "switch")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.kind not in ("number", "select", "switch"):
            raise InputError(f"{self.entity} cannot be set; name a number, a select or a switch")
        if self.kind == "switch" and self.value not in ("on", "off"):
            raise InputError(f'{self.entity} needs the value "on" or "off"')
        if (self.kind == "number") == isinstance(self.value, str):
            raise InputError(f"{self.entity} needs " + ("a number" if self.kind == "number" else "an option in quotes"))
        return self


class TopicWrite(Write):
    value: Annotated[str, Field(max_length=1000)]
    topic: Topic
    state_topic: Topic | None = None  # where the device repeats it

    @property
    def target(self) -> str:
        return self.topic


W = TypeVar("W", bound=Write)
States = Mapping[str, Sequence[Write]]
RELEASE = "release"


def takes_power(writes: Sequence[Write]) -> bool:
    return any(write.value is None for write in writes)


def _check_states(states: States, *, has_release: bool) -> None:
    if states.keys() - {RELEASE} and not has_release:
        raise InputError("release is missing; say what hands the device back to itself")
    for name in states.keys() & {RELEASE, "hold", "holdcharge", "off"}:
        if takes_power(states[name]):
            raise InputError(f"{name} has no power to write; give each of its entries a value")


class BatteryStates(Model, Generic[W]):
    """Each is a list of writes, made in its order."""

    charge: list[W] = []
    discharge: list[W] = []
    hold: list[W] = []
    holdcharge: list[W] = []
    release: list[W] | None = None
    limit: list[W] = []  # of the PV
    unlimit: list[W] = []
    revert_seconds: Seconds | None = None  # the device's own watchdog
    renew_seconds: Seconds | None = None  # by default a third of that

    @property
    def battery_states(self) -> States:
        states = {name: getattr(self, name) for name in (*MODES, "discharge") if getattr(self, name)}
        return states | {RELEASE: self.release or []}

    @property
    def modes(self) -> list[BatteryMode] | None:
        """None where it takes a power either way."""
        if takes_power(self.charge) and takes_power(self.discharge):
            return None
        return [mode for mode in MODES if mode in self.battery_states]

    @model_validator(mode="after")
    def _check_battery_states(self) -> Self:
        _check_states(self.battery_states, has_release=bool(self.release))
        if self.discharge and self.modes is not None:
            raise InputError("discharge needs a write with no value, which takes the power, and so does charge")
        if (self.limit or self.unlimit) and not (takes_power(self.limit) and self.unlimit):
            raise InputError("limit needs a write with no value, which takes the power, and unlimit to lift it")
        _check_states({RELEASE: self.unlimit}, has_release=True)
        return self


def check_inverter_values(pv_w: object, battery_w: object, charge_percent: object) -> None:
    if bool(battery_w) != bool(charge_percent) or not (pv_w or battery_w):
        raise InputError("give pv_w, or battery_w and charge_percent, or all three")


class InverterTable(BatteryStates[RegisterWrite]):
    """Powers are read as positive out of the device, and written as their size."""

    bank: Bank = "holding"
    low_word_first: bool = False
    pv_w: Registers = []
    battery_w: Registers = []
    charge_percent: Registers = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_inverter_values(self.pv_w, self.battery_w, self.charge_percent)
        return self


class LoadStates(Model, Generic[W]):
    on: list[W] = []  # a car charges; heat runs ahead of its thermostat
    off: list[W] = []
    release: list[W] | None = None

    @property
    def states(self) -> States:
        return {name: writes for name in ("on", "off", RELEASE) if (writes := getattr(self, name))}

    @model_validator(mode="after")
    def _check_load_states(self) -> Self:
        _check_states(self.states, has_release=bool(self.release))
        return self
