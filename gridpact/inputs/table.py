"""Finds the table in a sheet: its rows, its columns' labels, and what kind of thing each column holds."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from gridpact.errors import InputError
from gridpact.inputs import words
from gridpact.inputs.file_formats import Row
from gridpact.inputs.numbers import is_blank, is_number
from gridpact.inputs.timestamps import Stamp, read_stamp
from gridpact.units import DAY_S, iso

SLOTS_A_DAY = (24, 48, 96, 144, 288)
# This many cells of a column, or rows of a sheet, show what kind it is.
_SAMPLE = 300
# A spreadsheet's number for 1970-01-01.
_EXCEL_1970 = 25_569


@dataclass
class Column:
    label: str
    cells: list[str]

    @cached_property
    def sample(self) -> list[str]:
        filled = [cell for cell in dict.fromkeys(self.cells) if cell]
        return [cell for cell in filled[:: len(filled) // _SAMPLE + 1] if not is_blank(cell)]

    @cached_property
    def kind(self) -> Literal["date", "clock", "number", "text", "empty"]:
        def kind_of(cell: str) -> Literal["date", "clock", "number", "text"]:
            if (stamp := read_stamp(cell)) and (not cell.isdigit() or not words.energy_units(self.label)):
                return "date" if stamp.date else "clock"
            return "number" if is_number(cell) else "text"

        return Counter(map(kind_of, self.sample)).most_common(1)[0][0] if self.sample else "empty"


@dataclass
class Table:
    columns: list[Column]
    lines: list[int]
    preamble: list[str]  # each cell above the header
    notes: list[str]


def find_table(rows: list[Row]) -> Table | None:
    rows = _spell_out_counted_times(rows)
    dated = Counter(place for _, cells in rows[:100] for place, cell in enumerate(cells) if _is_date(cell))
    if not dated:
        return None
    key = dated.most_common(1)[0][0]

    is_data = [len(cells) > key and _is_date(cells[key]) for _, cells in rows]
    first = _first_data_row([cells for _, cells in rows[:_SAMPLE]], is_data)

    data = [row for row, keep in zip(rows[first:], is_data[first:], strict=True) if keep]
    notes = _skipped(
        [row for row, keep in zip(rows[first:], is_data[first:], strict=True) if not keep], key, data[-1][0]
    )
    width = max(len(cells) for _, cells in data)
    labels, preamble = _header([cells for _, cells in rows[:first]], width)
    cells_by_column = zip(*(cells + [""] * (len(labels) - len(cells)) for _, cells in data), strict=True)
    columns = [Column(label, list(cells)) for label, cells in zip(labels, cells_by_column, strict=True)]
    return _one_row_an_interval(
        Table(_without_side_tables(columns, notes), [line for line, _ in data], preamble, notes)
    )


def _is_date(cell: str) -> bool:
    return bool((stamp := read_stamp(cell)) and stamp.date)


def _first_data_row(rows: list[list[str]], is_data: list[bool]) -> int:
    """A line about the export may have a date in the same place, but then the header comes after it."""
    first = is_data.index(True)
    has_header = any(sum(map(bool, cells)) > 1 and not any(map(_is_date, cells)) for cells in rows[:first])
    for index in range(first + 1, min(first + 6, len(rows) - 1)):
        is_header = is_data[index + 1] and not is_data[index] and not any(map(is_number, rows[index]))
        if is_header and not (has_header and is_data[index - 1] and any(map(is_number, rows[index - 1]))):
            return index + 1
    return first


def _spell_out_counted_times(rows: list[Row]) -> list[Row]:
    """Under a fitting header, (milli)seconds since 1970 and a spreadsheet's days since 1900 are times."""
    for index, (_, labels) in enumerate(rows[:30]):
        for place, label in enumerate(labels[:30]):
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


def _skipped(rows: list[Row], key: int, last_line: int) -> list[str]:
    """Totals and repeated headers are passed over, but a row of values with a broken date is not."""
    for line, cells in rows:
        stamp = cells[key] if len(cells) > key else ""
        is_total = any(words.TOTAL(cell) for cell in cells[: key + 1])
        if any(map(is_number, cells)) and not is_total and (line < last_line or stamp[:1].isdigit()):
            raise InputError(f'line {line}: "{stamp[:40]}" is not a date; correct that row or remove it')
    return [f"Rows with no date, passed over: {len(rows)}, the first at line {rows[0][0]}."] if rows else []


