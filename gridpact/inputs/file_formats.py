"""Rows of text from a CSV, xlsx or JSON file."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime, time, timedelta
from typing import Any

from gridpact.errors import InputError
from gridpact.files import MAX_FILE_MB, parse_json

# These hold a year of readings every 20 seconds, and a day's row of minutes, within a laptop's memory.
MAX_ROWS = 2_000_000
MAX_COLUMNS = 2000
MAX_CELLS = 30_000_000
# Levels of JSON or XML. Real exports have under ten.
MAX_NESTING = 32
_MAX_UNPACKED_MB = 4 * MAX_FILE_MB

# The line number, and the cells.
Row = tuple[int, list[str]]


def text_rows(text: str) -> list[Row]:
    if re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text):
        return _limited(enumerate(_json_rows(parse_json(text, source="its text")), 1))
    if text.count("\n") > MAX_ROWS:
        raise _too_large()

    text = re.sub(r"(?i)\A\s*\"?sep=.\"?[^\n]*", "", unicodedata.normalize("NFKC", text).replace("\0", ""))
    rows = _limited(_csv_rows(text))
    # Saved again by a spreadsheet that did not split it, a file has each whole line in one cell.
    if len(rows) > 1 and text.lstrip().startswith('"') and not any(any(cells[1:]) for _, cells in rows):
        return _limited(_csv_rows("\n".join(cells[0] for _, cells in rows)))
    return rows


def workbook_sheets(data: bytes) -> list[list[Row]]:
    from openpyxl import load_workbook

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > _MAX_UNPACKED_MB * 2**20:
            raise InputError(f"unpacks to more than {_MAX_UNPACKED_MB} MB; split it or leave some out")
        with warnings.catch_warnings(action="ignore"):
            sheets = []
            for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                # Some programs write a wrong size into the sheet.
                sheet.reset_dimensions()
                sheets.append(_limited(enumerate((list(map(_cell, row)) for row in sheet.values), 1)))
            return sheets
    except InputError:
        raise
    except Exception:
        raise InputError(
            "is a zip file but not a readable xlsx workbook; unpack it, or save it as xlsx or CSV"
        ) from None


def _limited(rows: Iterable[Row]) -> list[Row]:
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
    reader = csv.reader(io.StringIO(text), delimiter=_separator(text), skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: is not CSV ({error}); correct that line") from None


def _separator(text: str) -> str:
    """Commas come last, because they may be decimal ones."""
    lines = [re.sub(r'"[^"]*"', "x", line) for line in text[:200_000].split("\n")[:200] if re.search(r"\d", line)]
    counts = {mark: sum(mark in line.strip() for line in lines) for mark in "\t;|,"}
    return next((mark for mark, count in counts.items() if count > max(counts.values()) / 2), ",")


def _cell(value: object) -> str:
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


def _json_rows(document: Any) -> Iterator[list[str]]:
    """The longest list of records, or of lists side by side, under the document's other values."""
    lists: list[tuple[str, list[Any]]] = []
    for key, value in _leaves("", document, 0):
        if isinstance(value, list):
            lists.append((key, value))
        else:
            yield [f"{key}: {_cell(value)}"]

    longest = max((value for _, value in lists), key=len, default=[])
    if longest and isinstance(longest[0], dict):
        records = [dict(_leaves("", each, 0)) for each in longest]
        yield (keys := list(Counter(key for record in records for key in record)))
        yield from ([_cell(record.get(key)) for key in keys] for record in records)
    elif longest and isinstance(longest[0], list):
        yield from (list(map(_cell, each)) for each in longest if isinstance(each, list))
    else:
        columns = {key: value for key, value in lists if len(value) == len(longest)}
        yield list(columns)
        yield from (list(map(_cell, cells)) for cells in zip(*columns.values(), strict=True))


def _leaves(key: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > MAX_NESTING:
        raise InputError(f"is nested more than {MAX_NESTING} deep; flatten it")
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(f"{key} {name}".strip(), inner, depth + 1)
    else:
        yield key, value
