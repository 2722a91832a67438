"""A CSV file with a time in its first column and numbers in the others."""

import csv
import io
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridpact.errors import InputError
from gridpact.files import read_text
from gridpact.series import Series


def read_columns(path: Path, zone: str) -> dict[str, Series]:
    """Each row starts an interval as long as the usual step between rows. An empty cell is a gap."""
    text = read_text(path).lstrip("\n")
    delimiter = max("\t;,", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: is not CSV ({error}); correct that line") from None
    if len(rows) < 3:
        raise InputError(f"{path}: has too few rows; it needs a header and at least two times")

    names = [name.strip() for name in rows[0][1][1:]]
    starts, values = np.zeros(len(rows) - 1, dtype=np.int64), np.full((len(rows) - 1, len(names)), np.nan)
    for index, (line, row) in enumerate(rows[1:]):
        try:
            starts[index] = parse_time(row[0].strip(), zone)
            cells = [cell.strip().replace(",", ".") for cell in row[1 : len(names) + 1]]
            values[index, : len(cells)] = [_finite(cell) if cell else np.nan for cell in cells]
        except ValueError as error:
            raise InputError(f"{path}: line {line}: {error}; write an ISO 8601 time, then numbers") from None
        if index and starts[index] <= starts[index - 1]:
            raise InputError(f"{path}: line {line}: the time is not after the one above; sort the rows")

    step = int(np.median(np.diff(starts)))
    ends = np.minimum(starts + step, np.append(starts[1:], starts[-1] + step))
    known = np.isfinite(values)
    return {
        name: Series(starts[known[:, column]], ends[known[:, column]], values[known[:, column], column])
        for column, name in enumerate(names)
    }


def parse_time(text: str, zone: str) -> int:
    """Read ISO 8601. Without an offset, the time is local."""
    moment = datetime.fromisoformat(text)
    return round((moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(zone))).timestamp())


def _finite(cell: str) -> float:
    if not np.isfinite(value := float(cell)):
        raise ValueError(f"{cell!r} is not a finite number")
    return value
