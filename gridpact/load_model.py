"""Flexible loads in their owners' words, and the physics that homes and the simulation share. Power is inward."""

import math
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from gridpact.errors import InputError
from gridpact.schema import WEEK, Days, Id, Model, NotNegative, Number, Positive, Power, TimeOfDay, added
from gridpact.units import DAY_S
from gridpact.wiring import Phase

VOLTS = 230
# IEC 61851 lets a charger offer no less on each phase.
_LEAST_CHARGING_A = 6
# A charger above this, which is 32 A, has three phases.
_MOST_KW_ON_ONE_PHASE = 7.4
# A compressor with an inverter turns down to about this share of its power. A water heater is on or off.
_TURN_DOWN = 0.25
# The usual use of heat is its mean, with the past fading over this time.
_USUAL_S = 2 * DAY_S

Kwh = Annotated[Number, Field(ge=0, le=1000)]


class Need(Model):
    kwh: Kwh | None = None  # by default until the car is full
    by: TimeOfDay
    days: Days = list(WEEK)


class _Load(Model):
    id: Id
    power_kw: Annotated[Positive, Field(le=1000)]
    least_kw: NotNegative | None = None
    least_run_minutes: Annotated[Number, Field(ge=0, le=120)] = 15  # it then rests as long, unless its owner needs it
    phase: Phase | None = added(None)  # by default its home's
    use_kw: Power | None = None  # in a simulation: what it would draw unsteered

    @model_validator(mode="before")
    @classmethod
    def _name_it(cls, data: Any) -> Any:
        return {"id": data["kind"]} | data if isinstance(data, dict) and "kind" in data else data

    @model_validator(mode="after")
    def _check_least(self) -> Self:
        if (self.least_kw or 0) > self.power_kw:
            raise InputError("least_kw is above power_kw; correct one")
        return self

    @property
    def power_w(self) -> float:
        return 1000 * self.power_kw

    @property
    def phases(self) -> int:
        return 1 if self.power_kw <= _MOST_KW_ON_ONE_PHASE else 3

    @property
    def least_w(self) -> float:
        return min(self._usual_least_w, self.power_w) if self.least_kw is None else 1000 * self.least_kw

    @property
    def _usual_least_w(self) -> float:
        raise NotImplementedError


class Car(_Load):
    kind: Literal["car"]
    needs: Annotated[list[Need], Field(min_length=1, max_length=14)]
    at_once_kwh: Kwh = 0  # in case it leaves early
    arrives: TimeOfDay | None = None  # its habit

    @property
    def _usual_least_w(self) -> float:
        return _LEAST_CHARGING_A * VOLTS * self.phases


class Heat(_Load):
    """Its level is the electricity by which it is ahead of its thermostat, or behind."""

    kind: Literal["heat-pump", "water-heater"]
    shift_hours: Annotated[Number, Field(ge=0, le=24)] = 3  # of its usual use, early or late
    loss_per_hour: Annotated[Number, Field(ge=0, le=0.5)] = 0.02  # the share of what it is ahead
    shifts: Literal["early", "late", "both"] = added("both")  # a relay may only boost it, or only block it

    @property
    def _usual_least_w(self) -> float:
        return self.power_w * (_TURN_DOWN if self.kind == "heat-pump" else 1)


FlexibleLoad = Annotated[Car | Heat, Field(discriminator="kind")]


def next_need(needs: Sequence[Need], after: float, zone: str) -> tuple[int, Need]:
    """The first that falls due after a time, and when."""
    local = datetime.fromtimestamp(after, ZoneInfo(zone))
    for day in (local.date() + timedelta(ahead) for ahead in range(len(WEEK) + 1)):
        for need in sorted(needs, key=lambda each: each.by):
            due = datetime.combine(day, time.fromisoformat(need.by), local.tzinfo).timestamp()
            if due > after and WEEK[day.weekday()] in need.days:
                return int(due), need
    raise ValueError("a need holds on no day")


def next_time(time_of_day: str, after: float, zone: str) -> int:
    return next_need([Need(by=time_of_day)], after, zone)[0]


def level_after(level_wh: float, net_w: float, hours: float, loss_per_hour: float) -> float:
    """Only what is ahead leaks, so running early costs more and going without saves nothing."""
    return level_wh + hours * (net_w - loss_per_hour * max(level_wh, 0))


def usual_after(usual_w: float, use_w: float, seconds: float) -> float:
    return use_w + (usual_w - use_w) * math.exp(-seconds / _USUAL_S)
