"""Peak shaving from day-ahead forecasts. The paper only outlines it; this is a reconstruction."""

import numpy as np

from gridpact.grid.controller import DayAhead, Dispatch, Homes
from gridpact.grid.radial_grid import Grid


class PeakShaving:
    def dispatch(self, grid: Grid, homes: Homes) -> Dispatch:
        natural_w = homes.natural_w.sum()
        wanted_w = flattest_export_w(homes.day_ahead) - natural_w if homes.day_ahead else 0.0

        room_w = homes.highest_w - homes.natural_w if wanted_w > 0 else homes.natural_w - homes.lowest_w
        active = _share(wanted_w, room_w.sum())
        reactive = _share(-homes.natural_var.sum(), homes.adjustable_var.sum())
        return Dispatch(
            homes.natural_w + active * room_w,
            homes.natural_var + reactive * homes.adjustable_var,
            broadcast=(active, reactive),
        )


def flattest_export_w(day: DayAhead) -> float:
    """Return the first hour of the flattest export that the batteries can hold.

    Cumulative export must stay in a tube around the cumulative surplus: at most what is stored above
    it, at most the free room below. The flattest path is a string pulled taut through that tube.
    """
    hours = np.arange(1, len(day.surplus_w) + 1)
    surplus_wh = np.cumsum(day.surplus_w)

    low, high = -np.inf, np.inf
    for least, most in zip((surplus_wh - day.room_wh) / hours, (surplus_wh + day.stored_wh) / hours, strict=True):
        if least > high:
            return float(high)
        if most < low:
            return float(low)
        low, high = max(low, least), min(high, most)
    return float(np.clip(0, low, high))


def _share(wanted: float, available: float) -> float:
    return float(np.clip(wanted / available, -1, 1)) if available > 0 else 0.0
