"""Runs a home's flexible loads from tick to tick. Each of these goes before the ones after it:

    1. The owner's need: the load stays in its corridor.
    2. The device: it is off or above its least power, and it runs and rests for its least time. A car takes no harm
       from a shorter run, so it is stopped sooner for a limit that nothing else can hold.
    3. The PCC's request, which keeps the street on its plan and within its limits.
    4. The plan, from a moment of the home's own in each slot, so that a cheap hour does not start with a jolt.

What the first two or the late start take from the plan, or add to it, is made up in the rest of the slot.
"""

import math
from collections.abc import Mapping, Sequence

from gridpact.devices.readings import LoadReading
from gridpact.grid.span import Switching
from gridpact.load_model import Car, Heat
from gridpact.member.loads.car_needs import CarNeeds
from gridpact.member.loads.heat_needs import HeatNeeds
from gridpact.planning.corridor import Corridor
from gridpact.units import HOUR_S

# The latest that a home starts on a slot's plan: ten minutes of an hour.
_LATEST_START = 1 / 6
# A planned power below this share of a load's is what the rounds leave of none at all.
_RUNNING = 0.02
# A need for less than this is the arithmetic's rounding.
_TRIFLE_W = 1e-6
# A request that lies this little below a load's least power is the rounding of a message, and no request to stop.
_ROUNDING_W = 10


