"""What a car needs in its present visit, or by its habit in the next: a corridor over a plan's steps, or one tick."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

from gridpact.devices.readings import LoadReading
from gridpact.load_model import Car, next_need, next_time
from gridpact.planning.corridor import Corridor, hours_between
from gridpact.protocol.clock import TOLERANCE_S
from gridpact.protocol.state import Arrival, CarChoice
from gridpact.units import HOUR_S

# A car may draw less than its charger offers, as near the end, so it starts early enough for this share of the power.
_SURE_POWER = 0.9
# A plan would rather have a car ready this long before it is due, or all cars would need their last kWh at once.
_SPARE_S = HOUR_S
# A device's own count of how long it has been plugged in is only this good.
_SLACK_S = 5
# A reading may be half a minute old, so arrivals that lie this close together are the same one.
_JITTER_S = 60
# A car that is found plugged in after a longer stop of its node is taken to have been away.
_SAME_VISIT_S = 6 * HOUR_S
# After a longer stop than this it may have been driven, so what it had before no longer counts.
_SAME_CHARGE_S = HOUR_S / 2
# A charger's count that has fallen by more than this has begun again.
_COUNT_SLACK_WH = 100
# A car is planned for from this long before its usual time, which lies within any plan's horizon.
_EXPECTED_S = 22 * HOUR_S


@dataclass(frozen=True, slots=True)
class Visit:
    """One stay of a car at its charger: the present one or, by its habit, the next."""

    arrives: float
    due: int
    wanted_wh: float  # infinite where that is "full", and the car does not tell
    is_urgent: bool = False


class EarlierVisit:
    """The one that was stored before this start. It is judged at each reading, since the clock may yet be set."""

    def __init__(self, arrival: Arrival) -> None:
        self._arrival, self._is_over = arrival, False
        self._lost_wh: float | None = None  # by the count, from what was stored to the first reading

    def resume(self, now: float, reading: LoadReading) -> LoadReading:
        """Add what a reading lacks of that visit, if it still goes on."""
        arrival = self._arrival
        if self._lost_wh is None:
            self._lost_wh = max(arrival.charged_wh - reading.level_wh, 0)
            self._is_over = not reading.is_summed and self._lost_wh > _COUNT_SLACK_WH
        if self._is_over or reading.connected_s is None:
            self._is_over = True
            return reading

        since = now - reading.connected_s
        unseen_s = since - arrival.seen_at
        leaves = min(arrival.seen_at + _SAME_VISIT_S, arrival.leaves or math.inf)
        may_have_stayed = reading.was_found and arrival.time < since <= leaves
        if not (may_have_stayed or abs(since - arrival.time) <= _JITTER_S):
            return reading
        earlier_wh = self._lost_wh if reading.is_summed and unseen_s <= _SAME_CHARGE_S else 0
        return replace(reading, connected_s=now - arrival.time, level_wh=reading.level_wh + earlier_wh)


class CarNeeds:
    def __init__(self, car: Car, zone: str) -> None:
        self.car, self._zone = car, zone
        self.choice = CarChoice()
        self.visit: Visit | None = None
        self._reading, self._now = LoadReading(0, 0), 0.0
        self._earlier: EarlierVisit | None = None

    def restore(self, arrival: Arrival) -> None:
        self._earlier = EarlierVisit(arrival)

    @property
    def arrival(self) -> Arrival | None:
        if not ((visit := self.visit) and self.is_connected):
            return None
        leaves = None if visit.is_urgent or self.short_wh >= 1 else visit.due
        return Arrival(load=self.car.id, time=visit.arrives, seen_at=self._now, charged_wh=self.level_wh, leaves=leaves)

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
    def cannot_wait(self) -> bool:
        """It is late, or needs all the time that is left."""
        if not ((visit := self.visit) and self.is_connected):
            return False
        sure_wh = _SURE_POWER * self.car.power_w * max(visit.due - self._now, 0) / HOUR_S
        return visit.wanted_wh - self.level_wh > sure_wh

    @property
    def still_due(self) -> tuple[float, float] | None:
        """The hours that are left of its present visit, and the Wh that it is to get in them."""
        if not ((visit := self.visit) and self.is_connected and visit.due > self._now):
            return None
        hours = (visit.due - self._now) / HOUR_S
        return hours, min(max(visit.wanted_wh - self.level_wh, 0), self.car.power_w * hours)

    def pace_w(self, *, if_due_by: float) -> float:
        """The steady power that has it ready in time. No later plan can make up for what its last one left out."""
        if not (self.visit and self.visit.due <= if_due_by and (due := self.still_due)):
            return 0
        hours, lacking_wh = due
        return lacking_wh / hours / _SURE_POWER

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
        if not (visit := self.visit):
            return ""
        return f"{visit.arrives:.0f} {visit.due} {visit.wanted_wh / 1000:.0f} {visit.is_urgent}"

    def end_of_tick(self, end: float) -> float:
        """It may leave before that."""
        return self.visit.due if self.visit and self._now < self.visit.due < end else end

    def need_after(self, time: float) -> tuple[int, float | None]:
        """When the car is next due, and with how many kWh. None is until it is full."""
        choice = self.choice
        # A choice that lies ahead was made on a wrong clock.
        since = max(time, choice.chosen_at) if choice.chosen_at <= self._now + _SLACK_S else time
        if choice.by:
            # The energy is that of the day on which it now leaves.
            due = next_time(choice.by, since, self._zone)
            midnight = datetime.fromtimestamp(due, ZoneInfo(self._zone)).replace(hour=0, minute=0).timestamp()
            _, need = next_need(self.car.needs, max(time, midnight - 1), self._zone)
        else:
            due, need = next_need(self.car.needs, since, self._zone)
        if choice.until_full:
            return due, None
        return due, need.kwh if choice.kwh is None else choice.kwh

    def observe(self, now: float, reading: LoadReading) -> None:
        reading = self._earlier.resume(now, reading) if self._earlier else reading
        known = self.visit.arrives if self.visit and self.is_connected else -math.inf
        self._reading, self._now, self.visit = reading, now, None
        if reading.connected_s is not None:
            arrived, asked_at = now - reading.connected_s, self.choice.charges_from
            arrived = known if abs(arrived - known) <= _JITTER_S else arrived
            due, kwh = self.need_after(arrived + _SLACK_S)
            full_wh = math.inf if reading.room_wh is None else reading.level_wh + reading.room_wh
            is_urgent = asked_at is not None and arrived - _SLACK_S <= asked_at <= now + _SLACK_S
            self.visit = Visit(arrived, due, full_wh if kwh is None else min(1000 * kwh, full_wh), is_urgent)
        elif self.car.arrives:
            due, kwh = self.need_after(arrives := next_time(self.car.arrives, now, self._zone))
            self.visit = Visit(arrives, due, 1000 * kwh) if kwh and arrives < now + _EXPECTED_S else None

    def corridor(self, edges: Sequence[float], power_w: float) -> Corridor:
        """It draws `power_w` until the first edge."""
        hours, zeros = hours_between(edges), [0.0] * (len(edges) - 1)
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
        ready = visit.due - TOLERANCE_S  # by which this node's clock may be behind
        lowest_wh = [max(wanted_wh - sure_w * max(ready - end, 0) / HOUR_S, at_once_wh) for end in edges[1:]]
        late = [_late_share(start, min(end, visit.due), visit.due) for start, end in pairwise(edges)]
        return Corridor(hours, level_wh, most_w, zeros, lowest_wh, [wanted_wh] * len(hours), wanted_wh, late_share=late)


def _late_share(start: float, end: float, due: float) -> float:
    return min(max(end - (due - _SPARE_S), 0) / (end - start), 1) if end > start else 1
