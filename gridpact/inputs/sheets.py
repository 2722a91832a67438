"""Which sheets and tables of a file are read, and which are passed over."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from gridpact.errors import InputError
from gridpact.files import decode
from gridpact.inputs.formats.csv_and_xlsx import Row, Sheet, text_rows, workbook_sheets
from gridpact.inputs.formats.json_sheets import is_json, json_sheets
from gridpact.inputs.hints import Hints
from gridpact.inputs.tables import words
from gridpact.inputs.tables.channels import Channel, find_channels, named_apart, with_released_names_apart
from gridpact.inputs.tables.header import of_energy
from gridpact.inputs.tables.table import Table, find_tables, joined
from gridpact.inputs.times.time_columns import read_timeline


@dataclass(frozen=True)
class Parsed:
    channels: list[Channel]
    notes: list[str]  # of what was passed over


def understood(channel: Channel) -> list[str]:
    timeline = channel.timeline
    is_stated = np.isfinite(timeline.offset_s).mean() > 0.5
    zone = "with their own offsets or in UTC" if is_stated else f"local to {timeline.zone}"
    labels = ", ".join(f'"{column.label}"' for column in timeline.columns if column.label) or "a column with no header"
    return [f"Times: {labels}, {zone}.", *channel.table.notes]


def sheets_of(data: bytes) -> list[Sheet]:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old xls workbook; save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return workbook_sheets(data)
    return json_sheets(text) if is_json(text := decode(data)) else [Sheet("", text_rows(text))]


def parse_sheets(sheets: list[Sheet], hints: Hints, zone: str) -> Parsed:
    """Find every table. One that cannot be read is named, unless it is the largest: that is an error."""
    if not any(each.rows for each in sheets):
        raise InputError("is empty; download it again")
    notes, tables, largest = list[str](), list[Table](), max(_size(each.rows) for each in sheets)
    for sheet in sheets:
        with _or_passed_over(f'"{sheet.title}"', notes, is_needed=_size(sheet.rows) == largest):
            tables += (found := find_tables(sheet))
            if sheet.rows and not found:
                notes.append(f'"{sheet.title}" has no dates, and is passed over.')
    if not (tables := joined(tables)):
        raise InputError("has no rows with dates; give an export with a row for each interval or each day")

    channels, longest = list[Channel](), max(len(each.lines) for each in tables)
    for table in tables:
        which = f'"{table.title}"' if table.title else f"The table at line {table.lines[0]}"
        with _or_passed_over(which, notes, is_needed=len(table.lines) == longest):
            own = find_channels(table, read_timeline(table, hints, hints.timezone or zone), hints)
            # What a table's heading says of its direction holds for each of its columns that says nothing.
            heading = _heading(table) if len(tables) > 1 else ""
            channels += [
                it if words.directions(it.name) else replace(it, name=f"{heading} {it.name}".strip()) for it in own
            ]
    return Parsed(named_apart(with_released_names_apart(channels), lambda each: each.table.title or each.member), notes)


def _heading(table: Table) -> str:
    lines = table.title, *reversed(of_energy(table.preamble)[-3:])
    return next((line for line in lines if len(words.directions(line)) == 1), "")


def _size(rows: list[Row]) -> int:
    return sum(len(cells) for _, cells in rows)


@contextmanager
def _or_passed_over(which: str, notes: list[str], *, is_needed: bool) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if is_needed:
            raise
        notes.append(f"{which} is passed over: {str(error).partition(';')[0]}.")
