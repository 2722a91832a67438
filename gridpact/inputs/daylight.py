"""Holds a meter's directions against the sun, since a file's words can mislead: homes draw at night, and PV rests."""

from collections.abc import Iterator

import numpy as np

from gridpact.arrays import Flags, Floats
from gridpact.inputs.hints import MeterFile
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


def doubts(import_kw: Series, export_kw: Series, hints: MeterFile, zone: str) -> Iterator[str]:
    """There are none once hints have settled both directions."""
    if hints.direction or (hints.import_column and hints.export_column) or import_kw.step_s > HOUR_S:
        return
    taken, given = (_by_day_kwh(each, zone) for each in (import_kw, export_kw))

    if _on_most_days((given - taken)[_NIGHT] > _STANDBY_KW * _CUTS_H[1]):
        yield _warning("export flows on most nights, as consumption would")
    is_dark_at_night = taken[_NIGHT] < _NEXT_TO_NOTHING * taken.sum(axis=0)
    if _on_most_days(is_dark_at_night & (taken[_SUNNY] > taken.sum(axis=0) / 2)):
        yield _warning("import flows only by day, as solar power would")


def _by_day_kwh(power_kw: Series, zone: str) -> Floats:
    """A row for each part of the day, and a column for each day that has no gap."""
    days = np.unique(np.add.outer(np.unique(power_kw.starts // DAY_S), [-1, 0, 1]))
    wall = np.add.outer(days * DAY_S, _CUTS_H * HOUR_S).ravel()
    wall = np.append(wall, (days[-1] + 1) * DAY_S)
    edges = wall - offsets(wall, zone)[0]
    energy_kwh: Floats = (power_kw.means(edges) * np.diff(edges) / HOUR_S).reshape(len(days), -1).T
    return energy_kwh[:, np.isfinite(energy_kwh).all(axis=0)]


def _on_most_days(happens: Flags) -> bool:
    """One day could be a battery's doing."""
    return bool(happens.sum() > max(1, len(happens) / 2))


def _warning(finding: str) -> str:
    return (
        f"Warning: what is read as {finding}. Check the time zone, and settle the direction "
        "with --direction, or with --import-column and --export-column."
    )
