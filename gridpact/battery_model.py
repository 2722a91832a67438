"""A battery: its settings, and its physics, which homes and the simulation share. Power is on the AC side."""

import math
from typing import Annotated, Literal

from pydantic import Field

from gridpact.schema import Model, Number, Positive, Price, Share, added
from gridpact.wiring import Phase

# In evcc's words: it serves its house; does not discharge; does not charge; charges at full power.
BatteryMode = Literal["normal", "hold", "holdcharge", "charge"]
MODES: tuple[BatteryMode, ...] = "hold", "holdcharge", "charge"


class Battery(Model):
    """Power is positive when discharging."""

    capacity_kwh: Positive
    power_kw: Positive
    efficiency: Annotated[Number, Field(gt=0, le=1)] = 0.95  # each way
    keep_share: Share = 0  # of the capacity, never offered
    buy_to_store: bool = True
    wear_price: Annotated[Price, Field(ge=0)] = added(0)  # for each kWh that it gives
    modes: list[BatteryMode] | None = added(None)  # where it takes only these, and no power
    phase: Phase | None = added(None)  # by default its home's

    @property
    def capacity_wh(self) -> float:
        return 1000 * self.capacity_kwh

    def powers_by_mode_w(self, surplus_w: float) -> dict[BatteryMode, float]:
        """What each of its modes would have it give, beside a house with this much to spare."""
        powers_w: dict[BatteryMode, float] = {
            "normal": -surplus_w,
            "hold": min(-surplus_w, 0),
            "holdcharge": max(-surplus_w, 0),
        }
        if self.buy_to_store:
            powers_w["charge"] = -1000 * self.power_kw
        return {mode: watts for mode, watts in powers_w.items() if mode in ("normal", *(self.modes or ()))}

    def reach_w(self, surplus_w: float) -> tuple[float, float]:
        """The lowest and the highest power that it can be told, and that its owner allows."""
        if self.modes is None:
            return -math.inf if self.buy_to_store else min(-surplus_w, 0), math.inf
        powers_w = self.powers_by_mode_w(surplus_w).values()
        return min(powers_w), max(powers_w)

    def possible_w(self, wanted_w: float, stored_wh: float, hours: float) -> float:
        """Return the nearest power that the battery can hold for that long."""
        discharge_w = max(0, stored_wh) * self.efficiency / hours
        charge_w = max(0, self.capacity_wh - stored_wh) / self.efficiency / hours
        return max(-charge_w, -1000 * self.power_kw, min(wanted_w, discharge_w, 1000 * self.power_kw))

    def stored_after(self, power_w: float, stored_wh: float, hours: float) -> float:
        drawn_wh = power_w * hours * (1 / self.efficiency if power_w > 0 else self.efficiency)
        return min(max(stored_wh - drawn_wh, 0), self.capacity_wh)

    def reserve_wh(self, surplus_w: list[float], step_hours: float) -> float:
        """Return the charge that sees the house through the deepest deficit of a forecast."""
        most_w, efficiency = 1000 * self.power_kw, self.efficiency
        drawn_wh = needed_wh = 0.0
        for watts in surplus_w:  # `min` and `max` would take most of this loop's time
            if watts < 0:
                drawn_wh += step_hours * (-watts if -watts < most_w else most_w) / efficiency
                needed_wh = drawn_wh if drawn_wh > needed_wh else needed_wh
            else:
                drawn_wh -= step_hours * (most_w if watts > most_w else watts) * efficiency
        return min(max(needed_wh, self.keep_share * self.capacity_wh), self.capacity_wh)

    def power_to_reach_w(self, goal_wh: float, stored_wh: float, hours: float) -> float:
        spare_wh = stored_wh - goal_wh
        return spare_wh / hours * (self.efficiency if spare_wh > 0 else 1 / self.efficiency)
