"""A home's equipment: its connection, its inverter, its battery and its flexible loads, with what its owner allows."""

import math
from typing import Annotated

from pydantic import AfterValidator, Field

from gridpact.battery_model import Battery
from gridpact.errors import InputError
from gridpact.load_model import FlexibleLoad
from gridpact.schema import Model, NotNegative, Positive, Price, added, repeated
from gridpact.units import MICRO, NOISE
from gridpact.wiring import Phase, Wiring, shares_of


def _named_apart(loads: list[FlexibleLoad]) -> list[FlexibleLoad]:
    if name := next(repeated(load.id for load in loads), None):
        raise InputError(f'two loads are called "{name}"; give each an id of its own')
    return loads


class Home(Model):
    """A customer's equipment and wishes."""

    connection_kw: Annotated[Positive, Field(le=100_000)] = 50
    price_cap: Price | None = None
    battery: Battery | None = None
    inverter_kva: NotNegative = 0
    controllable: bool = True
    flexible: Annotated[list[FlexibleLoad], Field(max_length=8), AfterValidator(_named_apart)] = added([])
    phase: Phase | None = added(None)
    pv_phase: Phase | None = added(None)  # by default the home's

    @property
    def has_phases(self) -> bool:
        devices = [*self.flexible, self.battery] if self.battery else self.flexible
        return bool(self.phase or self.pv_phase or any(each.phase for each in devices))

    @property
    def wiring(self) -> Wiring:
        house, pv = shares_of(self.phase), shares_of(self.pv_phase or self.phase)
        battery = shares_of(self.battery.phase or self.phase) if self.battery else pv
        loads = {each.id: shares_of(each.phase or self.phase) for each in self.flexible}
        return Wiring(house, pv, battery, inverter=pv if self.pv_phase else battery, loads=loads)

    @property
    def price_cap_micro(self) -> int | None:
        return None if self.price_cap is None else math.floor(self.price_cap * MICRO + NOISE)

    @property
    def is_controlled(self) -> bool:
        return self.controllable and (self.battery is not None or self.inverter_kva > 0)
