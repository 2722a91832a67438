"""A column of numbers, with either decimal mark."""

import re
from collections.abc import Sequence

import numpy as np

from gridpact.arrays import Floats
from gridpact.errors import InputError
from gridpact.inputs.hints import Ambiguous

# Characters. A longer cell is no number, and is spared the patterns.
_LONGEST = 40
_BLANK = re.compile(r"[-–?]*|n[/.]?[aedv]\.?|nan|null|none|unavailable|unknown|missing|#[\w/!?]+", re.IGNORECASE)
_NUMBER = re.compile(
    r"(?:[€£$] ?)?(?P<before>[-+−(]?)[€£$]? ?(?P<digits>(?:\d+(?:[.,'’ ]\d+)*[.,]?|[.,]\d+)(?:e[-+]?\d+)?)"
    r"(?P<after>[-)]?) ?(?P<unit>[km]?wh?|[€£$]|[a-z€£$]{1,5} ?/ ?[km]?wh)?",
    re.IGNORECASE,
)


def _cannot_mark_thousands(mark: str, other: str) -> re.Pattern[str]:
    """Finds a number in which the mark must be a decimal one, such as 0.123, 1234.567, 1,234.567 or 1.25."""
    odd_start = rf"^\D*(?:0?|\d{{4,}}|[\d '’]*\d[{other} '’][\d{other} '’]*)[{mark}]\d+\D*$"
    return re.compile(rf"{odd_start}|[{mark}](?:\d\d?|\d{{4,}})(?!\d)", re.MULTILINE)


_SHOWS = {".": _cannot_mark_thousands(".", ","), ",": _cannot_mark_thousands(",", ".")}


def is_blank(cell: str) -> bool:
    return bool(_BLANK.fullmatch(cell))


def is_number(cell: str) -> bool:
    return len(cell) < _LONGEST and bool(_NUMBER.fullmatch(cell))


def unit_in(cell: str) -> str:
    return (match["unit"] or "") if len(cell) < _LONGEST and (match := _NUMBER.fullmatch(cell)) else ""


def decimal_marks(cells: Sequence[str]) -> set[str]:
    text = "\n".join(cell for cell in set(cells) if len(cell) < _LONGEST)
    return {mark for mark, pattern in _SHOWS.items() if mark in text and pattern.search(text)}


def read_numbers(label: str, cells: Sequence[str], lines: Sequence[int], marks: set[str]) -> Floats:
    """`marks` are the decimal marks known to be in use. A blank is NaN."""
    unique = dict.fromkeys(cells)
    marks = marks or _guess_mark(label, [cell for cell in unique if is_number(cell)])

    def read(cell: str) -> float:
        if len(cell) < _LONGEST and (match := _NUMBER.fullmatch(cell)):
            digits = match["digits"]
            mark = max(marks, key=digits.rfind)
            whole, _, fraction = digits.partition(mark)
            if re.fullmatch(r"\d*(e.*)?|\d{1,3}([.,'’ ]\d{3})+", whole, re.I) and not re.search(r"[.,'’ ]", fraction):
                value = float(re.sub(r"[.,'’ ]", "", whole) + ("." + fraction if fraction else ""))
                if abs(value) < 1e19:
                    return -value if match["before"] in ("-", "−", "(") or match["after"] == "-" else value
        if is_blank(cell):
            return np.nan
        raise InputError(f'line {lines[cells.index(cell)]}: "{cell[:40]}" under "{label}" is not a number; correct it')

    known = {cell: read(cell) for cell in unique}
    return np.array([known[cell] for cell in cells])


def _guess_mark(label: str, cells: list[str]) -> set[str]:
    """Every mark here has three digits after it. Beside 987, 1,234 may be a thousand; beside 2, it is not."""
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    if not marked:
        return {"."}
    mark = "," if "," in marked[0] else "."
    if any(cell.count(mark) > 1 for cell in marked):
        return {".", ","} - {mark}
    if any(re.fullmatch(r"\D*[1-9]\d\d\D*", cell) for cell in set(cells) - set(marked)):
        raise Ambiguous(f'"{marked[0]}" under "{label}" may have decimals or thousands', "decimal", "point or comma")
    return {mark}