class SteeredLoad:
    def __init__(self, settings: Car | Heat, zone: str, tick_s: float) -> None:
        self.settings, self._tick_s = settings, tick_s
        self.needs = CarNeeds(settings, zone) if isinstance(settings, Car) else HeatNeeds(settings, tick_s)
        self.reading: LoadReading | None = None
        self.power_w = 0.0  # as it was last read or, since then, told
        self.natural_w = 0.0  # for this tick, with no word from the PCC
        self.is_steered = False
        self.waits = False  # to start, since the PCC may yet object

        self._run_s = 60 * settings.least_run_minutes
        self._now, self._slot, self._switched_at, self._is_on = 0.0, 0, -math.inf, False
        self._needed_w = self._room_w = self._wanted_w = self._owed_wh = 0.0
        self._moved_w = 0.0  # from its natural power in the last tick, as by the PCC
        self._has_room_to_start = self._may_rise = self._finishes = False
        self._before_command = self._is_on, self._switched_at
        self._cut_off_until, self._announced_at = -math.inf, math.inf

    def observe(self, now: float, reading: LoadReading | None) -> None:
        if self.is_steered and now > self._now:
            counted_w = 0 if self.waits else self.natural_w
            self._owed_wh += (self._wanted_w - counted_w) * min(now - self._now, self._tick_s) / HOUR_S
        if now < self._now:
            self._switched_at -= self._now - now
        self._now, self.reading = now, reading
        self.power_w = reading.power_w if reading else 0
        self._moved_w = self.power_w - self.natural_w
        if reading:
            self.needs.observe(now, reading)
            if not self.is_steered:
                self._switch(reading.power_w > 0)

    @property
    def obeys(self) -> bool:
        return self.reading is not None and self.reading.obeys

    @property
    def flexible_w(self) -> float:
        return self.needs.flexible_w if self.obeys else 0

    def corridor(self, edges: Sequence[float]) -> Corridor:
        return self.needs.corridor(edges, self._mean_w(edges[0] - self._now))

    def _mean_w(self, seconds: float) -> float:
        """Until the slot ends. One that runs for a part of the time keeps neither to its present power nor to none."""
        if not (self.is_steered and seconds > 0):
            return self.power_w
        mean_w = self._wanted_w + self._owed_wh * HOUR_S / seconds + self._moved_w
        return min(max(mean_w, self._needed_w), self.settings.power_w)

    def prepare(self, slot: int, slot_s: int, planned_w: float | None, *, may_rise: bool) -> float:
        """Begin a tick, and return the power that the plan asks for. With no plan the device runs by itself."""
        corridor = self.corridor([self._now, self.needs.end_of_tick(self._now + self._tick_s)])
        self.is_steered = planned_w is not None and self.obeys and not self.needs.runs_by_itself
        if slot != self._slot or not self.is_steered:
            self._slot, self._owed_wh = slot, 0
        if planned_w is None or not self.is_steered:
            self.natural_w = self.power_w if isinstance(self.needs, CarNeeds) else corridor.unsteered_w()[0]
            return self.natural_w

        self._needed_w = corridor.power_to_w(corridor.lowest_wh[0], corridor.level_wh, 0)
        self._room_w = corridor.power_to_w(corridor.highest_wh[0], corridor.level_wh, 0)
        run_wh = (self.settings.least_w - corridor.use_w[0]) * max(self._run_s, self._tick_s) / HOUR_S
        self._has_room_to_start = corridor.level_wh + run_wh <= corridor.highest_wh[0]
        self._may_rise = may_rise
        if isinstance(self.needs, CarNeeds):
            # A car that this slot is to finish runs through, or a rounded remainder would slip into a dearer one.
            planned_wh = planned_w * (slot + slot_s - self._now) / HOUR_S + self._owed_wh
            remainder_wh = corridor.highest_wh[0] - corridor.level_wh - planned_wh
            pace_w = self.needs.pace_w(if_due_by=slot + slot_s)
            self._finishes = pace_w > 0 or remainder_wh < min(run_wh / 2, planned_wh)
            return max(planned_w, pace_w)
        if planned_w >= _RUNNING * self.settings.power_w:
            # The plan is for a level, so heat that is used beyond the forecast is replaced.
            return max(planned_w + corridor.use_w[0] - self.needs.expected_w(self._now), 0)
        return planned_w

    def want(self, power_w: float, most_w: float) -> None:
        """Round to what the device can do, with what is owed from before. Only a need takes it beyond `most_w`."""
        if self.is_steered:
            lowest_w, highest_w = self.range_w
            self._wanted_w, least_w = min(max(power_w, 0), self._room_w), self.settings.least_w
            due_w = self._wanted_w + self._owed_wh * HOUR_S / max(self._run_s, self._tick_s)
            due_w = max(due_w, least_w) if self._finishes else due_w
            due_w = due_w if self._may_rise else min(due_w, self.power_w)
            rounded_w = due_w if due_w >= least_w else least_w if due_w >= least_w / 2 else 0
            rounded_w = min(rounded_w, most_w) if most_w >= least_w else 0
            self.natural_w = min(max(rounded_w, lowest_w), highest_w)

    @property
    def range_w(self) -> tuple[float, float]:
        """The least and the most that it may be told in this tick."""
        if not self.is_steered:
            return self.natural_w, self.natural_w
        least_w, is_held = self.settings.least_w, self._now < self._switched_at + self._run_s
        # A car stops by itself when it is full, and a little more than was asked for does it no harm.
        is_car = isinstance(self.needs, CarNeeds)
        if is_car and self._room_w <= _TRIFLE_W:
            return 0, 0

        if self._needed_w > _TRIFLE_W or (self._is_on and is_held):
            lowest_w = max(self._needed_w, least_w)
            return lowest_w, max(lowest_w, self._room_w)
        if self._is_on:
            may_run = is_car or self._room_w >= least_w
        else:
            may_run = not is_held and (is_car or self._has_room_to_start)
        return 0, max(self._room_w, least_w) if may_run else 0

    def hold_back(self, wait_s: float) -> None:
        """Put off a start that is no need, until this long after the home first reported it."""
        would_start = self.natural_w > 0 and not self._is_on and not self.range_w[0]
        self._announced_at = min(self._announced_at, self._now) if would_start else math.inf
        self.waits = would_start and self._now - self._announced_at < wait_s

    @property
    def switching(self) -> Switching:
        """It draws more where its home's power is lower."""
        (lowest_w, highest_w), natural_w, least_w = self.range_w, self.natural_w, self.settings.least_w
        if natural_w == 0 and least_w:
            return Switching((0, 0), (least_w if highest_w else 0, 0))
        less_w = max(natural_w - max(lowest_w, least_w), 0)
        more_w, is_planned = highest_w - natural_w, self._wanted_w >= _RUNNING * self.settings.power_w
        return Switching((more_w, less_w), (0, 0 if lowest_w else least_w), running_w=more_w if is_planned else 0)

    @property
    def last_resort_w(self) -> float:
        """What it draws only because its least run has not ended, if it is a car."""
        is_free = self.is_steered and isinstance(self.needs, CarNeeds) and self._needed_w <= _TRIFLE_W
        return self.range_w[0] if is_free else 0

    def command(self, power_w: float, *, may_switch: bool, is_last_resort: bool = False) -> float:
        """Take the power nearest to this one that the device can do, and no more unless it must."""
        (lowest_w, highest_w), self._before_command = self.range_w, (self._is_on, self._switched_at)
        if is_last_resort:
            lowest_w -= self.last_resort_w
        if not may_switch:
            power_w = max(power_w, self.settings.least_w) if self._is_on else 0
        least_w = self.settings.least_w
        power_w = max(power_w, least_w) if power_w >= least_w - _ROUNDING_W else 0
        self.power_w = min(max(power_w, lowest_w), highest_w)
        self._switch(self.power_w > 0)
        return self.power_w

    def lower(self, power_w: float) -> float:
        """Take back the last command, for one of about this power."""
        self._is_on, self._switched_at = self._before_command
        return self.command(power_w, may_switch=True)

    def force(self, most_w: float) -> float:
        """Take no more than this, whatever its owner needs. Once it has had to stop, it rests for its least time."""
        is_too_little = most_w < self.settings.least_w - _ROUNDING_W
        if is_too_little and self.reading and self.reading.power_w > 0:
            self._cut_off_until = self._now + self._run_s
        self.power_w = 0 if is_too_little or self.is_cut_off else max(most_w, self.settings.least_w)
        return self.power_w

    @property
    def is_cut_off(self) -> bool:
        return 0 < self._cut_off_until - self._now <= self._run_s

    @property
    def by_itself_w(self) -> float:
        """With no command. A car that is held back does not show what it would take."""
        reading = self.reading
        is_hungry = reading and reading.connected_s is not None and reading.room_wh != 0
        return self.settings.power_w if is_hungry and self.obeys else self.natural_w

    def _switch(self, is_on: bool) -> None:
        if is_on != self._is_on:
            self._is_on, self._switched_at = is_on, self._now


