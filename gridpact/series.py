"""Values over time, each holding for one interval. Intervals are in order and may leave gaps."""

import math
from dataclasses import dataclass

import numpy as np

from gridpact.arrays import Floats, Ints
from gridpact.units import HOUR_S

# Sums of many lengths are off by less than this.
_ROUNDING_S = 1e-3


@dataclass(frozen=True)
class Series:
    starts: Ints
    ends: Ints
    values: Floats

    @property
    def step_s(self) -> int:
        """The most common length of an interval."""
        lengths, counts = np.unique(self.ends - self.starts, return_counts=True)
        return int(lengths[np.argmax(counts)])

    @property
    def gaps(self) -> list[tuple[int, int]]:
        at = np.flatnonzero(self.ends[:-1] < self.starts[1:])
        return list(zip(self.ends[at].tolist(), self.starts[at + 1].tolist(), strict=True))

    @property
    def missing_intervals(self) -> int:
        """How many intervals of the usual length it would take to fill the gaps."""
        step_s = self.step_s
        return sum(math.ceil((end - start) / step_s) for start, end in self.gaps)

    @property
    def overall_mean(self) -> float:
        """Over all the time that has a value."""
        return float(self.values @ self.hours / self.hours.sum())

    @property
    def hours(self) -> Floats:
        return (self.ends - self.starts) / HOUR_S

    def mean(self, start: float, end: float) -> float | None:
        mean = self.means(np.array([start, end]))[0]
        return float(mean) if np.isfinite(mean) else None

    def means(self, edges: Floats | Ints) -> Floats:
        """Return the mean between each two edges, or NaN where any of that time has no value."""
        first = max(int(np.searchsorted(self.ends, edges[0])) - 1, 0)
        last = int(np.searchsorted(self.starts, edges[-1])) + 1
        starts, ends, values = self.starts[first:last], self.ends[first:last], self.values[first:last]
        if len(starts) == 0:
            return np.full(len(edges) - 1, np.nan)

        def integral(heights: Floats) -> Floats:
            after = np.cumsum(heights * (ends - starts))
            corners = np.column_stack([np.append(0, after[:-1]), after]).ravel()
            at_edges: Floats = np.interp(edges, np.column_stack([starts, ends]).ravel(), corners)
            return np.diff(at_edges)

        lengths = np.diff(edges)
        covered = integral(np.ones(len(starts))) > lengths - _ROUNDING_S
        return np.where(covered, integral(values) / lengths, np.nan)
