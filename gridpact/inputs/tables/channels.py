"""The series in a table: one for each column of numbers and, where columns name them, for each kind of row."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridpact.arrays import Floats, Ints
from gridpact.errors import InputError
from gridpact.inputs.formats.csv_and_xlsx import MAX_COLUMNS
from gridpact.inputs.hints import Ambiguous, Hints
from gridpact.inputs.tables import words
from gridpact.inputs.tables.numbers import decimal_marks, is_blank, read_numbers, unit_in
from gridpact.inputs.tables.table import Column, Table
from gridpact.inputs.times.time_columns import Timeline

# A column with more different cells than this holds values, and does not name kinds of rows; unless it names members.
_MOST_KINDS = 50
# With this many rows for each time, a table holds several series. The repeated hour in autumn gives far fewer.
_SEVERAL_SERIES = 1.3
_MOST_LISTED = 12
# Two sums of the same energy differ by less than this share, for their rounding.
AGREES = 0.01


@dataclass(frozen=True)
class Channel:
    name: str
    unit_text: str  # what its own cells, or a column of units, say
    column: Column
    rows: Ints  # oldest first
    table: Table
    marks: set[str]
    timeline: Timeline
    member: str  # whose it is, where the file says
    total_rows: Ints  # each spans several of the others
    released_name: str  # what release 0.1.0 called it, which a site file's hint may still do

    @cached_property
    def values(self) -> Floats:
        """Read when first needed, so that a fault in a column that is not used does no harm."""
        return self.read(self.rows)

    @property
    def count(self) -> int:
        """Of the rows that have a value."""
        return int(np.isfinite(self.values).sum())

    @property
    def sum(self) -> float:
        return float(np.nansum(self.values))

    def read(self, rows: Ints) -> Floats:
        places = rows.tolist()
        cells, lines = [self.column.cells[row] for row in places], [self.table.lines[row] for row in places]
        return read_numbers(self.column.label, cells, lines, self.marks)


def find_channels(table: Table, timeline: Timeline, hints: Hints) -> list[Channel]:
    others = [each for each in table.columns if not any(each is used for used in timeline.columns)]
    naming = _naming_columns(others, timeline)
    numbers = [each for each in others if each.kind == "number" and not any(each is it for it in naming)]
    if not (numbers := [each for each in numbers if not each.is_label]):
        raise InputError("has dates but no column of numbers; give an export that holds values")

    whose = [_names_members(each) for each in naming]
    sole = [each.sample[0] for each in others if len(each.sample) == 1 and _names_members(each)]
    heading = words.METERING_POINT.search(" ".join([table.heading, *sole]))
    points = {found[0] for each in numbers if (found := words.METERING_POINT.search(each.label))}
    if heading and heading[0] in points and len(points) > 1:
        heading = None  # it is one of the members', and a column beside theirs is nobody's
    shown = [{"." if hints.decimal == "point" else ","} if hints.decimal else decimal_marks(c.cells) for c in numbers]
    kinds, channels = _Kinds(table, naming, timeline), list[Channel]()
    for column, marks in zip(numbers, shown, strict=True):
        in_the_label = words.METERING_POINT.search(column.label) or heading
        for (*kind, unit), (rows, totals) in kinds.of(column).items():
            name = " ".join(filter(None, (*map(_spelt_out, kind, naming), column.label)))
            name = name or f"column {table.columns.index(column) + 1}"
            members = [cell for cell, is_member in zip(kind, whose, strict=True) if is_member]
            member = members[0] if members else in_the_label[0] if in_the_label else ""
            unit_text, decimals = f"{unit} {unit_in(column.sample[0])}".strip(), marks or set().union(*shown)
            if any(column.cells[row] for row in rows):
                released_name = " ".join(filter(None, (*kind, column.released_label)))
                channels.append(
                    Channel(name, unit_text, column, rows, table, decimals, timeline, member, totals, released_name)
                )
    sums = (place for place, each in enumerate(channels) if _sums_the_members(each, channels))
    first_sum = next(sums, len(channels))
    channels[first_sum:] = [replace(each, member="") for each in channels[first_sum:]]
    return named_apart(channels, lambda each: each.unit_text)


def _spelt_out(cell: str, column: Column) -> str:
    """A yes under a label such as "Solar" marks the rows of the export."""
    return f"{column.label} {cell}" if words.YES(cell) and words.directions(column.label) == {"out"} else cell


def _sums_the_members(total: Channel, channels: list[Channel]) -> bool:
    """Only its values tell such a column from one of the last member's own."""
    if not (total.column.is_after_members and words.TOTAL(total.name)):
        return False
    directions = words.directions(total.name)
    alike = [it for it in channels if words.directions(it.name) == directions]
    parts = [it for it in alike if not (words.TOTAL(it.name) or words.ALLOCATED(it.name))]
    summed = np.zeros(len(total.table.lines))
    try:
        for part in parts:
            summed[part.rows] += np.nan_to_num(part.values)
        has_others = any(np.nansum(it.values) for it in parts if it.member != total.member)
        return has_others and bool(np.nansum(abs(total.values - summed[total.rows])) < AGREES * summed.sum())
    except InputError:  # in a column that may never be used
        return False


