"""Finds the tables in a sheet: their rows, their columns' labels, and what kind of thing each column holds."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

from gridpact.errors import InputError
from gridpact.inputs.formats.csv_and_xlsx import Row, Sheet
from gridpact.inputs.tables import words
from gridpact.inputs.tables.header import SLOTS_A_DAY, read_header
from gridpact.inputs.tables.layouts import date_place, is_date, stacked, with_dates
from gridpact.inputs.tables.numbers import is_blank, is_number
from gridpact.inputs.times.timestamps import Stamp, read_stamp
from gridpact.units import DAY_S, HOUR_S

# This many cells of a column, or rows of a sheet, show what kind it is.
_SAMPLE = 300
_OBIS = re.compile(r"\d\d?\.\d\d?\.\d")


@dataclass
class Column:
    label: str
    cells: list[str]
    total: str = ""  # what the table's one row of totals gives for it
    is_label: bool = False  # its numbers name a row, and measure nothing
    is_after_members: bool = False  # it has the last metering point only by standing to the right of it
    released_label: str = ""  # as release 0.1.0 read it

    @cached_property
    def sample(self) -> list[str]:
        filled = [cell for cell in dict.fromkeys(self.cells) if cell]
        return [cell for cell in filled[:: len(filled) // _SAMPLE + 1] if not is_blank(cell)]

    @cached_property
    def kind(self) -> Literal["date", "clock", "number", "text", "empty"]:
        # An energy or an id may have digits that spell a date.
        is_a_time = words.TIME(self.label) or words.ORDINAL(self.label)
        is_id = words.MEMBER(self.label) and not is_a_time and len(self.sample) == 1
        digits_are_no_date = words.energy_units(self.label) or is_id

        def kind_of(cell: str) -> Literal["date", "clock", "number", "text"]:
            if (stamp := read_stamp(cell)) and not (cell.isdigit() and digits_are_no_date):
                return "date" if stamp.date else "clock"
            return "number" if is_number(cell) and not _OBIS.fullmatch(cell) else "text"

        return Counter(map(kind_of, self.sample)).most_common(1)[0][0] if self.sample else "empty"


@dataclass
class Table:
    columns: list[Column]
    lines: list[int]
    preamble: list[str]  # each cell above the header
    notes: list[str]
    title: str = ""

    @property
    def heading(self) -> str:
        """The title, and the cells just above the header."""
        return " ".join([self.title, *self.preamble[-3:]])


def find_tables(sheet: Sheet) -> list[Table]:
    """They may stand above or beside each other."""
    if (key := date_place(rows := with_dates(sheet.rows))) is None:
        return []
    found = [table for part in stacked(rows, key) if (table := find_table(part))]
    tables = [_one_row_an_interval(each) for table in found for each in _side_by_side(table)]
    return [replace(each, title=sheet.title) for each in tables]


def find_table(rows: list[Row]) -> Table | None:
    if (key := date_place(rows)) is None:
        return None
    is_data = [len(cells) > key and is_date(cells[key]) for _, cells in rows]
    first = _first_data_row([cells for _, cells in rows[:_SAMPLE]], is_data)

    data = [row for row, keep in zip(rows[first:], is_data[first:], strict=True) if keep]
    undated = [row for row, keep in zip(rows[first:], is_data[first:], strict=True) if not keep]
    notes, width = _skipped(undated, key, data[-1][0]), max(len(cells) for _, cells in data)
    # A spreadsheet pads each row to the longest with empty cells.
    filled_width = 1 + max(place for _, cells in data[:_SAMPLE] for place, cell in enumerate(cells) if cell)
    header = read_header([cells for _, cells in rows[:first]], width, filled_width)
    labels = header.labels

    sums = [cells for _, cells in undated if any(map(words.TOTAL, cells[: key + 1]))]
    totals = (sums[0] if len(sums) == 1 else []) + [""] * len(labels)
    cells_by_column = zip(*(cells + [""] * (len(labels) - len(cells)) for _, cells in data), strict=True)
    columns = [
        Column(
            labels[place],
            [*cells],
            totals[place],
            is_after_members=place >= header.after_members,
            released_label=header.released_labels[place],
        )
        for place, cells in enumerate(cells_by_column)
    ]
    return Table(columns, [line for line, _ in data], header.preamble, notes)


def joined(tables: list[Table]) -> list[Table]:
    """Tables with the same header go on from each other, unless they give the same times other values."""
    wholes: list[Table] = []
    for table in tables:
        if not (whole := next((each for each in wholes if _goes_on(each, table)), None)):
            wholes.append(table)
            continue
        pairs = zip(whole.columns, table.columns, strict=True)
        whole.columns = [replace(one, cells=one.cells + other.cells, total="") for one, other in pairs]
        whole.lines, whole.notes = whole.lines + table.lines, whole.notes + table.notes
        which = f'"{table.title}"' if table.title != whole.title else f"The table at line {table.lines[0]}"
        whole.notes.append(f"{which} is read as going on from the table before it.")
    return wholes


def _goes_on(one: Table, other: Table) -> bool:
    def rows(table: Table) -> dict[tuple[str, ...], tuple[str, ...]]:
        times = zip(*(each.cells for each in table.columns if each.kind in ("date", "clock")), strict=True)
        return dict(zip(times, zip(*(each.cells for each in table.columns), strict=True), strict=False))

    def said(table: Table) -> set[object]:
        text = table.heading
        return {*words.directions(text), *words.METERING_POINT.findall(text), *words.energy_units(text)}

    directions = words.directions(other.heading)
    titles = [each for each in one.preamble if directions <= words.directions(each)]

    def is_repeated(column: Column, again: Column) -> bool:
        """A header may come again without the titles above it."""
        return any(column.label == f"{title} {again.label}".strip() for title in ("", *titles))

    is_alike = len(one.columns) == len(other.columns) and all(map(is_repeated, one.columns, other.columns))
    if not is_alike or said(other) - said(one):
        return False
    earlier, later = rows(one), rows(other)
    return sum(earlier.get(time, row) != row for time, row in later.items()) <= 0.1 * min(len(earlier), len(later))


def _first_data_row(rows: list[list[str]], is_data: list[bool]) -> int:
    """A line about the export may have a date in the same place, but then the header comes after it."""

    def is_value(cell: str) -> bool:
        return is_number(cell) and not words.METERING_POINT.fullmatch(cell)

    first = is_data.index(True)
    has_header = any(sum(map(bool, cells)) > 1 and not any(map(is_date, cells)) for cells in rows[:first])
    for index in range(first + 1, min(first + 6, len(rows) - 1)):
        is_header = is_data[index + 1] and not is_data[index] and not any(map(is_number, rows[index]))
        if is_header and not (has_header and is_data[index - 1] and any(map(is_value, rows[index - 1]))):
            return index + 1
    return first


def _skipped(rows: list[Row], key: int, last_line: int) -> list[str]:
    """Totals and repeated headers are passed over, but a row of values with a broken date is not."""
    for line, cells in rows:
        stamp = cells[key] if len(cells) > key else ""
        is_total = any(words.TOTAL(cell) for cell in cells[: key + 1])
        if any(map(is_number, cells)) and not is_total and (line < last_line or stamp[:1].isdigit()):
            raise InputError(f'line {line}: "{stamp[:40]}" is not a date; correct that row or remove it')
    return [f"Rows with no date, passed over: {len(rows)}, the first at line {rows[0][0]}."] if rows else []


def _side_by_side(table: Table) -> list[Table]:
    """A table beside another begins with dates of its own, after the other's numbers, and has numbers too."""
    columns, starts = table.columns, [0]
    for place, column in enumerate(columns):
        before, kinds = columns[starts[-1] : place], {each.kind for each in columns[place:]}
        dates = [each for each in before if each.kind == "date"]
        is_new = column.kind == "date" and dates and all(each.cells != column.cells for each in dates)
        is_alike = any(each.label == column.label or all(each.cells) != all(column.cells) for each in dates)
        if is_new and is_alike and "number" in kinds and any(each.kind == "number" for each in before):
            starts.append(place)
    if len(starts) == 1:
        return [table]

    tables, labels = [], [each.label for each in columns]
    for number, (start, end) in enumerate(pairwise([*starts, len(columns)]), 1):
        days = next(each for each in columns[start:end] if each.kind == "date").cells
        kept = [row for row, cell in enumerate(days) if is_date(cell)]
        own = [
            Column(
                f"{each.label} ({number})" if labels.count(each.label) > 1 else each.label,
                [each.cells[row] for row in kept],
                released_label=each.released_label,
            )
            for each in columns[start:end]
        ]
        tables.append(Table(own, [table.lines[row] for row in kept], table.preamble, [*table.notes]))
    return tables


