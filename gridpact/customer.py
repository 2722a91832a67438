"""One of the site file's [[customers]]."""

from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from gridpact.devices.settings import Devices
from gridpact.equipment import Home
from gridpact.errors import InputError
from gridpact.inputs.hints import MeterFile
from gridpact.mqtt.address import Host
from gridpact.schema import (
    Id,
    Label,
    Moment,
    Positive,
    Power,
    Share,
    added,
)

Profile = Annotated[MeterFile, BeforeValidator(lambda value: {"file": value} if isinstance(value, str) else value)]


class Customer(Devices, Home):
    id: Id
    name: Label | None = None
    bus: Id
    tariff: Label | None = None
    weight: Positive | None = None
    grid_weight: Positive | None = None
    joins: Moment | None = added(None)
    leaves: Moment | None = added(None)
    node: bool = added(True)  # without one, it is billed from the grid operator's exports
    host: Host | None = added(None)  # where its residents reach its page
    metering_point: Label | None = added(None)  # by which the grid operator's files name it
    key: Share | None = added(None)  # its fixed share of all export, in `gridpact share`

    # What the home does in a simulation. Real nodes read their meters.
    profile: Profile | None = None
    load_kw: Power | None = None
    load_kvar: Power | None = None
    pv_kw: Power | None = None

    @model_validator(mode="after")
    def _check_loads(self) -> Self:
        self.check_loads(self.flexible)
        for key in () if self.node else ("battery", "inverter_kva", "flexible", *Devices.model_fields):
            if getattr(self, key):
                raise InputError(f"{key} needs a node; leave it out while node = false")
        return self

    @property
    def home(self) -> Home:
        return Home(**{name: getattr(self, name) for name in Home.model_fields})

    @property
    def is_der(self) -> bool:
        return self.pv_kw is not None or self.battery is not None or self.inverter_kva > 0 or bool(self.inverter)
