"""Forecasts of one home's surplus, made from nothing but its own past readings."""

import math
from array import array
from collections.abc import Sequence
from typing import Protocol

from gridpact.units import DAY_S

STEP_S = 900
STEPS_A_DAY = DAY_S // STEP_S
DAYS_KEPT = 14

# Each day counts this much less than the one after it, and the same weekday gets this much extra.
_DAY_FADE = 0.8
_SAME_WEEKDAY_WEIGHT = 0.8
DAY_WEIGHTS = [_DAY_FADE ** (ago - 1) + (0 if ago % 7 else _SAME_WEEKDAY_WEIGHT) for ago in range(1, DAYS_KEPT + 1)]
# The share of today's departure from the usual day that is left after each step, for the load and for the sun.
_LOAD_MEMORY = 0.85
_WEATHER_MEMORY = 0.93
# Sunshine below this share of the usual day's best says little about the weather.
_FAINT_SUN = 0.05
# Steps. A longer time without readings is a gap.
_LONGEST_HOLD = 4

_RING = (DAYS_KEPT + 1) * STEPS_A_DAY


class Forecaster(Protocol):
    def surplus_w(self, start: float, steps: int, *, sun_sets: bool = False) -> list[float]:
        """Return generation less consumption for each quarter of an hour, from the one that holds `start`.

        With `sun_sets`, the present sun is taken to fade at those times of day that have never been seen.
        """

    def knows_a_day(self) -> bool:
        """Whether every time of day has been seen."""


