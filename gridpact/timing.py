"""A site's rhythm. A slot is known by its start, in seconds since 1970 UTC."""

from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from gridpact.errors import InputError
from gridpact.schema import Model, Number, Positive
from gridpact.units import HOUR_S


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
        return self.answer_seconds or self.lead_s / 15

    @property
    def negotiation_s(self) -> float:
        """How long ADMM has before the PCC clears centrally."""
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
