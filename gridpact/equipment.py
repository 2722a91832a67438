"""A home's equipment: its connection, its inverter and its battery, with what its owner allows."""

import math
from typing import Annotated

from pydantic import Field

from gridpact.battery_model import Battery
from gridpact.schema import Model, NotNegative, Positive, Price
from gridpact.units import MICRO, NOISE


class Home(Model):
    """A customer's equipment and wishes."""

    connection_kw: Annotated[Positive, Field(le=100_000)] = 50
    price_cap: Price | None = None
    battery: Battery | None = None
    inverter_kva: NotNegative = 0
    controllable: bool = True

    @property
    def price_cap_micro(self) -> int | None:
        return None if self.price_cap is None else math.floor(self.price_cap * MICRO + NOISE)

    @property
    def is_controlled(self) -> bool:
        return self.controllable and (self.battery is not None or self.inverter_kva > 0)
