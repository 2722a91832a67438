"""Rows of text from a CSV or xlsx file."""

import csv
import io
import re
import sys
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import datetime, time, timedelta
from typing import NamedTuple

from gridpact.errors import InputError
from gridpact.files import MAX_FILE_MB

# These hold a year of readings every 20 seconds, and a day's row of minutes, within a laptop's memory.
MAX_ROWS = 2_000_000
MAX_COLUMNS = 2000
MAX_CELLS = 30_000_000
# Levels of JSON or XML. Real exports have under ten.
MAX_NESTING = 32
_MAX_UNPACKED_MB = 4 * MAX_FILE_MB

_SEPARATORS = "\t;|,"

# The line number, and the cells.
Row = tuple[int, list[str]]


class Sheet(NamedTuple):
    title: str  # of a workbook's sheet, or the key of a list in JSON
    rows: list[Row]


def text_rows(text: str) -> list[Row]:
    if text.count("\n") > MAX_ROWS or max(map(text.count, _SEPARATORS)) > MAX_CELLS:
        raise _too_large()

    text = re.sub(r"(?i)\A\s*\"?sep=.\"?[^\n]*", "", unicodedata.normalize("NFKC", text).replace("\0", ""))
    rows = limited(_csv_rows(text))
    # Saved again by a spreadsheet that did not split it, a file has each whole line in one cell.
    if len(rows) > 1 and text.lstrip().startswith('"') and not any(any(cells[1:]) for _, cells in rows):
        return limited(_csv_rows("\n".join(cells[0] for _, cells in rows)))
    return rows


def workbook_sheets(data: bytes) -> list[Sheet]:
    from openpyxl import load_workbook

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MAX_UNPACKED_MB * 2**20:
            raise InputError(f"unpacks to more than {_MAX_UNPACKED_MB} MB; split it or leave some out")
        with warnings.catch_warnings(action="ignore"):
            sheets = []
            for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                # Some programs write a wrong size into the sheet.
                sheet.reset_dimensions()
                rows = limited(enumerate((list(map(cell_text, row)) for row in sheet.values), 1))
                sheets.append(Sheet(sheet.title, rows))
                if sum(len(cells) for each in sheets for _, cells in each.rows) > MAX_CELLS:
                    raise _too_large()
            return sheets
    except (InputError, MemoryError):
        raise
    except Exception:
        raise InputError(
            "is a zip file but not a readable xlsx workbook; unpack it, or save it as xlsx or CSV"
        ) from None


def limited(rows: Iterable[Row]) -> list[Row]:
    kept, count = [], 0
    for line, cells in rows:
        count += len(cells)
        if line > MAX_ROWS or len(cells) > MAX_COLUMNS or count > MAX_CELLS:
            raise _too_large()
        if any(cells):
            kept.append((line, cells))
    return kept


def _too_large() -> InputError:
    return InputError(f"has over {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells; split it")


def _csv_rows(text: str) -> Iterator[Row]:
    separator = _separator(text)
    # Twice the limit, since some may stand in quotes.
    if re.search(rf"(?m)^(?:[^{separator}\n]*+[{separator}]){{{2 * MAX_COLUMNS}}}", text):
        raise _too_large()
    reader = csv.reader(
        (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text)), delimiter=separator, skipinitialspace=True
    )
    try:
        for cells in reader:
            # A year of many members holds the same few thousand numbers millions of times.
            yield reader.line_num, [sys.intern(cell.strip()) for cell in cells]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: is not CSV ({error}); correct that line") from None


def _separator(text: str) -> str:
    """Commas come last, because they may be decimal ones."""
    first = text[:200_000].split("\n")[:200]
    head = [re.sub(r'"[^"]*"', "x", line).strip() for line in first]
    lines = [bare for bare, line in zip(head, first, strict=True) if re.search(r"\d", line)]
    counts = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS}
    # A bar also stands within names. It does not separate if a header with none has as many commas as the rows.
    if lines and lines[-1].count(",") in {line.count(",") for line in head if "," in line and "|" not in line}:
        counts["|"] = 0 if counts["|"] > len(lines) / 2 else counts["|"]
    return next((mark for mark, count in counts.items() if count > max(counts.values()) / 2), ",")


def cell_text(value: object) -> str:
    if isinstance(value, datetime):
        # A spreadsheet keeps a time as a fraction of a day, which is seldom a whole second.
        return (value + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(value, time):
        value = timedelta(hours=value.hour, minutes=value.minute, seconds=value.second + value.microsecond / 1e6)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float):
        # A fourth decimal shows that the point is no thousands mark.
        return str(int(value)) if value.is_integer() else re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
    return "" if value is None else unicodedata.normalize("NFKC", str(value)).strip()
