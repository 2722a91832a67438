"""A battery in its home's plan: its power, its reserve, its wear, and the hedge against a wrong forecast."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridpact.arrays import Floats
from gridpact.battery_model import Battery
from gridpact.planning.parts import SMOOTHING, Part, Scale

# An interior-point method needs some room around a solution that it has found.
_ROOM_AROUND = 1e-3
# What a house would not use in this many horizons, which is about a week, is of no use to it.
_KEPT_HORIZONS = 7
# A home with nothing to risk keeps room for this many times the sun that it expects for the rest of the day.
_BRIGHTER = 2
# Charging and discharging by more than this share of the battery's power is not the solver's rounding.
_WASTEFUL = 1e-3

_CHARGE, _DISCHARGE, _STORED = range(3)


class PlannedBattery:
    def __init__(self, battery: Battery, stored_wh: float, scale: Scale) -> None:
        self._battery, self._scale = battery, scale
        self._stored_wh = min(max(stored_wh, 0), battery.capacity_wh)
        self.wear = battery.wear_price / scale.unit_price
        self.part = self._unhedged = self._limits_and_costs()
        self._levels = np.zeros(len(scale.hours))  # in the last solution

    @property
    def hedged_wh(self) -> tuple[int, int] | None:
        """The least and the most that it may hold at the end of the first step."""
        if self.part is self._unhedged:
            return None
        unit_w = self._scale.unit_w
        return round(self.part.lower[_STORED, 0] * unit_w), round(self.part.upper[_STORED, 0] * unit_w)

    def hedge(self, less_wh: float, more_wh: float) -> None:
        """Bound what later solutions can lose against the last one, if the sun is not as forecast.

        They may sell this much of what the house would need on a dark day, and buy this much into the room that its
        sun would need on a bright one.
        """
        unit_w, surplus = self._scale.unit_w, self._scale.hours * self._scale.surplus
        part = self.part = replace(self.part, lower=self.part.lower.copy(), upper=self.part.upper.copy())

        kept = np.minimum(self._levels, self._self_consumed_levels()) - less_wh / unit_w
        kept = kept.clip(0, -_KEPT_HORIZONS * surplus.clip(max=0).sum())
        part.lower[_STORED] = np.maximum(part.lower[_STORED], kept - _ROOM_AROUND)

        sun_to_come = np.zeros(len(surplus))
        for step in reversed(range(len(surplus) - 1)):
            sun_to_come[step] = sun_to_come[step + 1] + surplus[step + 1] if surplus[step + 1] > 0 else 0
        fullest = part.upper[_STORED] - _BRIGHTER * self._battery.efficiency * sun_to_come
        part.upper[_STORED] = np.clip(self._levels + more_wh / unit_w + _ROOM_AROUND, fullest, part.upper[_STORED])

    def drop_hedge(self) -> None:
        self.part = self._unhedged

    def take_solution(self, rows_w: Floats, drawn_w: Floats) -> list[float]:
        """Return the power that it can give in each step, while the home's loads draw this much."""
        battery, scale = self._battery, self._scale
        self._levels = rows_w[_STORED] / scale.unit_w
        schedule_w: list[float] = (rows_w[_DISCHARGE] - rows_w[_CHARGE]).tolist()
        if battery.modes is not None:
            lowest_w, highest_w = np.array([*map(battery.reach_w, scale.surplus * scale.unit_w - drawn_w)]).T
            return self._carried_out(np.clip(schedule_w, lowest_w, highest_w).tolist())[0]

        # Where import is paid for, the solver wastes energy by charging and discharging at once, which no battery can.
        is_wasteful = np.minimum(rows_w[_CHARGE], rows_w[_DISCHARGE]).max() > _WASTEFUL * 1000 * battery.power_kw
        return self._carried_out(schedule_w)[0] if is_wasteful else schedule_w

    def _limits_and_costs(self) -> Part:
        battery, hours, unit_w, surplus = self._battery, self._scale.hours, self._scale.unit_w, self._scale.surplus
        capacity, power = battery.capacity_wh / unit_w, 1000 * battery.power_kw / unit_w
        part = Part.blank(3, np.zeros(len(hours)))
        part.known[0] = self._stored_wh / unit_w

        part.upper[_CHARGE] = power if battery.buy_to_store else surplus.clip(0, power)
        part.upper[_DISCHARGE], part.upper[_STORED] = power, capacity
        if battery.modes is not None:
            # It gives only what its house takes. Where it cannot wait to charge, the solution is corrected afterwards.
            lowest_w, highest_w = np.array([*map(battery.reach_w, surplus * unit_w)]).T
            part.upper[_CHARGE] = (-lowest_w / unit_w).clip(0, power)
            part.upper[_DISCHARGE] = (highest_w / unit_w).clip(0, power)
        if battery.keep_share:
            # What the owner keeps back is for the house alone, so it falls only as it would under self-consumption.
            part.lower[_STORED] = np.minimum(battery.keep_share * capacity, self._self_consumed_levels())

        part.curvature[[_CHARGE, _DISCHARGE]] = SMOOTHING / power * hours
        part.pull[_DISCHARGE] = -self.wear * hours
        part.pull[_STORED, -1] = battery.efficiency * self._scale.end_worth(self.wear)
        return part

    def _self_consumed_levels(self) -> Floats:
        _, stored_wh = self._carried_out((-self._scale.unit_w * self._scale.surplus).tolist())
        return np.asarray(np.array(stored_wh) / self._scale.unit_w)

    def _carried_out(self, schedule_w: Sequence[float]) -> tuple[list[float], list[float]]:
        """What it can do of a schedule, and what it holds after each step."""
        powers_w, stored_wh = [], [self._stored_wh]
        for wanted_w, hours in zip(schedule_w, self._scale.hours.tolist(), strict=True):
            powers_w.append(self._battery.possible_w(wanted_w, stored_wh[-1], hours))
            stored_wh.append(self._battery.stored_after(powers_w[-1], stored_wh[-1], hours))
        return powers_w, stored_wh[1:]