class Loads:
    def __init__(self, settings: Sequence[Car | Heat], zone: str, tick_s: float, turn: float) -> None:
        """`turn` lies between 0 and 1, and differs from home to home."""
        self.all = {each.id: SteeredLoad(each, zone, tick_s) for each in settings}
        self.read: dict[str, SteeredLoad] = {}  # the others count as part of the house
        self._tick_s, self._turn = tick_s, turn

    def observe(self, now: float, readings: Mapping[str, LoadReading]) -> None:
        for name, load in self.all.items():
            load.observe(now, readings.get(name))
        self.read = {name: load for name, load in self.all.items() if load.reading}

    def prepare(self, now: float, slot: int, slot_s: int, planned_w: Mapping[str, float] | None) -> dict[str, float]:
        may_rise = now + self._tick_s > slot + self._turn * _LATEST_START * slot_s
        return {
            name: load.prepare(slot, slot_s, None if planned_w is None else planned_w.get(name, 0), may_rise=may_rise)
            for name, load in self.read.items()
        }

    def hold_back(self, wait_s: float) -> None:
        for load in self.read.values():
            load.hold_back(wait_s)

    @property
    def needed_w(self) -> float:
        """The least steady power that has every steered car ready in time."""
        cars = (load.needs for load in self.read.values() if load.is_steered and isinstance(load.needs, CarNeeds))
        needed_w = so_far_wh = 0.0
        for hours, lacking_wh in sorted(due for car in cars if (due := car.still_due)):
            so_far_wh += lacking_wh
            needed_w = max(needed_w, so_far_wh / hours)
        return needed_w

    def want(self, powers_w: Mapping[str, float], more_w: float, most_w: float = math.inf) -> float:
        """Settle each one's natural power, at about these and this much more, within a sum. Return the sum."""
        most_w -= sum(load.range_w[0] for load in self.read.values())
        for name, load in self.read.items():
            lowest_w, highest_w = load.range_w
            power_w = min(max(powers_w[name] + more_w, min(lowest_w, powers_w[name])), max(highest_w, powers_w[name]))
            more_w -= power_w - powers_w[name]
            load.want(power_w, most_w + lowest_w)
            most_w -= load.natural_w - lowest_w
        return sum(load.natural_w for load in self.read.values())

    @property
    def room_w(self) -> tuple[float, float]:
        """How much less they can draw than their natural power, and how much more."""
        less_w = sum(load.natural_w - load.range_w[0] for load in self.read.values())
        return max(less_w, 0), max(sum(load.range_w[1] - load.natural_w for load in self.read.values()), 0)

    @property
    def last_resort_w(self) -> float:
        """Of one car at a time."""
        return min((watts for load in self.read.values() if (watts := load.last_resort_w)), default=0)

    def command(
        self, more_w: float, *, may_switch: bool, is_stepless: bool = False, is_last_resort: bool = False
    ) -> tuple[dict[str, float], float]:
        """Return each one's power, and how much of `more_w` they have taken.

        One that waits counts as having obeyed, or others would start in its place.
        """
        powers_w, taken_w = {}, 0.0
        may_switch = may_switch and not any(load.waits for load in self.read.values())
        for name, load in self.read.items():
            if load.is_steered:
                above_w, below_w = load.switching.stepless_w if is_stepless else (math.inf, math.inf)
                asked_w = max(load.natural_w + min(max(more_w - taken_w, -below_w), above_w), 0)
                powers_w[name] = load.command(asked_w, may_switch=may_switch, is_last_resort=is_last_resort)
                taken_w += (asked_w if load.waits else powers_w[name]) - load.natural_w
        return powers_w, taken_w
