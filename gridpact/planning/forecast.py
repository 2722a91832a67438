"""Forecasts of one home's surplus, made from nothing but its own past readings."""

import math
from array import array
from collections.abc import Sequence
from typing import Protocol

from gridpact.units import DAY_S

STEP_S = 900
STEPS_A_DAY = DAY_S // STEP_S
DAYS_KEPT = 14

# Recent days count more, and so does the same weekday.
_DAY_WEIGHTS = [0.8**day + 0.8 * (day % 7 == 6) for day in range(DAYS_KEPT)]
# How much of today's departure from the usual day is left after each step.
_LOAD_MEMORY, _WEATHER_MEMORY = 0.85, 0.93
_RING = (DAYS_KEPT + 1) * STEPS_A_DAY


class Forecaster(Protocol):
    def surplus_w(self, start: float, steps: int) -> list[float]:
        """Return generation less consumption for each quarter of an hour, from the one that holds `start`."""


class Foresight:
    """On a testbed: the true surplus of each quarter of an hour, from the one that holds `time`."""

    def __init__(self) -> None:
        self.time, self.future_w = 0.0, [0.0]

    def surplus_w(self, start: float, steps: int) -> list[float]:
        first, last = int(start // STEP_S - self.time // STEP_S), len(self.future_w) - 1
        return [self.future_w[min(max(first + step, 0), last)] for step in range(steps)]


class _Curve:
    """One power's mean in each recent quarter of an hour, and from those, what is usual at each time of day."""

    def __init__(self) -> None:
        # A ring of whole days, with NaN where nothing was read.
        self.means = array("d", [math.nan]) * _RING
        self.usual: list[float | None] = [None] * STEPS_A_DAY
        self.highest = [0.0] * STEPS_A_DAY

    def learn(self, step: int) -> None:
        """Renew one time of day, from a step that has ended and the same step of the days before."""
        day, column = divmod(step % _RING, STEPS_A_DAY)
        means = self.means[column::STEPS_A_DAY]
        total = weights = highest = 0.0
        for mean, weight in zip(means[day::-1] + means[:day:-1], _DAY_WEIGHTS, strict=False):
            if mean >= 0:  # and so not NaN
                total += weight * mean
                weights += weight
                highest = mean if mean > highest else highest
        self.usual[column], self.highest[column] = total / weights if weights else None, highest

    def outlook(self, step: int) -> tuple[float, list[float]]:
        """Return the latest mean and the usual day. With no past day to go by, things stay as they are."""
        latest = 0 if math.isnan(mean := self.means[step % _RING]) else mean
        return latest, [latest if usual is None else usual for usual in self.usual]


class History:
    def __init__(self) -> None:
        self._load, self._sun = self._curves = _Curve(), _Curve()
        self._step = self._learnt_until = -1
        self._samples = 0

    def observe(self, time: float, consumption_w: float, generation_w: float) -> None:
        step = int(time // STEP_S)
        if step != self._step:
            self._turn_to(step)
        self._samples += 1
        for curve, power_w in (self._load, consumption_w), (self._sun, generation_w):
            mean = curve.means[step % _RING] if self._samples > 1 else power_w
            curve.means[step % _RING] = mean + (power_w - mean) / self._samples

    def day(self, day: int) -> list[list[int | None]]:
        """The means of one day since 1970: a row of consumption and one of generation."""
        first = day * STEPS_A_DAY % _RING
        rows = (curve.means[first : first + STEPS_A_DAY] for curve in self._curves)
        is_to_come = day > self._step // STEPS_A_DAY
        return [[None if is_to_come or math.isnan(mean) else round(mean) for mean in row] for row in rows]

    def restore(self, day: int, means_w: Sequence[Sequence[int | None]]) -> None:
        if day > self._step // STEPS_A_DAY:
            self._turn_to(day * STEPS_A_DAY)
        self._fill(day, [[math.nan if mean is None else mean for mean in row] for row in means_w])
        self._learnt_until = -1

    def _fill(self, day: int, rows: list[list[float]]) -> None:
        first = day * STEPS_A_DAY % _RING
        for curve, row in zip(self._curves, rows, strict=True):
            curve.means[first : first + STEPS_A_DAY] = array("d", row)

    def _turn_to(self, step: int) -> None:
        today, before = step // STEPS_A_DAY, self._step // STEPS_A_DAY
        for day in range(max(before + 1, today - DAYS_KEPT), today + 1):
            self._fill(day, [[math.nan] * STEPS_A_DAY] * 2)
        if step < self._step:
            self._learnt_until = -1
        self._step, self._samples = step, 0

    def surplus_w(self, start: float, steps: int) -> list[float]:
        now = self._step
        for step in range(max(self._learnt_until, now - STEPS_A_DAY), now):
            for curve in self._curves:
                curve.learn(step)
        self._learnt_until = now

        (load_now, load), (sun_now, sun) = self._load.outlook(now), self._sun.outlook(now)
        extra_load_w = load_now - load[now % STEPS_A_DAY]
        # Clouds scale the sun's usual curve. At dawn that ratio means little, so it is pulled toward 1.
        faint = 0.05 * max(sun) + 1e-9
        extra_sun = (sun_now + faint) / (sun[now % STEPS_A_DAY] + faint) - 1
        brightest = max(*self._sun.highest, sun_now)

        first, surplus = int(start // STEP_S) - now, []
        for ahead in range(first, first + steps):
            ahead = ahead if ahead > 0 else 0
            column = (now + ahead) % STEPS_A_DAY
            consumption = load[column] + extra_load_w * _LOAD_MEMORY**ahead
            generation = sun[column] and min(sun[column] * (1 + extra_sun * _WEATHER_MEMORY**ahead), brightest)
            surplus.append(generation - consumption if consumption > 0 else generation)
        return surplus
