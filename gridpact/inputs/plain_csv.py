"""Writing what was understood of a user's file as CSV that leaves nothing open: in UTC, with both ends of each row."""

from collections.abc import Mapping
from pathlib import Path

from gridpact.arrays import Floats
from gridpact.errors import InputError
from gridpact.files import write_file
from gridpact.series import Series
from gridpact.units import iso


def write_plain_csv(path: Path, intervals: Series, columns: Mapping[str, Floats]) -> None:
    if path.exists() and not path.read_bytes().startswith(b"start,end,"):
        raise InputError(f"{path}: exists, and gridpact did not write it; name another file")

    rows = zip(intervals.starts.tolist(), intervals.ends.tolist(), *columns.values(), strict=True)
    # With more than three decimals, no reader can take the point for a thousands mark.
    lines = [",".join([iso(start), iso(end), *(f"{value:z.8f}" for value in values)]) for start, end, *values in rows]
    write_file(path, "\n".join([",".join(["start", "end", *columns]), *lines, ""]))