class Foresight:
    """On a testbed: the true surplus of each quarter of an hour, from the one that holds `time`."""

    def __init__(self) -> None:
        self.time, self.future_w = 0.0, [0.0]

    def surplus_w(self, start: float, steps: int, *, sun_sets: bool = False) -> list[float]:
        first, last = int(start // STEP_S - self.time // STEP_S), len(self.future_w) - 1
        return [self.future_w[min(max(first + step, 0), last)] for step in range(steps)]

    def knows_a_day(self) -> bool:
        return True


class _Curve:
    """One power's mean in each recent quarter of an hour, and from those, what is usual at each time of day."""

    def __init__(self) -> None:
        # A ring of whole days, with NaN where nothing was read.
        self.means = array("d", [math.nan]) * _RING
        self.usual = [math.nan] * STEPS_A_DAY
        self.highest = [0.0] * STEPS_A_DAY
        self.has_any_power = False
        self._may_have_gaps = True  # in `usual`
        self.learnt_until = -1  # the first step that `usual` does not know of

    def add(self, step: int, power_w: float, samples: int) -> None:
        """`samples` counts those of the step, with this one."""
        mean = self.means[step % _RING] if samples > 1 else power_w
        self.means[step % _RING] = mean + (power_w - mean) / samples
        if power_w:
            self.has_any_power = True

    def _learn(self, step: int) -> None:
        """Renew one time of day, from a step that has ended and the same step of the days before."""
        day, column = divmod(step % _RING, STEPS_A_DAY)
        means = self.means[column::STEPS_A_DAY]
        total = weights = highest = 0.0
        for mean, weight in zip(means[day::-1] + means[:day:-1], DAY_WEIGHTS, strict=False):
            if mean >= 0:  # and so not NaN
                total += weight * mean
                weights += weight
                highest = mean if mean > highest else highest
        self._may_have_gaps |= not weights
        self.usual[column], self.highest[column] = total / weights if weights else math.nan, highest

    def outlook(self, step: int) -> tuple[float, list[float]]:
        """Return the latest mean and the usual day. With no past day to go by, things stay as they are."""
        for ended in range(max(self.learnt_until, step - STEPS_A_DAY), step):
            self._learn(ended)
        self.learnt_until = step

        latest = 0 if math.isnan(mean := self.means[step % _RING]) else mean
        self._may_have_gaps = self._may_have_gaps and math.isnan(sum(self.usual))
        if not self._may_have_gaps:
            return latest, self.usual
        return latest, [latest if math.isnan(usual) else usual for usual in self.usual]


class History:
    def __init__(self) -> None:
        self._load, self._sun = self._curves = _Curve(), _Curve()
        self._step = -1
        self._samples = 0

    def observe(self, time: float, consumption_w: float, generation_w: float) -> None:
        step = int(time // STEP_S)
        if step != self._step:
            # Where readings are further apart than a step, each holds until the next.
            while self._samples and self._step + 1 < step <= self._step + _LONGEST_HOLD:
                self._repeat_step()
            self._turn_to(step)
        self._samples += 1
        self._load.add(step, consumption_w, self._samples)
        self._sun.add(step, generation_w, self._samples)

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
        for curve, row in zip(self._curves, means_w, strict=True):
            curve.has_any_power |= any(row)
        self._learn_again()

    def _repeat_step(self) -> None:
        samples = self._samples
        self._turn_to(self._step + 1)
        for curve in self._curves:
            curve.means[self._step % _RING] = curve.means[(self._step - 1) % _RING]
        self._samples = samples

    def _learn_again(self) -> None:
        for curve in self._curves:
            curve.learnt_until = -1

    def _fill(self, day: int, rows: list[list[float]]) -> None:
        first = day * STEPS_A_DAY % _RING
        for curve, row in zip(self._curves, rows, strict=True):
            curve.means[first : first + STEPS_A_DAY] = array("d", row)

    def _turn_to(self, step: int) -> None:
        today, before = step // STEPS_A_DAY, self._step // STEPS_A_DAY
        if today > before:  # a new day takes the place of the oldest
            for day in range(max(before + 1, today - DAYS_KEPT), today + 1):
                self._fill(day, [[math.nan] * STEPS_A_DAY] * 2)
        if step < self._step:
            self._learn_again()
        self._step, self._samples = step, 0

    def surplus_w(self, start: float, steps: int, *, sun_sets: bool = False) -> list[float]:
        now = self._step
        first = int(start // STEP_S) - now
        steps_ahead = [ahead if ahead > 0 else 0 for ahead in range(first, first + steps)]
        consumption_w = self._consumption_w(now, steps_ahead)
        if not self._sun.has_any_power:
            return [0.0 - watts for watts in consumption_w]
        generation_w = self._generation_w(now, steps_ahead, sun_sets=sun_sets)
        return [sun - load for sun, load in zip(generation_w, consumption_w, strict=True)]

    def knows_a_day(self) -> bool:
        return self._load.outlook(self._step)[1] is self._load.usual

    def _consumption_w(self, now: int, steps_ahead: list[int]) -> list[float]:
        """The usual day, plus what is left of the present departure from it."""
        latest_w, usual_w = self._load.outlook(now)
        extra_w = latest_w - usual_w[now % STEPS_A_DAY]
        expected_w = [usual_w[(now + ahead) % STEPS_A_DAY] + extra_w * _LOAD_MEMORY**ahead for ahead in steps_ahead]
        return [watts if watts > 0 else 0.0 for watts in expected_w]

    def _generation_w(self, now: int, steps_ahead: list[int], *, sun_sets: bool) -> list[float]:
        """The usual day, scaled by what is left of the present weather, and no brighter than it has ever been."""
        latest_w, usual_w = self._sun.outlook(now)
        if sun_sets and usual_w is not self._sun.usual:
            fading_w = (latest_w * _WEATHER_MEMORY ** ((column - now) % STEPS_A_DAY) for column in range(STEPS_A_DAY))
            usual_w = [
                guess if math.isnan(seen) else seen for guess, seen in zip(fading_w, self._sun.usual, strict=True)
            ]
        # At dawn the ratio to the usual means little, so it is pulled toward 1.
        faint_w = _FAINT_SUN * max(usual_w) + 1e-9
        extra = (latest_w + faint_w) / (usual_w[now % STEPS_A_DAY] + faint_w) - 1
        brightest_w = max(max(self._sun.highest), latest_w)

        expected_w = (
            usual_w[(now + ahead) % STEPS_A_DAY] * (1 + extra * _WEATHER_MEMORY**ahead) for ahead in steps_ahead
        )
        return [watts if watts < brightest_w else brightest_w for watts in expected_w]
