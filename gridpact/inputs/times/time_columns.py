"""Finds the columns that say when each row holds, and reads them."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gridpact.arrays import Floats, Ints
from gridpact.errors import InputError
from gridpact.inputs.hints import Hints
from gridpact.inputs.tables import words
from gridpact.inputs.tables.header import SLOTS_A_DAY
from gridpact.inputs.tables.numbers import read_numbers
from gridpact.inputs.tables.table import Column, Table
from gridpact.inputs.times.timestamps import Stamp, read_dates, read_stamp
from gridpact.inputs.times.zones import offset_s, offsets
from gridpact.units import DAY_S, HOUR_S

_HEADER_ZONES = {"cet|mez": "Europe/Brussels", "eet": "Europe/Athens", "wet": "Europe/Lisbon"}
# Intervals of five minutes in a day of 25 hours.
_MOST_A_DAY = 300


@dataclass(frozen=True)
class Timeline:
    """One time for each row of a table."""

    columns: list[Column]
    wall: Ints  # seconds since 1970 on the file's own clock
    offset_s: Floats  # NaN where that clock is the zone's
    zone: str
    length_s: Ints | None = None  # where the file gives both ends
    marks: Literal["start", "end"] | None = None

    @property
    def label(self) -> str:
        return " ".join(column.label for column in self.columns)


def read_timeline(table: Table, hints: Hints, zone: str) -> Timeline:
    dates = sorted((each for each in table.columns if each.kind == "date"), key=lambda each: words.END(each.label))
    clocks = sorted((each for each in table.columns if each.kind == "clock"), key=lambda each: words.END(each.label))
    if not dates:
        raise InputError("has no column of dates; give an export with a row for each interval or each day")

    stamps = {id(column): _stamps(column, table.lines) for column in dates + clocks}
    spelt = (
        each.date for own in stamps.values() for stamp in own for each in (stamp, stamp.until) if each and each.date
    )
    midnight = read_dates(spelt, hints.date_order, table.notes)

    def join(day: Column, clock: Column) -> Timeline:
        return _timeline([day] if day is clock else [day, clock], stamps[id(day)], stamps[id(clock)], midnight, zone)

    # A spreadsheet gives a date a time of day too, and then it is midnight all the way down.
    plain = [each for each in dates if not any(stamp.clock_s for stamp in stamps[id(each)])]
    found = [join(each, each) for each in dates if each not in plain]
    if plain and clocks:
        found += [join(plain[min(number, len(plain) - 1)], clock) for number, clock in enumerate(clocks)]
    elif plain and not found:
        ordinal = _ordinal_column(table, plain[0])
        if ordinal:
            return _numbered(join(plain[0], plain[0]), *ordinal)
        return _with_end([join(each, each) for each in plain], "start")

    chosen = _with_end(found, None)
    day_s = np.array([midnight[stamp.date] for stamp in stamps[id(chosen.columns[0])]])
    hours = (chosen.wall - day_s) / HOUR_S
    if chosen.length_s is None and hours.max() >= 24 and np.isnan(chosen.offset_s).all():
        if hours.min() >= 1 and (hours % 1 == 0).all():
            return _by_number(replace(chosen, wall=day_s), hours.astype(np.int64), 24)
        chosen = replace(chosen, marks="end")
    return replace(chosen, marks=hints.stamp) if hints.stamp and chosen.length_s is None else chosen


def _stamps(column: Column, lines: list[int]) -> list[Stamp]:
    known = {cell: read_stamp(cell) for cell in set(column.cells)}
    stamps = [stamp for cell in column.cells if (stamp := known[cell]) and (stamp.date or column.kind == "clock")]
    if len(stamps) < len(lines):
        row = next(row for row, cell in enumerate(column.cells) if known[cell] not in stamps[row : row + 1])
        raise _not_a_time(column, lines, row)
    return stamps


def _not_a_time(column: Column, lines: list[int], row: int) -> InputError:
    return InputError(f'line {lines[row]}: "{column.cells[row][:40]}" under "{column.label}" is not a time; correct it')


def _timeline(
    columns: list[Column], days: list[Stamp], clocks: list[Stamp], midnight: dict[str, int], zone: str
) -> Timeline:
    wall = np.array([midnight[day.date] + (clock.clock_s or 0) for day, clock in zip(days, clocks, strict=True)])
    stated = np.array([clock.offset_s for clock in clocks], dtype=float)
    label = " ".join(words.fold(column.label) for column in columns)

    zone = next((name for pattern, name in _HEADER_ZONES.items() if re.search(rf"\b({pattern})\b", label)), zone)
    if match := re.search(r"\b(?:utc|gmt)\b ?([-+]\d\d?)?", label):
        stated = np.where(np.isnan(stated), int(match[1] or 0) * HOUR_S, stated)

    length_s = None
    if len(ends := [clock.until for clock in clocks if clock.until]) == len(clocks):
        until = [midnight[end.date or day.date] + (end.clock_s or 0) for day, end in zip(days, ends, strict=True)]
        length_s = np.array(until) - wall
    is_start, is_end = words.START(label), words.END(label)
    marks: Literal["start", "end"] | None = "end" if is_end and not is_start else "start" if is_start else None
    return Timeline(columns, wall, stated, zone, length_s, "start" if length_s is not None else marks)


def _with_end(found: list[Timeline], marks: Literal["start"] | None) -> Timeline:
    """Choose among several columns of times, one of which may hold the ends."""
    variety = [len(np.unique(each.wall)) for each in found]
    found = [each for each, count in zip(found, variety, strict=True) if count > max(variety) / 2]
    start = min(found, key=lambda each: (each.marks == "end", bool(np.isnan(each.offset_s).any())))
    every = [column for each in found for column in each.columns]

    for end in (each for each in found if each is not start and start.length_s is None):
        if (np.isnan(start.offset_s) != np.isnan(end.offset_s)).any():
            continue
        length_s = end.wall - start.wall - np.nan_to_num(end.offset_s - start.offset_s).astype(np.int64)
        # Two columns that do not say what they are, and lie more than a step apart, are one time in two zones.
        is_unnamed = start.marks is end.marks is None and len(set(start.wall)) > 1
        if is_unnamed and abs(np.median(length_s)) > np.median(np.diff(np.unique(start.wall))):
            return replace(end if np.median(length_s) > 0 else start, columns=every, marks=marks)
        if np.median(length_s) < 0 and start.marks is end.marks is None:
            return replace(end, columns=every, length_s=-length_s, marks="start")
        if np.median(length_s) > 0:
            return replace(start, columns=every, length_s=length_s, marks="start")
    return replace(start, marks=start.marks or marks)


def _ordinal_column(table: Table, day: Column) -> tuple[Column, Ints] | None:
    """A column that counts the intervals of each day."""
    for column in sorted(table.columns, key=lambda each: not words.ORDINAL(each.label)):
        if column.kind != "number" or column.is_label or words.energy_units(column.label) or len(column.sample) < 2:
            continue
        is_named = words.ORDINAL(column.label)
        if not (is_named or all(cell.isdigit() for cell in column.cells)):
            continue

        numbers = read_numbers(column.label, column.cells, table.lines, {".", ","})
        is_count = np.isin(numbers, np.arange(_MOST_A_DAY + 1))
        if is_named and is_count.mean() > 0.9 and not is_count.all():
            raise _not_a_time(column, table.lines, int(np.argmin(is_count)))
        counts_up = len(column.sample) >= 23 and np.mean(np.abs(np.diff(numbers)) <= 1) > 0.9
        if is_count.all() and (is_named or (counts_up and len(numbers) >= 20 * len(set(day.cells)))):
            return column, numbers.astype(np.int64)
    return None


def _numbered(days: Timeline, column: Column, numbers: Ints) -> Timeline:
    if numbers.min() == 0:
        numbers = numbers + 1
    if stated := re.fullmatch(r"period of (\d+)", column.label):
        per_day = int(stated[1])
    else:
        per_day = next((count for count in SLOTS_A_DAY if numbers.max() <= count * 25 / 24), SLOTS_A_DAY[-1])
    return _by_number(replace(days, columns=[*days.columns, column]), numbers, per_day)


def _by_number(days: Timeline, numbers: Ints, per_day: int) -> Timeline:
    """On a day when the clocks change, numbers count either the time since midnight or the hours on the clock."""
    step_s, stated = DAY_S // per_day, days.offset_s.copy()
    first, last = offsets(days.wall, days.zone)[0], offsets(days.wall + DAY_S, days.zone)[0]

    for midnight in np.unique(days.wall[(first != last) & np.isnan(stated)]).tolist():
        rows = days.wall == midnight
        length_s, counts = DAY_S + int((first - last)[rows][0]), Counter(numbers[rows].tolist())
        reach_s, is_repeated = max(counts) * step_s, len(set(counts.values())) > 1
        if reach_s == length_s or (reach_s < min(DAY_S, length_s) and not is_repeated):
            stated[rows] = offset_s(midnight, days.zone)

    wall = days.wall + (numbers - 1) * step_s
    return replace(days, wall=wall, offset_s=stated, length_s=np.full(len(wall), step_s), marks="start")
