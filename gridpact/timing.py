"""A site's rhythm. A slot is known by its start, in seconds since 1970 UTC."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Self, TypeVar

from pydantic import Field, model_validator

from gridpact.errors import InputError
from gridpact.schema import Model, Number, Positive
from gridpact.units import DAY_S, HOUR_S

# A meter that reports later than this no longer shares, so that no slot is held for ever.
SHARING_ENDS_S = 7 * DAY_S
# The same where a member has no node. Many operators send a month's values some weeks after its end.
EXPORTS_END_S = 60 * DAY_S
# A contract lapses once it has waited this long for a meter.
LAPSES_S = 30 * DAY_S
# In times for an answer: a slow home's last round, its silence at the signing, and the others' signing again.
CLOSING_ANSWERS = 2.5
# With the offers before that, and a moment for some rounds.
_ANSWERS_A_CYCLE = 4
_NOISE = 1e-6

T = TypeVar("T")


class Timing(Model):
    slot_minutes: Annotated[Number, Field(gt=0, le=60)] = 60
    tick_seconds: Annotated[Number, Field(ge=0.05)] = 1
    lead_seconds: Positive | None = None
    answer_seconds: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(self.slot_minutes * 60 - self.slot_s) > 1e-6 or self.slot_s == 0 or HOUR_S % self.slot_s:
            raise InputError(f"slot_minutes is {self.slot_minutes:g}; it must divide an hour, as 15, 30 and 60 do")
        if not self.tick_seconds <= self.lead_s <= self.slot_s:
            raise InputError("a slot must be no shorter than lead_seconds, and that no shorter than tick_seconds")
        return self

    @cached_property
    def slot_s(self) -> int:
        return round(self.slot_minutes * 60)

    @cached_property
    def lead_s(self) -> float:
        """How long before a slot its market opens."""
        return self.lead_seconds or max(self.slot_s / 6, self.tick_seconds)

    @cached_property
    def answer_s(self) -> float:
        """How long a node has to answer before it is left out."""
        return min(self.answer_seconds or self.lead_s / 15, self.market_s / _ANSWERS_A_CYCLE)

    @property
    def market_s(self) -> float:
        """The least time that a market has. It opens at a tick, so that can be less than the lead."""
        if _is_whole(self.slot_s / self.tick_seconds):
            return math.floor(self.lead_s / self.tick_seconds + _NOISE) * self.tick_seconds
        return max(self.lead_s - self.tick_seconds, self.lead_s / 2)

    @property
    def negotiation_s(self) -> float:
        """How long ADMM has before the PCC clears centrally, if the slot is not too near by then."""
        return 6 * self.answer_s

    @property
    def planning_s(self) -> float:
        """How long the rounds of the day's plan may take. With the market's, that leaves a third of the lead."""
        return 3 * self.answer_s

    @cached_property
    def fresh_ticks(self) -> int:
        """For how many ticks a reading or a setpoint counts."""
        return 5 if self.tick_seconds <= 10 else 2

    def slot_of(self, time: float) -> int:
        return int(time // self.slot_s) * self.slot_s

    def tick_of(self, time: float) -> int:
        return round(time / self.tick_seconds)


def common_edge(time: float, first: Timing, second: Timing) -> int:
    """The first time from this one on at which a slot begins under both."""
    both_s = math.lcm(first.slot_s, second.slot_s)
    return math.ceil(time / both_s) * both_s


def in_force(dated: Sequence[tuple[int, T]], time: float) -> T:
    """The last of some values that holds by this time. The first holds from the beginning."""
    if len(dated) > 1:  # most have no changes, and this is asked several times a tick
        for since, value in reversed(dated):
            if since <= time:
                return value
    return dated[0][1]


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < _NOISE
