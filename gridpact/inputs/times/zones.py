"""From times on a wall clock to UTC, through the repeated hour and the missing one."""

from collections import defaultdict
from datetime import UTC, datetime
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from gridpact.arrays import Flags, Floats, Ints
from gridpact.units import DAY_S, HOUR_S


@lru_cache(maxsize=4096)  # each column of a file asks for the same days
def offset_s(wall: int, zone: str, fold: int = 0) -> int:
    offset = datetime.fromtimestamp(wall, UTC).replace(tzinfo=ZoneInfo(zone), fold=fold).utcoffset()
    assert offset is not None
    return round(offset.total_seconds())


def offsets(wall: Ints, zone: str) -> tuple[Ints, Ints]:
    """Return each time's offset before and after a change of the clocks. They differ only within that change."""
    days, day_of = np.unique(wall // DAY_S * DAY_S, return_inverse=True)
    early, late = (
        np.array([offset_s(day + shift, zone) for day in days.tolist()], dtype=np.int64)[day_of]
        for shift in (-2 * HOUR_S, DAY_S + 2 * HOUR_S)
    )
    for row in np.flatnonzero(early != late).tolist():
        early[row], late[row] = offset_s(int(wall[row]), zone), offset_s(int(wall[row]), zone, 1)
    return early, late


def to_utc(wall: Ints, stated: Floats, values: Floats, zone: str) -> tuple[Ints, Flags]:
    """Return one series' times in UTC, and which of them exist. Rows are oldest first; `stated` offsets may be NaN."""
    before, after = offsets(wall, zone)
    is_local = np.isnan(stated)

    occurrences: dict[int, list[int]] = defaultdict(list)
    is_second, latest, has_turned = np.zeros(len(wall), dtype=bool), 0, False
    for row in np.flatnonzero(is_local & (before > after)).tolist():
        time = int(wall[row])
        has_turned = abs(time - latest) < DAY_S and (has_turned or time < latest)
        is_second[row], latest = has_turned, time
        occurrences[time].append(row)

    # A time that comes twice is the hour's first pass and then its second. If it comes more often, rows are copies.
    for rows in (rows for rows in occurrences.values() if len(rows) > 1):
        differs = [not np.array_equal(values[row], values[rows[0]], equal_nan=True) for row in rows]
        is_second[rows] = differs if any(differs) else [row != rows[0] for row in rows]

    offset = np.where(is_local, np.where(is_second, after, before), stated).astype(np.int64)
    return wall - offset, ~(is_local & (before < after))
