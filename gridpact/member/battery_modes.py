"""A battery that takes only modes. It gives its planned power on average, but tells the PCC what it gives now."""

from collections.abc import Mapping

from gridpact.battery_model import BatteryMode
from gridpact.member.battery_policy import Powers
from gridpact.modes import NEAR_W, ModeSwitch

# A battery keeps each mode this long, since a change may be written to flash.
_LEAST_MODE_S = 300


class BatteryModes:
    def __init__(self) -> None:
        self._switch = ModeSwitch[BatteryMode](_LEAST_MODE_S)
        self._planned: tuple[float, float, BatteryMode] | None = None  # a tick's time, its mean power and its mode

    def powers(self, now: float, mean: Powers, by_mode_w: Mapping[BatteryMode, float]) -> Powers:
        """Of the mode whose turn it is."""
        mode = self._switch.pick(now, mean.natural_w, by_mode_w)
        self._planned, natural_w = (now, mean.natural_w, mode), by_mode_w[mode]
        if self._switch.is_held:
            return Powers(natural_w, natural_w, natural_w)

        hedged_w, above_mean_w = None, natural_w - mean.natural_w
        if mean.hedged_w:
            hedged_w = max(mean.hedged_w[0] + above_mean_w, 0), max(mean.hedged_w[1] - above_mean_w, 0)
        return Powers(natural_w, min(mean.lowest_w, natural_w), max(mean.highest_w, natural_w), hedged_w)

    def pick(self, now: float, wanted_w: float, by_mode_w: Mapping[BatteryMode, float]) -> BatteryMode:
        """Under a plan the PCC counts on each tick's power, so like a load it takes no more than it is asked to."""
        if self._planned and self._planned[0] == now:
            _, mean_w, mode = self._planned
            enough_w = (watts for watts in by_mode_w.values() if watts >= wanted_w - NEAR_W)
            nearest_w = min(enough_w, default=max(by_mode_w.values()))
            wanted_w = mean_w if nearest_w == by_mode_w.get(mode) else nearest_w
        return self._switch.pick(now, wanted_w, by_mode_w)