def _place_in_day(label: str) -> float | None:
    if isinstance(stamp := read_stamp(re.sub(r"(?i)\s*[(\[]?k?wh?[)\]]?$", "", label)), Stamp) and not stamp.date:
        return stamp.clock_s
    match = re.fullmatch(r"(?i)(?:[a-z]{1,8}[ _]?)?(\d{1,3}(?:[.,]\d{1,3})?)(?: ?h)?", label)
    return float(match[1].replace(",", ".")) if match else None


def _repeats_the_day(places: list[float], last_label: str) -> bool:
    """A 12-hour clock repeats only half of it."""
    is_half = any(11 <= max(places) / hour <= 13 for hour in (1, HOUR_S)) or last_label.lower().startswith("pm")
    count = len(set(places))
    return count in SLOTS_A_DAY and places[:count] == places[count : 2 * count] and not is_half


def _one_row_an_interval(table: Table) -> Table:
    """Turn a row for each day into a row for each interval, numbered through the day."""
    slots = [(at, index) for index, each in enumerate(table.columns) if (at := _place_in_day(each.label)) is not None]
    per_day = min(SLOTS_A_DAY, key=lambda count: abs(count - len(slots)))
    times = (cell for column in table.columns if column.kind == "date" for cell in column.sample)
    if not per_day <= len(slots) <= per_day * 25 / 24 or any(
        stamp and stamp.clock_s for stamp in map(read_stamp, times)
    ):
        return table

    if _repeats_the_day([at for at, _ in slots], table.columns[slots[-1][1]].label):
        raise InputError("has the times of a day side by side more than once; save each set of them as a file")

    if slots[-1][0] == 0:
        slots[-1] = DAY_S, slots[-1][1]
    order = [index for _, index in (sorted(slots) if len(dict(slots)) == len(slots) else slots)]
    # The 25-hour day runs on past the header.
    order += [index for index, each in enumerate(table.columns) if index > max(order) and not each.label]
    fixed = [each for index, each in enumerate(table.columns) if index not in order and each.kind != "empty"]

    cells = [
        (row, str(number), cell)
        for row in range(len(table.lines))
        for number, index in enumerate(order, 1)
        if not is_blank(cell := table.columns[index].cells[row])
    ]
    columns = [
        Column(each.label, [each.cells[row] for row, _, _ in cells], is_label=True)
        for each in fixed
        if each.kind != "clock"
    ]
    label = " ".join([f"{per_day} values a day", *words.energy_units(table.columns[order[0]].label)])
    columns += [
        Column(f"period of {per_day}", [number for _, number, _ in cells]),
        Column(label, [cell for _, _, cell in cells], released_label=label),
    ]
    return Table(columns, [table.lines[row] for row, _, _ in cells], table.preamble, table.notes)
