"""The steps of a day's plan. Near ones are slots, and far ones hours in UTC, so no change of the clocks moves them."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import TypeVar

from gridpact.planning.forecast import STEP_S, Forecaster
from gridpact.protocol.messages import Gains
from gridpact.units import DAY_S, HOUR_S

# Two hours of quarter-hours. Further ahead, no forecast tells one quarter from the next.
_NEAR_STEPS = 8

T = TypeVar("T")


@dataclass(frozen=True)
class Horizon:
    edges: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def starts(self) -> tuple[int, ...]:
        return self.edges[:-1]

    @cached_property
    def hours(self) -> tuple[float, ...]:
        return tuple((end - start) / HOUR_S for start, end in pairwise(self.edges))

    def surplus_w(self, forecaster: Forecaster) -> list[float]:
        """A home's forecast, as the mean of each step."""
        quarters_w = forecaster.surplus_w(self.edges[0], self._quarters[-1].stop, sun_sets=True)
        return [sum(quarters_w[each]) / (each.stop - each.start) for each in self._quarters]

    def carry_over(self, earlier: "Horizon", values: Sequence[T]) -> list[T]:
        """Move an earlier plan's values onto these steps. Past its end, the same time of day stands in."""
        first = earlier.edges[0]
        times = (start if start < earlier.edges[-1] else first + (start - first) % DAY_S for start in self.starts)
        # A stored plan has other steps if the length of a slot has changed since.
        return [values[min(max(bisect_right(earlier.edges, time) - 1, 0), len(values) - 1)] for time in times]

    def gains(self, earlier: "Horizon", gains: Gains) -> Gains:
        return Gains(**{name: self.carry_over(earlier, prices) for name, prices in gains if prices})

    @cached_property
    def _quarters(self) -> list[slice]:
        """For each step, the quarters of an hour that it touches."""
        first = self.edges[0] // STEP_S
        return [slice(start // STEP_S - first, (end - 1) // STEP_S + 1 - first) for start, end in pairwise(self.edges)]


@lru_cache(maxsize=8)
def horizon_from(slot: int, slot_s: int) -> Horizon:
    """At least 24 hours."""
    near = range(slot, slot + _NEAR_STEPS * slot_s + 1, slot_s)
    far = range(near[-1] // HOUR_S * HOUR_S + HOUR_S, slot + DAY_S + HOUR_S, HOUR_S)
    return Horizon((*near, *far))
