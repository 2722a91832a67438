"""The ledger's memory of the price files, so that a slot keeps its price when a file rolls on or is revised."""

from collections.abc import Iterator, Mapping

import numpy as np

from gridpact.protocol.archive import Archive
from gridpact.protocol.records import FilePrices, Priced, SharedDay
from gridpact.series import Series
from gridpact.tariff import PriceFile
from gridpact.units import DAY_S

_Rows = list[tuple[int, int, float]]


def day_of(time: float) -> int:
    return int(time // DAY_S) * DAY_S


def logged(archive: Archive, time: int) -> Priced | None:
    return next(reversed([*archive.entries(Priced, start=day_of(time), end=day_of(time) + 1)]), None)


def as_files(entry: Priced | SharedDay | None) -> dict[PriceFile, Series]:
    columns = {each.file: zip(*each.rows, strict=True) for each in entry.files} if entry else {}
    return {file: Series(*map(np.array, own)) for file, own in columns.items()}


def news(archive: Archive, files: Mapping[PriceFile, Series], days: range, fixed_until: int) -> Iterator[Priced]:
    """An entry for each day of which the files say something new. What was logged before `fixed_until` stands."""
    for day in days:
        if not (read := {file: rows for file, series in files.items() if (rows := rows_of(series, day, day + DAY_S))}):
            continue
        known = {each.file: each.rows for each in entry.files} if (entry := logged(archive, day)) else {}
        now = known | {file: merged(known.get(file, []), rows, fixed_until) for file, rows in read.items()}
        if now != known:
            yield Priced(slot=day, files=[FilePrices(file=file, rows=rows) for file, rows in now.items()])


def rows_of(series: Series, start: int, end: int) -> _Rows:
    own = slice(np.searchsorted(series.ends, start, "right"), np.searchsorted(series.starts, end))
    starts, ends = (edges[own].clip(start, end).astype(int).tolist() for edges in (series.starts, series.ends))
    return list(zip(starts, ends, series.values[own].tolist(), strict=True))


def merged(old: _Rows, new: _Rows, fixed_until: int) -> _Rows:
    rows = [(start, min(end, fixed_until), price) for start, end, price in old if start < fixed_until]
    for start, end, price in new + old:
        for taken_from, taken_until, _ in sorted(rows):
            if start < end and start < taken_from:
                rows.append((start, min(end, taken_from), price))
            start = max(start, taken_until)
        if start < end:
            rows.append((start, end, price))
    return sorted(rows)