def _header(above: list[list[str]], width: int) -> tuple[list[str], list[str]]:
    """The header is the nearest full row above the data, with a row of units below it or of groups above it."""

    def filled(cells: list[str]) -> int:
        return sum(map(bool, cells))

    def is_units(cells: list[str]) -> bool:
        return all(len(cell) < 12 and not words.TIME(cell) for cell in cells) and not any(map(read_stamp, cells))

    near = range(max(len(above) - 3, 0), len(above))
    most = max((filled(above[index][:width]) for index in near), default=0)
    full = [index for index in near if filled(above[index]) >= max(2, 0.7 * most)]
    if len(full) > 1 and is_units(above[full[-1]]):
        full.pop()
    top = full[-1] if full else len(above)
    preamble = [cell for cells in above[:top] for cell in cells if cell]

    header = above[top:]
    if top and header and len(above[top - 1]) == len(header[0]) and _is_grouping(above[top - 1]):
        header.insert(0, above[top - 1])
    width = max([width, *map(len, header)])
    parts = zip(*(cells + [""] * (width - len(cells)) for cells in header or [[]]), strict=True)
    return [" ".join(" ".join(part).split()) for part in parts], preamble


def _is_grouping(cells: list[str]) -> bool:
    is_directed = any(words.IMPORT(cell) or words.EXPORT(cell) or words.CONSUMPTION(cell) for cell in cells[1:])
    return is_directed and not any(is_number(cell) or _is_date(cell) for cell in cells)


def _without_side_tables(columns: list[Column], notes: list[str]) -> list[Column]:
    """A shorter table beside the main one has dates of its own, which end where its values end."""

    def length(column: Column) -> int:
        return len(column.cells) - next((index for index, cell in enumerate(reversed(column.cells)) if cell), 0)

    short = {length(each) for each in columns if each.kind == "date" and length(each) < len(each.cells) / 2}
    if short:
        notes.append("A shorter table beside the main one is passed over.")
    return [column for column in columns if length(column) not in short]


def _one_row_an_interval(table: Table) -> Table:
    """Turn a row for each day into a row for each interval, numbered through the day."""

    def place_in_day(label: str) -> int | None:
        if isinstance(stamp := read_stamp(re.sub(r"(?i)\s*[(\[]?k?wh?[)\]]?$", "", label)), Stamp) and not stamp.date:
            return stamp.clock_s
        match = re.fullmatch(r"(?i)(?:[a-z]{1,8}[ _]?)?(\d{1,3})(?:\.0)?", label)
        return int(match[1]) if match else None

    slots = [(at, index) for index, each in enumerate(table.columns) if (at := place_in_day(each.label)) is not None]
    per_day = min(SLOTS_A_DAY, key=lambda count: abs(count - len(slots)))
    times = (cell for column in table.columns if column.kind == "date" for cell in column.sample)
    if not per_day <= len(slots) <= per_day * 25 / 24 or any(
        stamp and stamp.clock_s for stamp in map(read_stamp, times)
    ):
        return table

    if slots[-1][0] == 0:
        slots[-1] = DAY_S, slots[-1][1]
    order = [index for _, index in (sorted(slots) if len(dict(slots)) == len(slots) else slots)]
    # The 25-hour day runs on past the header.
    order += [index for index, each in enumerate(table.columns) if index > max(order) and not each.label]
    fixed = [each for index, each in enumerate(table.columns) if index not in order and each.kind in ("date", "text")]

    cells = [
        (row, str(number), cell)
        for row in range(len(table.lines))
        for number, index in enumerate(order, 1)
        if not is_blank(cell := table.columns[index].cells[row])
    ]
    columns = [Column(each.label, [each.cells[row] for row, _, _ in cells]) for each in fixed]
    unit = " ".join(words.energy_units(table.columns[order[0]].label))
    columns += [
        Column(f"period of {per_day}", [number for _, number, _ in cells]),
        Column(f"{per_day} values a day {unit}".strip(), [cell for _, _, cell in cells]),
    ]
    return Table(columns, [table.lines[row] for row, _, _ in cells], table.preamble, table.notes)
