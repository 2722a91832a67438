"""Forecasts of one home's surplus, made from nothing but its own past readings."""

from typing import Protocol

import numpy as np

from gridpact.units import DAY_S, Floats

STEP_S = 900
STEPS_A_DAY = DAY_S // STEP_S
DAYS_KEPT = 14

# Recent days count more, and so does the same weekday.
_DAY_WEIGHTS = 0.8 ** np.arange(DAYS_KEPT) + 0.8 * (np.arange(1, DAYS_KEPT + 1) % 7 == 0)
# How much of today's departure from the usual day is left after each step.
_LOAD_MEMORY, _WEATHER_MEMORY = 0.85, 0.93


class Forecaster(Protocol):
    def surplus_w(self, start: float, steps: int) -> Floats:
        """Return generation less consumption for each quarter of an hour, from the one that holds `start`."""


class History:
    """Mean consumption and generation in each recent quarter of an hour, NaN where nothing was read."""

    def __init__(self) -> None:
        # A ring of whole days, so a column is always the same time of day.
        self._means = np.full((2, DAYS_KEPT + 1, STEPS_A_DAY), np.nan)
        self._step = -1
        self._samples = 0

    def observe(self, time: float, consumption_w: float, generation_w: float) -> None:
        step = int(time // STEP_S)
        if step != self._step:
            self._turn_to(step)
        day, column = divmod(step, STEPS_A_DAY)
        means = self._means[:, day % (DAYS_KEPT + 1), column]

        self._samples += 1
        sample = np.array([consumption_w, generation_w])
        means[:] = sample if self._samples == 1 else means + (sample - means) / self._samples

    def day(self, day: int) -> Floats:
        """The means of one day since 1970, as a view that can also be filled from a store."""
        if day > self._step // STEPS_A_DAY:
            self._turn_to(day * STEPS_A_DAY)
        return self._means[:, day % (DAYS_KEPT + 1)]

    def _turn_to(self, step: int) -> None:
        today, before = step // STEPS_A_DAY, self._step // STEPS_A_DAY
        for day in range(max(before + 1, today - DAYS_KEPT), today + 1):
            self._means[:, day % (DAYS_KEPT + 1)] = np.nan
        self._step, self._samples = step, 0

    def surplus_w(self, start: float, steps: int) -> Floats:
        # Row 0 is the last 24 hours and row 1 the day before. The last column is now, the first is next.
        ring = self._means.reshape(2, -1)
        ago = np.arange(DAYS_KEPT)[:, None] * STEPS_A_DAY + np.arange(STEPS_A_DAY)[::-1]
        past = ring[:, (self._step - ago) % ring.shape[1]]
        latest = np.nan_to_num(past[:, 0, -1])
        # What is usual for now must not include now.
        past[:, :, -1] = np.roll(past[:, :, -1], -1, axis=1)
        past[:, -1, -1] = np.nan

        weights = np.isfinite(past) * _DAY_WEIGHTS[:, None]
        total = weights.sum(axis=1)
        usual = (np.nan_to_num(past) * weights).sum(axis=1) / np.maximum(total, 1e-9)
        # With no past day to go by, things stay as they are.
        load, sun = np.where(total > 0, usual, latest[:, None])

        ahead = np.maximum(int(start // STEP_S) - self._step + np.arange(steps), 0)
        column = (ahead - 1) % STEPS_A_DAY
        consumption = load[column] + (latest[0] - load[-1]) * _LOAD_MEMORY**ahead

        # Clouds scale the sun's usual curve. At dawn that ratio means little, so it is pulled toward 1.
        faint = 0.05 * sun.max() + 1e-9
        weather = (latest[1] + faint) / (sun[-1] + faint)
        generation = sun[column] * (1 + (weather - 1) * _WEATHER_MEMORY**ahead)

        brightest = max(float(np.nan_to_num(past[1]).max()), float(latest[1]))
        surplus: Floats = np.minimum(generation, brightest) - np.maximum(consumption, 0)
        return surplus
