"""Holds a meter's directions against the sun, since a file's words can mislead: homes draw at night, and PV rests."""

import numpy as np

from gridpact.arrays import Flags, Floats, Ints
from gridpact.inputs.times.zones import offsets
from gridpact.series import Series
from gridpact.units import DAY_S, HOUR_S

# Local hours that cut a day into the night, the morning, the hours that hold most of the sun, and the evening.
_CUTS_H = np.array([0, 4, 9, 17])
_NIGHT, _SUNNY = 0, 2
# Less than any home's standby, and more than a battery gives while it holds the meter at zero.
_STANDBY_KW = 0.03
# Of a day's energy. An inverter's own use at night stays below it.
_NEXT_TO_NOTHING = 0.002


def against_the_sun(import_kw: Series, export_kw: Series, zone: str) -> str | None:
    """Say what about the two is unlike a home, if anything."""
    if import_kw.step_s > HOUR_S:
        return None
    edges = _parts_of_days(import_kw.starts, zone)
    taken, given = (_by_day_kwh(each, edges) for each in (import_kw, export_kw))

    if _on_most_days((given - taken)[_NIGHT] > _STANDBY_KW * _CUTS_H[1]):
        return "export flows on most nights, as consumption would"
    rests_at_night = taken[_NIGHT] < _NEXT_TO_NOTHING * taken.sum(axis=0)
    if _on_most_days(rests_at_night & (taken[_SUNNY] > taken.sum(axis=0) / 2)):
        return "import flows only by day, as solar power would"
    return None


def _parts_of_days(times: Ints, zone: str) -> Ints:
    """Their edges, on each local day that could hold one of the times."""
    days = np.unique(np.add.outer(np.unique(times // DAY_S), [-1, 0, 1]))
    wall = np.append(np.add.outer(days * DAY_S, _CUTS_H * HOUR_S), (days[-1] + 1) * DAY_S)
    return np.asarray(wall - offsets(wall, zone)[0])


def _by_day_kwh(power_kw: Series, edges: Ints) -> Floats:
    """A row for each part of the day, and a column for each day that has no gap."""
    energy_kwh: Floats = (power_kw.means(edges) * np.diff(edges) / HOUR_S).reshape(-1, len(_CUTS_H)).T
    return energy_kwh[:, np.isfinite(energy_kwh).all(axis=0)]


def _on_most_days(happens: Flags) -> bool:
    """One day could be a battery's doing."""
    return bool(happens.sum() > max(1, len(happens) / 2))
