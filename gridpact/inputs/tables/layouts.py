"""Brings a sheet's rows into the usual layout, of one table with a date in each row."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from gridpact.inputs.formats.csv_and_xlsx import Row
from gridpact.inputs.tables import words
from gridpact.inputs.tables.numbers import is_number
from gridpact.inputs.times.timestamps import read_stamp
from gridpact.units import DAY_S, iso

# A header lies within this many rows of the top.
_HEAD = 30
# A spreadsheet's number for 1970-01-01.
_EXCEL_1970 = 25_569


def is_date(cell: str) -> bool:
    return bool((stamp := read_stamp(cell)) and stamp.date)


def date_place(rows: list[Row]) -> int | None:
    """The column that most often holds a date, over the whole sheet."""
    sample = rows[:100] + rows[100 :: len(rows) // 100 + 1]
    dated = Counter(place for _, cells in sample for place, cell in enumerate(cells) if is_date(cell))
    return dated.most_common(1)[0][0] if dated else None


def with_dates(rows: list[Row]) -> list[Row]:
    return _hours_down(_with_joined_dates(_spell_out_counted_times(rows)))


def _spell_out_counted_times(rows: list[Row]) -> list[Row]:
    """Under a fitting header, (milli)seconds since 1970 and a spreadsheet's days since 1900 are times."""
    for index, (_, labels) in enumerate(rows[:_HEAD]):
        for place, label in enumerate(labels[:_HEAD]):
            if not _may_head_times(label):
                continue
            below = [cells for _, cells in rows[index + 1 :] if len(cells) > place]
            sample = [cells[place] for cells in below[:20] if cells[place]]
            if sum(_counted_time(cell) != cell for cell in sample) > len(sample) / 2:
                for cells in below:
                    cells[place] = _counted_time(cells[place])
    return rows


def _may_head_times(label: str) -> bool:
    is_time = words.TIME(label) or words.START(label) or words.END(label)
    return is_time and not (
        words.energy_units(label) or words.REGISTER(label) or words.TARIFF(label) or words.IMPORT(label)
    )


def _counted_time(cell: str) -> str:
    if match := re.fullmatch(r"([1-3]\d{9})(\d{3})?([.,]\d+)?", cell):
        return iso(int(match[1]))
    if re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", cell):
        return iso(round((float(cell.replace(",", ".")) - _EXCEL_1970) * DAY_S)).removesuffix("Z")
    return cell


def _with_joined_dates(rows: list[Row]) -> list[Row]:
    """Year, month and day may have columns of their own, and then so may hour and minute."""
    for index, (line, labels) in enumerate(rows[:_HEAD]):
        places = [next((at for at, label in enumerate(labels) if part(label)), None) for part in words.DATE_PARTS]
        taken = [at for at in places[: 3 if None in places else 5] if at is not None]
        if None in places[:3] or any(map(is_date, rows[min(index + 1, len(rows) - 1)][1])):
            continue

        def joined(cells: list[str], taken: list[int] = taken) -> list[str]:
            parts = [re.sub(r"[.,]0+$", "", cells[at]).zfill(2) if at < len(cells) else "" for at in taken]
            moment = f"{'-'.join(parts[:3])} {':'.join(parts[3:])}" if parts[1].isdigit() else " ".join(parts[2::-1])
            return [moment.strip(), *(cell for at, cell in enumerate(cells) if at not in taken)]

        return [*rows[:index], (line, ["date", *joined(labels)[1:]]), *((n, joined(c)) for n, c in rows[index + 1 :])]
    return rows


def _hours_down(rows: list[Row]) -> list[Row]:
    """One day may have its date in the title, its hours across, and a row for each series."""
    for index, (line, labels) in enumerate(rows[:_HEAD]):
        hours = [label for label in labels[1:] if label]
        if len(hours) < 23 or not all(re.fullmatch(r"(?i)h?\d{1,3}(q[1-4])?", label) for label in hours):
            continue
        series = [cells for _, cells in rows[index + 1 :] if cells[0] and sum(map(is_number, cells)) >= len(hours)]
        days = {cell for _, cells in rows[: index + 1] for cell in cells if is_date(cell) and ":" not in cell}
        if len(days) == 1 and 0 < len(series) < 100 and not any(is_date(cell) for cells in series for cell in cells):
            day, header = days.pop(), (line, ["date", "period", *(cells[0] for cells in series)])
            title = [(n, [cell for cell in cells if cell != day]) for n, cells in rows[:index]]
            body = [(line, [day, str(at), *(cells[at] for cells in series)]) for at in range(1, len(hours) + 1)]
            return [*((n, [cell]) for n, cells in title for cell in cells if cell), header, *body]
    return rows


def stacked(rows: list[Row], key: int) -> Iterator[list[Row]]:
    """Part the rows wherever a full header comes after dates in the column `key`, and more dates come after it."""
    dated = [index for index, (_, cells) in enumerate(rows) if len(cells) > key and is_date(cells[key])]
    start = count = 0
    for before, after in pairwise(dated):
        count += 1
        if after == before + 1 or count < 3:  # a line about the export may have a date too
            continue
        filled = 0.7 * sum(map(bool, rows[after][1]))
        between = [cells for _, cells in rows[before + 1 : after]]
        if any(sum(map(bool, cells)) >= max(filled, 2) and not any(map(is_number, cells)) for cells in between):
            # A row of totals belongs to the table above it.
            end = next(at for at in range(before + 1, after) if not any(map(is_number, rows[at][1])))
            if any(any(map(is_number, cells)) for _, cells in rows[max(before - 2, start) : before + 1]):
                yield rows[start:end]
                start, count = end, 0
    yield rows[start:]
