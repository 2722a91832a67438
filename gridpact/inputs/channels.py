"""The series in a table: one for each column of numbers and, where a column names them, for each kind of row."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridpact.arrays import Floats, Ints
from gridpact.errors import InputError
from gridpact.inputs import words
from gridpact.inputs.hints import Ambiguous, Hints
from gridpact.inputs.numbers import decimal_marks, read_numbers, unit_in
from gridpact.inputs.table import Column, Table
from gridpact.inputs.timeline import Timeline

# A column with more different cells than this holds values, and does not name kinds of rows.
_MOST_KINDS = 50
# With this many rows for each time, a table holds several series. The repeated hour in autumn gives far fewer.
_SEVERAL_SERIES = 1.3


@dataclass(frozen=True)
class Channel:
    name: str
    unit_text: str  # what its own cells, or a column of units, say
    column: Column
    rows: Ints  # oldest first
    table: Table
    marks: set[str]

    @cached_property
    def values(self) -> Floats:
        """Read when first needed, so that a fault in a column that is not used does no harm."""
        rows = self.rows.tolist()
        cells, lines = [self.column.cells[row] for row in rows], [self.table.lines[row] for row in rows]
        return read_numbers(self.column.label, cells, lines, self.marks)


def find_channels(table: Table, timeline: Timeline, hints: Hints) -> list[Channel]:
    others = [each for each in table.columns if not any(each is used for used in timeline.columns)]
    naming = _naming_column(others, timeline)
    numbers = [each for each in others if each.kind == "number" and each is not naming]
    if not numbers:
        raise InputError("has dates but no column of numbers; give an export that holds values")
    units = next((each for each in others if each.kind == "text" and _holds_units(each)), None)

    kinds: dict[tuple[str, str], list[int]] = defaultdict(list)
    blank = [""] * len(table.lines)
    for row, kind in enumerate(zip(naming.cells if naming else blank, units.cells if units else blank, strict=True)):
        kinds[kind].append(row)

    shown = [{"." if hints.decimal == "point" else ","} if hints.decimal else decimal_marks(c.cells) for c in numbers]
    channels = [
        Channel(
            " ".join(filter(None, (kind, column.label))) or f"column {table.columns.index(column) + 1}",
            f"{unit} {unit_in(column.sample[0])}".strip(),
            column,
            _oldest_first(np.array(rows), timeline),
            table,
            marks or set().union(*shown),
        )
        for column, marks in zip(numbers, shown, strict=True)
        for (kind, unit), rows in kinds.items()
        if any(column.cells[row] for row in rows)
    ]
    names = [channel.name for channel in channels]
    return [
        replace(each, name=f"{each.name} {each.unit_text or number}") if names.count(each.name) > 1 else each
        for number, each in enumerate(channels, 1)
    ]


def named(channels: list[Channel], wanted: str, key: str) -> list[Channel]:
    """Return the channel with this name or, failing that, all whose names hold it."""
    wanted = words.fold(wanted)
    found = [each for each in channels if words.fold(each.name) == wanted]
    if not (found := found or [each for each in channels if wanted in words.fold(each.name)]):
        raise Ambiguous(f'has no column "{wanted}"', key, listed(channels))
    return found


def listed(channels: list[Channel]) -> str:
    return " or ".join(f'"{each.name}"' for each in channels[:12])


def _naming_column(columns: list[Column], timeline: Timeline) -> Column | None:
    """The column that gives each row's direction or, where times repeat, tells their rows apart."""
    few = [each for each in columns if each.kind in ("text", "number") and len(each.sample) <= _MOST_KINDS]
    few = [each for each in few if each.kind == "text" or words.LABELLING(each.label)]

    def directed(column: Column) -> int:
        kinds = (words.IMPORT, words.EXPORT, words.CONSUMPTION, words.GENERATION)
        telling = {cell for cell in column.sample if any(kind(cell) for kind in kinds)}
        return sum(cell in telling for cell in column.cells)

    def told_apart(column: Column) -> int:
        return len(set(zip(timeline.wall.tolist(), column.cells, strict=True)))

    times = len(np.unique(timeline.wall))
    if _SEVERAL_SERIES * times < len(timeline.wall) and few:
        best = max(few, key=lambda each: (round(told_apart(each) / times, 1), directed(each)))
        if told_apart(best) > _SEVERAL_SERIES * times:
            return best
    return next((each for each in few if directed(each) == len(each.cells)), None)


def _holds_units(column: Column) -> bool:
    is_unit = [len(cell) < 16 and bool(words.energy_units(cell) or words.price_units(cell)) for cell in column.sample]
    return any(is_unit) and len(is_unit) < 10


def _oldest_first(rows: Ints, timeline: Timeline) -> Ints:
    return rows[::-1] if np.sign(np.diff(timeline.wall[rows])).sum() < 0 else rows
