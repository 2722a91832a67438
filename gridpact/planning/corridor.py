"""The one model of a flexible load: a store with a power limit, a leak, and a level that must stay in a corridor."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from gridpact.load_model import level_after
from gridpact.units import HOUR_S


@dataclass(frozen=True)
class Corridor:
    """Powers are means over a step, and into the load. Levels hold at a step's end."""

    hours: Sequence[float]
    level_wh: float  # at the start
    most_w: Sequence[float]
    use_w: Sequence[float]
    lowest_wh: Sequence[float]
    highest_wh: Sequence[float]
    resting_wh: float  # where the device takes the level by itself
    loss_per_hour: float = 0
    late_share: Sequence[float] | float = 0  # of each step: the part that leaves little time to make up a shortfall

    def power_to_w(self, goal_wh: float, level_wh: float, step: int) -> float:
        """The power that comes closest to a level by the end of a step."""
        wanted_w = (goal_wh - self._after(level_wh, 0, step)) / self.hours[step]
        return min(max(wanted_w, 0), self.most_w[step])

    def unsteered_w(self) -> list[float]:
        powers_w, level_wh = [], self.level_wh
        for step in range(len(self.hours)):
            powers_w.append(self.power_to_w(self.resting_wh, level_wh, step))
            level_wh = self._after(level_wh, powers_w[-1], step)
        return powers_w

    def within_reach(self) -> "Corridor":
        """Widened to hold what the device would do by itself, so that some plan always fits."""
        lowest_wh, highest_wh, level_wh = [], [], self.level_wh
        for step, power_w in enumerate(self.unsteered_w()):
            level_wh = self._after(level_wh, power_w, step)
            lowest_wh.append(min(self.lowest_wh[step], level_wh))
            highest_wh.append(max(self.highest_wh[step], level_wh))
        return replace(self, lowest_wh=lowest_wh, highest_wh=highest_wh)

    def _after(self, level_wh: float, power_w: float, step: int) -> float:
        return level_after(level_wh, power_w - self.use_w[step], self.hours[step], self.loss_per_hour)


def hours_between(edges: Sequence[float]) -> list[float]:
    return [(end - start) / HOUR_S for start, end in pairwise(edges)]