class _Kinds:
    """A table's rows, by what its naming columns and a column of units say of them."""

    def __init__(self, table: Table, naming: list[Column], timeline: Timeline) -> None:
        self._table, self._naming, self._timeline = table, naming, timeline
        self._units = [place for place, each in enumerate(table.columns) if each.kind == "text" and _holds_units(each)]
        self._found: dict[int | None, dict[tuple[str, ...], tuple[Ints, Ints]]] = {}

    def of(self, column: Column) -> dict[tuple[str, ...], tuple[Ints, Ints]]:
        """For each kind, with its unit last: its rows, and those that are totals of others."""
        own = next(place for place, each in enumerate(self._table.columns) if each is column)
        possible = [each for each in self._units if not _is_a_status(self._table.columns[each], column)]
        place = min(possible, key=lambda each: abs(each - own - 0.1), default=None)
        if place not in self._found:
            units = [""] * len(column.cells) if place is None else self._table.columns[place].cells
            usual = next((cell for cell in units if not is_blank(cell)), "") if len(self._units) > 1 else ""
            units = [usual if is_blank(cell) else cell for cell in units]
            kinds: dict[tuple[str, ...], list[int]] = defaultdict(list)
            for row, kind in enumerate(zip(*(each.cells for each in self._naming), units, strict=True)):
                kinds[kind].append(row)
            if len(kinds) > 4 * MAX_COLUMNS:
                raise InputError(f"has over {4 * MAX_COLUMNS:,} kinds of rows; split it")
            self._found[place] = {kind: self._parted(np.array(rows)) for kind, rows in kinds.items()}
        return self._found[place]

    def _parted(self, rows: Ints) -> tuple[Ints, Ints]:
        wall, length_s = self._timeline.wall, self._timeline.length_s
        rows = rows[::-1] if np.sign(np.diff(wall[rows])).sum() < 0 else rows
        if length_s is None:
            return rows, rows[:0]
        starts = np.unique(wall[rows])
        spanned = np.searchsorted(starts, wall[rows] + length_s[rows]) - np.searchsorted(starts, wall[rows])
        # A row whose end is stamped after the clocks have gone back or forward seems an hour longer.
        is_total = (spanned > 1) & (length_s[rows] > np.median(length_s[rows]) + 3600)
        return rows[~is_total], rows[is_total]


def named_apart(channels: list[Channel], detail: Callable[[Channel], str]) -> list[Channel]:
    """Those with one name get a detail added to it or, if that does not do, their number among all."""
    counts = Counter(each.name for each in channels)
    channels = [replace(it, name=f"{it.name} {detail(it)}".strip()) if counts[it.name] > 1 else it for it in channels]
    counts = Counter(each.name for each in channels)
    return [replace(it, name=f"{it.name} {n}") if counts[it.name] > 1 else it for n, it in enumerate(channels, 1)]


