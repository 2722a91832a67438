"""What the owner of a flexible load needs of it, as a corridor over any steps: those of a day's plan, or one tick."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from gridpact.devices.readings import LoadReading
from gridpact.load_model import Car, Heat, level_after, next_need, next_time, usual_after
from gridpact.planning.corridor import Corridor
from gridpact.protocol.state import CarChoice, HeatUse
from gridpact.units import DAY_S, HOUR_S

# A car may draw less than its charger offers, as near the end, so it starts early enough for this share of the power.
_SURE_POWER = 0.9
# A device's own count of how long it has been plugged in is only this good.
_SLACK_S = 5
# A car is planned for from this long before its usual time, which lies within any plan's horizon.
_EXPECTED_S = 22 * HOUR_S
# Heat is steered within this share of its corridor.
_SURE_CORRIDOR = 0.995
# The hours at which heat is used are remembered for this long. For how much is used, see `usual_after`.
_HABIT_S = 7 * DAY_S


@dataclass(frozen=True, slots=True)
class Visit:
    """One stay of a car at its charger: the present one or, by its habit, the next."""

    arrives: float
    due: int
    wanted_wh: float  # infinite where that is "full", and the car does not tell
    is_urgent: bool = False


class CarNeeds:
    def __init__(self, car: Car, zone: str) -> None:
        self.car, self._zone = car, zone
        self.choice = CarChoice()
        self.visit: Visit | None = None
        self._reading, self._now = LoadReading(0, 0), 0.0

    @property
    def is_connected(self) -> bool:
        return self._reading.connected_s is not None

    @property
    def level_wh(self) -> float:
        return self._reading.level_wh if self.is_connected else 0

    @property
    def short_wh(self) -> float:
        """What it will lack when it is due, even at full power from now on, or what it lacks since."""
        if not ((visit := self.visit) and self.is_connected and visit.wanted_wh < math.inf):
            return 0
        return max(visit.wanted_wh - self.level_wh - self.car.power_w * max(visit.due - self._now, 0) / HOUR_S, 0)

    @property
    def runs_by_itself(self) -> bool:
        return self.visit is not None and self.visit.wanted_wh == math.inf

    @property
    def flexible_w(self) -> float:
        """By how much a plan can move it in an hour."""
        if not (visit := self.visit) or visit.wanted_wh == math.inf:
            return 0
        return min(self.car.power_w, max(visit.wanted_wh - self.level_wh, 0))

    @property
    def asked(self) -> str:
        """A plan holds for as long as this stays the same."""
        return f"{visit.due} {visit.wanted_wh / 1000:.0f} {visit.is_urgent}" if (visit := self.visit) else ""

    def end_of_tick(self, end: float) -> float:
        """It may leave before that."""
        return self.visit.due if self.visit and self._now < self.visit.due < end else end

    def need_after(self, time: float) -> tuple[int, float | None]:
        """When the car is next due, and with how many kWh."""
        choice = self.choice
        due, need = next_need(self.car.needs, time, self._zone)
        if choice.by:
            # A choice that lies ahead was made on a wrong clock.
            since = max(time, choice.chosen_at) if choice.chosen_at <= self._now + _SLACK_S else time
            due = next_time(choice.by, since, self._zone)
        return due, need.kwh if choice.kwh is None else choice.kwh

    def observe(self, now: float, reading: LoadReading) -> None:
        self._reading, self._now, self.visit = reading, now, None
        if reading.connected_s is not None:
            arrived, asked_at = now - reading.connected_s, self.choice.charges_from
            due, kwh = self.need_after(arrived + _SLACK_S)
            full_wh = math.inf if reading.room_wh is None else reading.level_wh + reading.room_wh
            is_urgent = asked_at is not None and arrived - _SLACK_S <= asked_at <= now + _SLACK_S
            self.visit = Visit(arrived, due, full_wh if kwh is None else min(1000 * kwh, full_wh), is_urgent)
        elif self.car.arrives:
            due, kwh = self.need_after(arrives := next_time(self.car.arrives, now, self._zone))
            self.visit = Visit(arrives, due, 1000 * kwh) if kwh and arrives < now + _EXPECTED_S else None

    def corridor(self, edges: Sequence[float], power_w: float) -> Corridor:
        """It draws `power_w` until the first edge."""
        hours, zeros = _hours(edges), [0.0] * (len(edges) - 1)
        if not (visit := self.visit):
            return Corridor(hours, 0, zeros, zeros, zeros, zeros, 0)

        # A car that does not tell is taken to charge for another hour.
        wanted_wh = visit.wanted_wh if visit.wanted_wh < math.inf else self.level_wh + self._reading.power_w
        level_wh = min(self.level_wh + power_w * (edges[0] - self._now) / HOUR_S, wanted_wh)
        # One that has stayed beyond its time, or will not be ready by then, charges on.
        leaves = visit.due if visit.due > edges[0] and not self.short_wh else math.inf
        most_w = [
            self.car.power_w * max(min(end, leaves) - max(start, visit.arrives), 0) / (end - start)
            for start, end in pairwise(edges)
        ]
        at_once_wh = wanted_wh if visit.is_urgent else min(1000 * self.car.at_once_kwh, wanted_wh)
        sure_w = _SURE_POWER * self.car.power_w
        lowest_wh = [max(wanted_wh - sure_w * max(visit.due - end, 0) / HOUR_S, at_once_wh) for end in edges[1:]]
        return Corridor(hours, level_wh, most_w, zeros, lowest_wh, [wanted_wh] * len(hours), wanted_wh)


class HeatNeeds:
    asked, short_wh = "", 0.0

    def __init__(self, heat: Heat, tick_s: float) -> None:
        self.heat, self._tick_s = heat, tick_s
        self._reading, self._now = LoadReading(0, 0), 0.0
        self._usual_w, self._by_hour_wh = 0.0, [0.0] * 24

    @property
    def level_wh(self) -> float:
        return self._reading.level_wh

    @property
    def band_wh(self) -> float:
        """As narrow as it can be at the end of this tick."""
        return _SURE_CORRIDOR * self.heat.shift_hours * usual_after(self._usual_w, 0, self._tick_s)

    @property
    def runs_by_itself(self) -> bool:
        """While its shortest run would not fit in the corridor."""
        width_wh = self.band_wh * (2 if self.heat.shifts == "both" else 1)
        return width_wh <= self.heat.least_w * max(60 * self.heat.least_run_minutes, self._tick_s) / HOUR_S

    @property
    def flexible_w(self) -> float:
        return 0 if self.runs_by_itself else min(self.heat.power_w, self.band_wh)

    @property
    def learnt(self) -> HeatUse:
        by_hour_wh = [round(wh, 1) for wh in self._by_hour_wh]
        return HeatUse(load=self.heat.id, time=self._now, usual_w=self._usual_w, by_hour_wh=by_hour_wh)

    def end_of_tick(self, end: float) -> float:
        return end

    def restore(self, learnt: HeatUse) -> None:
        self._now, self._usual_w, self._by_hour_wh = learnt.time, learnt.usual_w, list(learnt.by_hour_wh)

    def observe(self, now: float, reading: LoadReading) -> None:
        """A time without readings counts as one without use, so the corridor is never wider than the true one."""
        seconds, use_w = abs(now - self._now), self._reading.use_w
        seen_s = min(seconds, self._tick_s)
        self._usual_w = usual_after(usual_after(self._usual_w, use_w, seen_s), 0, seconds - seen_s)
        hour = _hour_of_day(self._now)
        self._by_hour_wh[hour] += (use_w / HOUR_S - 24 * self._by_hour_wh[hour] / _HABIT_S) * seen_s
        self._reading, self._now = reading, now

    def expected_w(self, time: float) -> float:
        # A few days of a thermostat's cycles are noisy, so the hours on either side count too.
        around_wh = sum(
            self._by_hour_wh[_hour_of_day(time + hours * HOUR_S)] for hours in (-2, -1, -1, 0, 0, 0, 1, 1, 2)
        )
        share = around_wh / 9 / (sum(self._by_hour_wh) or 1)
        return min(24 * share * self._usual_w, self.heat.power_w)

    def corridor(self, edges: Sequence[float], power_w: float) -> Corridor:
        """A single step is the present tick. Over more, the usual use is expected at its usual hours."""
        heat, hours, reading = self.heat, _hours(edges), self._reading
        behind_wh, ahead_wh = (0 if heat.shifts == other else self.band_wh for other in ("early", "late"))
        lowest_wh, use_w = [-behind_wh] * len(hours), [reading.use_w]
        if len(hours) > 1:
            use_w = list(map(self.expected_w, edges[:-1]))
            lowest_wh[-1] = 0  # so that no plan gains by leaving the house cold
        wait_hours = (edges[0] - self._now) / HOUR_S
        level_wh = level_after(reading.level_wh, power_w - reading.use_w, wait_hours, heat.loss_per_hour)
        most_w, highest_wh = [heat.power_w] * len(hours), [ahead_wh] * len(hours)
        return Corridor(hours, level_wh, most_w, use_w, lowest_wh, highest_wh, 0, heat.loss_per_hour)


def _hours(edges: Sequence[float]) -> list[float]:
    return [(end - start) / HOUR_S for start, end in pairwise(edges)]


def _hour_of_day(time: float) -> int:
    return int(time % DAY_S // HOUR_S)
