"""What a heat pump or a water heater needs, by its habits: a corridor over the steps of a plan, or over one tick."""

from collections.abc import Sequence

from gridpact.devices.readings import LoadReading
from gridpact.load_model import Heat, level_after, usual_after
from gridpact.planning.corridor import Corridor, hours_between
from gridpact.protocol.state import HeatUse
from gridpact.units import DAY_S, HOUR_S

# Heat is steered within this share of its corridor.
_SURE_CORRIDOR = 0.995
# The hours at which heat is used are remembered for this long. For how much is used, see `usual_after`.
_HABIT_S = 7 * DAY_S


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
        heat, hours, reading = self.heat, hours_between(edges), self._reading
        behind_wh, ahead_wh = (0 if heat.shifts == other else self.band_wh for other in ("early", "late"))
        lowest_wh, use_w = [-behind_wh] * len(hours), [reading.use_w]
        if len(hours) > 1:
            use_w = list(map(self.expected_w, edges[:-1]))
            lowest_wh[-1] = 0  # so that no plan gains by leaving the house cold
        wait_hours = (edges[0] - self._now) / HOUR_S
        level_wh = level_after(reading.level_wh, power_w - reading.use_w, wait_hours, heat.loss_per_hour)
        most_w, highest_wh = [heat.power_w] * len(hours), [ahead_wh] * len(hours)
        return Corridor(hours, level_wh, most_w, use_w, lowest_wh, highest_wh, 0, heat.loss_per_hour)


def _hour_of_day(time: float) -> int:
    return int(time % DAY_S // HOUR_S)
