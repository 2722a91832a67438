"""The level of a real car or heat pump, which few of them tell, worked out from its power. Times are monotonic."""

import math
from collections.abc import Mapping

from gridpact.devices.control import SLACK_W, Order
from gridpact.devices.readings import LoadReading
from gridpact.load_model import Heat, level_after
from gridpact.units import DAY_S, HOUR_S

# A longer time between two readings is an outage, in which nothing is known.
_LONGEST_STEP_S = 120
# A car that says that it lacks more than this is not full, whatever it takes.
NEARLY_FULL_WH = 2000
# Heat's mean use is that of about the last day.
_MEAN_S = DAY_S


class CarLevel:
    def __init__(self, patience_s: float) -> None:
        self._patience_s = patience_s
        self._arrived: float | None = None
        self._time = self._power_w = self._level_wh = self._drew_at = 0.0
        self._has_seen_it_empty = self._was_found = False
        self.is_full = False  # it takes nothing of what it is offered

    def observe(self, now: float, values: Mapping[str, float | None], *, is_offered: bool) -> LoadReading:
        seconds, self._time = min(now - self._time, _LONGEST_STEP_S), now
        self._level_wh += self._power_w * seconds / HOUR_S
        self._power_w = power_w = max(values["power_w"] or 0, 0)
        if not values["connected"]:
            self._arrived, self.is_full, self._has_seen_it_empty = None, False, True
            return LoadReading(power_w, 0)

        if self._arrived is None:
            self._arrived, self._drew_at, self._level_wh = now - (values.get("connected_s") or 0), now, 0
            self._was_found = not (self._has_seen_it_empty or values.get("connected_s"))
        if (charged_wh := values.get("charged_wh")) is not None:
            self._level_wh = charged_wh
        if power_w > SLACK_W or not is_offered or (values.get("room_wh") or 0) > NEARLY_FULL_WH:
            self._drew_at = now
        self.is_full = now - self._drew_at > self._patience_s
        room_wh = 0 if self.is_full else values.get("room_wh")
        return LoadReading(
            power_w,
            self._level_wh,
            room_wh=room_wh,
            connected_s=now - self._arrived,
            was_found=self._was_found,
            is_summed=charged_wh is None,
        )


class HeatLevel:
    """It is taken to need its mean use throughout, except that its thermostat has the last word."""

    def __init__(self, heat: Heat, mean_w: float, patience_s: float) -> None:
        self._heat, self.mean_w, self._patience_s = heat, mean_w, patience_s
        self._time: float | None = None
        self._level_wh = self._ran_at = 0.0

    def observe(self, now: float, power_w: float | None, order: Order | None) -> LoadReading:
        """With no order it is on its thermostat. With no meter, it is taken to draw what was asked."""
        state = order.state if order else None
        seconds = 0 if self._time is None else min(now - self._time, _LONGEST_STEP_S)
        if power_w is None:
            power_w = order.power_w if order else self._on_its_thermostat_w()
        else:
            power_w = max(power_w, 0)
            self.mean_w = power_w + (self.mean_w - power_w) * math.exp(-seconds / _MEAN_S)
        if power_w > self._heat.power_w / 10 or state == "off" or self._time is None:
            self._ran_at = now
        self._time, before_wh = now, self._level_wh

        level_wh = level_after(before_wh, power_w - self.mean_w, seconds / HOUR_S, self._heat.loss_per_hour)
        if not state:
            level_wh = sorted([before_wh, level_wh, 0])[1]
        # One that rests though it may run is not behind.
        self._level_wh = max(level_wh, 0) if now - self._ran_at > self._patience_s else level_wh
        return LoadReading(power_w, self._level_wh, self.mean_w if state or self._level_wh else power_w)

    def _on_its_thermostat_w(self) -> float:
        return self._heat.power_w if self._level_wh < 0 else 0 if self._level_wh > 0 else self.mean_w