def named(channels: list[Channel], wanted: str, key: str) -> list[Channel]:
    """Return the channel with this name or, failing that, all whose names hold it: as whole words, or else at all."""
    part = re.escape(wanted := words.fold(wanted))
    names, released = [it.name for it in channels], [it.released_name for it in channels]
    whole, as_words = f"^{part}$", rf"(?<!\w){part}(?!\w)"
    for pattern, texts in (whole, names), (whole, released), (as_words, names), (part, names), (part, released):
        if found := [it for it, text in zip(channels, texts, strict=True) if re.search(pattern, words.fold(text))]:
            return found
    raise Ambiguous(f'has no column "{wanted}"', key, listed(channels))


def with_released_names_apart(channels: list[Channel]) -> list[Channel]:
    """Release 0.1.0 added to a repeated name its unit or else its number among all."""
    counts = Counter(each.released_name for each in channels)
    return [
        replace(it, released_name=f"{it.released_name} {it.unit_text or n}") if counts[it.released_name] > 1 else it
        for n, it in enumerate(channels, 1)
    ]


def listed(channels: list[Channel]) -> str:
    return choices([each.name for each in channels])


def choices(names: Sequence[str]) -> str:
    more = f" or {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return " or ".join(f'"{name}"' for name in names[:_MOST_LISTED]) + more


def _names_members(column: Column) -> bool:
    is_said = words.MEMBER(column.label) or all(map(words.METERING_POINT.fullmatch, column.sample))
    return is_said and not words.energy_units(column.label) and not all(map(words.directions, column.sample))


def _naming_columns(columns: list[Column], timeline: Timeline) -> list[Column]:
    """Those that tell apart the rows of one time, or else one that gives each row's direction."""

    def may_name(column: Column) -> bool:
        is_label = column.kind == "text" or column.is_label or words.LABELLING(column.label)
        is_few = is_label and len(column.sample) <= _MOST_KINDS
        return column.kind in ("text", "number") and (is_few or _names_members(column))

    def directed(column: Column) -> int:
        telling = {cell for cell in column.sample if words.directions(cell)}
        return sum(cell in telling for cell in column.cells)

    def with_column(column: Column) -> Ints:
        codes = {cell: code for code, cell in enumerate(set(column.cells))}
        pairs = series * len(codes) + np.array([codes[cell] for cell in column.cells])
        return np.unique(pairs, return_inverse=True)[1]

    few, naming = [*filter(may_name, columns)], list[Column]()
    series = np.unique(timeline.wall, return_inverse=True)[1]  # a number for each set of rows that look alike
    while few and (count := series.max() + 1) < len(series):
        told = {id(each): (with_column(each).max() + 1) / count for each in few}
        best = max(few, key=lambda each: (round(told[id(each)], 1), _names_members(each), directed(each)))
        if told[id(best)] <= (1 if _names_members(best) else _SEVERAL_SERIES):
            break
        series, few = with_column(best), [each for each in few if each is not best]
        naming.append(best)
    if not any(directed(each) for each in naming):
        naming += [each for each in few if directed(each) == len(each.cells)][:1]
    return [each for each in columns if any(each is it for it in naming)]


def _holds_units(column: Column) -> bool:
    is_unit = [len(cell) < 16 and bool(words.energy_units(cell) or words.price_units(cell)) for cell in column.sample]
    return any(is_unit) and len(is_unit) < 10


def _is_a_status(texts: Column, values: Column) -> bool:
    """German-speaking operators mark a measured value with "W", for "wahrer Wert"."""
    units = {cell.upper() for cell in texts.sample if words.energy_units(cell) or words.price_units(cell)}
    if units != {"W"} or words.UNIT(texts.label):
        return False
    return words.STATUS(texts.label) or bool(words.energy_units(values.label) - {"W"})
