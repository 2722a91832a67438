"""Opening a file of any kind, and naming it in whatever goes wrong."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridpact.errors import InputError
from gridpact.files import decode, read_bytes
from gridpact.inputs.channels import Channel, find_channels
from gridpact.inputs.file_formats import Row, text_rows, workbook_sheets
from gridpact.inputs.hints import Ambiguous, Hints
from gridpact.inputs.table import Table, find_table
from gridpact.inputs.timeline import Timeline, read_timeline


@dataclass(frozen=True)
class Parsed:
    table: Table
    timeline: Timeline
    channels: list[Channel]

    @property
    def understood(self) -> list[str]:
        timeline = self.timeline
        is_stated = np.isfinite(timeline.offset_s).mean() > 0.5
        zone = "with their own offsets or in UTC" if is_stated else f"local to {timeline.zone}"
        labels = (
            ", ".join(f'"{column.label}"' for column in timeline.columns if column.label) or "a column with no header"
        )
        return [f"Times: {labels}, {zone}."]


@contextmanager
def opened(path: Path, *, in_a_site: bool) -> Iterator[bytes]:
    data = read_bytes(path)
    try:
        yield data
    except InputError as error:
        raise InputError(
            f"{path}: {error.in_a_site if in_a_site and isinstance(error, Ambiguous) else error}"
        ) from None


def sheets_of(data: bytes) -> list[list[Row]]:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old xls workbook; save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return sorted(workbook_sheets(data), key=lambda rows: -sum(len(cells) for _, cells in rows))
    return [text_rows(decode(data))]


def parse_sheets(sheets: list[list[Row]], hints: Hints, zone: str) -> Parsed:
    """Of a workbook, take the largest sheet that holds a table."""
    table = next(filter(None, map(find_table, sheets)), None)
    if not any(sheets):
        raise InputError("is empty; download it again")
    if not table:
        raise InputError("has no rows with dates; give an export with a row for each interval or each day")
    if len(sheets) > 1:
        table.notes.append(f"Of the workbook's {len(sheets)} sheets, only the largest table is read.")
    timeline = read_timeline(table, hints, hints.timezone or zone)
    return Parsed(table, timeline, find_channels(table, timeline, hints))
