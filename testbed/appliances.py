"""Simulated cars and heat. Each obeys any command, so only its node keeps it from going short."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from gridpact.devices.readings import LoadReading
from gridpact.load_model import Car, Heat, level_after, next_need, next_time, usual_after
from gridpact.units import HOUR_S


@dataclass(frozen=True, slots=True)
class Stay:
    arrives: float
    leaves: float
    lacks_wh: float  # when it arrives
    needs_wh: float  # when it leaves


class SimulatedCar:
    def __init__(self, car: Car, stays: Sequence[Stay]) -> None:
        self._car, self._stays = car, iter(stays)
        self._stay, self._time = next(self._stays, None), 0.0
        self.ahead_wh = self.drawn_wh = 0.0  # in its present stay, and in all
        self.left_with_wh = 0.0  # in all its past stays, with what it missed, since that is not saved
        self.missed: list[tuple[float, float]] = []  # when, and how many Wh

    def read(self, time: float, command_w: float | None, hours: float) -> LoadReading:
        self._time = time
        self._leave_by(time)
        if not (stay := self._stay) or time < stay.arrives:
            return LoadReading(0, 0)

        offered_w = self._car.power_w if command_w is None else min(command_w, self._car.power_w)
        room_wh, present_hours = stay.lacks_wh - self.ahead_wh, min(hours, (stay.leaves - time) / HOUR_S)
        # Below its least current it does not charge. It stops by itself when it is full.
        energy_wh = min(offered_w * present_hours, room_wh) if offered_w >= self._car.least_w - 0.1 else 0
        return LoadReading(energy_wh / hours, self.ahead_wh, room_wh=room_wh, connected_s=time - stay.arrives)

    def advance(self, reading: LoadReading, hours: float) -> None:
        self.ahead_wh += reading.power_w * hours
        self.drawn_wh += reading.power_w * hours
        self._leave_by(self._time + round(hours * HOUR_S, 3))

    def _leave_by(self, time: float) -> None:
        while (stay := self._stay) and time >= stay.leaves:
            if stay.needs_wh > self.ahead_wh + 1e-6:
                self.missed.append((stay.leaves, stay.needs_wh - self.ahead_wh))
            self.left_with_wh += max(self.ahead_wh, stay.needs_wh)
            self._stay, self.ahead_wh = next(self._stays, None), 0


class SimulatedHeat:
    left_with_wh = 0.0

    def __init__(self, heat: Heat, use_w: Callable[[float], float]) -> None:
        self._heat, self._use_w = heat, use_w
        self._time = self.usual_w = self.ahead_wh = self.drawn_wh = 0.0
        self.missed: list[tuple[float, float]] = []

    def read(self, time: float, command_w: float | None, hours: float) -> LoadReading:
        self._time, heat, use_w = time, self._heat, self._use_w(time)
        if command_w is None:
            power_w = -level_after(self.ahead_wh, -use_w, hours, heat.loss_per_hour) / hours
        else:
            power_w = command_w if command_w >= heat.least_w - 0.1 else 0
        return LoadReading(min(max(power_w, 0), heat.power_w), self.ahead_wh, use_w)

    def advance(self, reading: LoadReading, hours: float) -> None:
        """What would take it below its corridor is missed, and what would take it above is wasted."""
        heat, before_wh = self._heat, self.ahead_wh
        self.drawn_wh += reading.power_w * hours
        self.usual_w = usual_after(self.usual_w, reading.use_w, hours * HOUR_S)
        level_wh = level_after(before_wh, reading.power_w - reading.use_w, hours, heat.loss_per_hour)
        band_wh = heat.shift_hours * self.usual_w
        if level_wh < -band_wh - 1e-6:
            self.missed.append((self._time, -band_wh - level_wh))
        self.ahead_wh = min(max(level_wh, -band_wh), max(band_wh, before_wh))


Appliance = SimulatedCar | SimulatedHeat


def stays_by_use(car: Car, zone: str, start: float, tick_s: float, use_w: Sequence[float]) -> Iterator[Stay]:
    """It arrives when it would begin to charge, lacks all that it would draw until it is next due, and leaves then."""
    tick = 0
    while tick < len(use_w):
        if use_w[tick] <= 0:
            tick += 1
            continue
        leaves, need = next_need(car.needs, arrives := start + tick * tick_s, zone)
        first, tick = tick, math.ceil((leaves - start) / tick_s)
        lacks_wh = sum(use_w[first:tick]) * tick_s / HOUR_S
        yield Stay(arrives, leaves, lacks_wh, lacks_wh if need.kwh is None else min(lacks_wh, 1000 * need.kwh))


def stays_by_habit(car: Car, zone: str, start: float, end: float) -> Iterator[Stay]:
    """It arrives at its usual time, and lacks just what it is to get."""
    while car.arrives and (arrives := next_time(car.arrives, start - 1, zone)) < end:
        start, need = next_need(car.needs, arrives, zone)
        yield Stay(arrives, start, 1000 * (need.kwh or 0), 1000 * (need.kwh or 0))
