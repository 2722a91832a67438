"""Dates and times of day, however they are spelt."""

import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gridpact.errors import InputError
from gridpact.inputs.hints import Ambiguous
from gridpact.inputs.tables.words import fold
from gridpact.units import DAY_S, HOUR_S

_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrt|maa|mae|mrz", "apr|avr|abr", "may|mai|mei|mag", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic",
)  # fmt: skip
_ZONE_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **dict.fromkeys(("cet", "mez", "bst", "west"), 1),
    **dict.fromkeys(("cest", "mesz", "eet"), 2),
    "eest": 3,
}

_DATE = (
    r"(?:[^\W\d]{2,14}(?:-feira)?\.?,? )??"
    r"(\d{1,4} ?[-./] ?\d\d? ?[-./] ?(?:\d{4}|\d\d?)\.?|(?:19|20)\d{6}"
    r"|\d\d?[-./ ]{0,2}[^\W\d]{3,10}[-.,/ ]{0,2}(?:\d{4}|\d\d)|[^\W\d]{3,10}\.? \d\d?,? \d{4})"
)
_CLOCK = (
    r"(\d\d?[:h.]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]m|(?<=[\dt])\d{4}(?:\d\d)?)(?: ?uhr| ?h)?"
)
_OFFSET = r"(?:[a-z]{3,4})? ?[-+]\d\d?(?::?\d\d)?"
_ZONE = rf"(?: ?\(?({_OFFSET}|{'|'.join(_ZONE_HOURS)})\)?(?:\[[a-z/_]+\])?| \([a-z/]+\))?"
_STAMP = re.compile(rf"{_DATE}(?:(?:t|,? +| - |_|){_CLOCK}{_ZONE})?", re.IGNORECASE)
_CLOCK_ALONE = re.compile(rf"(?=\d\d?(?:[:h]| ?[ap]m)){_CLOCK}{_ZONE}", re.IGNORECASE)
_HOURS = re.compile(r"([012]?\d) ?h? ?[-–] ?([012]?\d)(?: ?h| uhr)?", re.IGNORECASE)
_RANGE_MARK = re.compile(r" ?[-–] ?| (?:to|bis|tot|a|à) |/|(?<=:\d\d) (?=\d\d?:)", re.IGNORECASE)


class Stamp(NamedTuple):
    date: str  # as it is spelt, since its order is known only from the whole column
    clock_s: int | None
    offset_s: int | None
    until: "Stamp | None" = None


def read_stamp(text: str) -> Stamp | None:
    """Read a date, a time of day or both, or a range of them."""
    if not 3 <= len(text) <= 90:
        return None
    if text.startswith('="'):  # to keep a spreadsheet from rewriting it
        text = text.strip('="')
    if (hours := _HOURS.fullmatch(text)) and int(hours[2]) in (int(hours[1]) + 1, int(hours[1]) - 23):
        return Stamp("", int(hours[1]) * HOUR_S, None, Stamp("", (int(hours[1]) + 1) * HOUR_S, None))
    # In a long file the dates and the times of day each repeat, though no whole stamp does.
    if text[10:11] in ("T", " ") and "-" not in text[11:18]:
        day, clock = _repeating(text[:10]), _repeating(text[11:])
        if day and clock and day.clock_s is None and not clock.date:
            return Stamp(day.date, clock.clock_s, clock.offset_s)
    # "00:00-00:15" is a range, though it could be a time with an offset.
    if (whole := _single(text)) and not (
        whole.offset_s and re.fullmatch(r"[^t]*(?<!:\d\d):\d\d ?- ?\d\d?:\d\d", text.lower())
    ):
        return whole
    for mark in _RANGE_MARK.finditer(text):
        if (first := _single(text[: mark.start()])) and (second := _single(text[mark.end() :])):
            return first._replace(until=second)
    return whole


def _single(text: str) -> Stamp | None:
    if match := _STAMP.fullmatch(text):
        day, clock, zone = match.groups()
    elif match := _CLOCK_ALONE.fullmatch(text):
        day, (clock, zone) = "", match.groups()
    else:
        return None
    clock_s = _clock_s(clock) if clock else None
    if (day and not _parts(day)) or (clock and clock_s is None):
        return None
    return Stamp(day, clock_s, _offset_s(zone) if zone else None)


_repeating = lru_cache(maxsize=4096)(_single)


@lru_cache(maxsize=4096)
def _clock_s(text: str) -> int | None:
    fields = re.findall(r"\d\d?", text)
    hour, minute, second = map(int, [*fields, "0", "0"][:3])
    if half := re.search("[ap]", text.lower()):
        hour = hour % 12 + (12 if half[0] == "p" else 0)
    return hour * HOUR_S + minute * 60 + second if hour <= 25 and max(minute, second) < 60 else None


@lru_cache(maxsize=256)
def _offset_s(text: str) -> int:
    if not (match := re.search(r"([-+])(\d\d??):?(\d\d)?$", text)):
        return _ZONE_HOURS[text.lower()] * HOUR_S
    return (int(match[2]) * HOUR_S + int(match[3] or 0) * 60) * (1 if match[1] == "+" else -1)


@lru_cache(maxsize=2**14)
def _parts(text: str) -> tuple[int, int, int, str] | None:
    """Return a date's three numbers, and their order if the spelling shows it."""
    numbers = [int(each) for each in re.findall(r"\d+", text)]
    if word := re.search(r"[^\W\d]+", fold(text)):
        months = [number for number, names in enumerate(_MONTHS, 1) if re.match(names, word[0])]
        return (numbers[0], months[0], numbers[1], "dmy") if months else None
    if len(numbers) == 1:
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
        return (year, month, day, "ymd") if 1 <= month <= 12 and 1 <= day <= 31 else None
    first, second, third = numbers
    # An OBIS code such as 1.8.0 is no date.
    if not (first and second) or not re.search(r"^\d{4}|\d\d\.?$", text):
        return None
    return first, second, third, "ymd" if first > 31 else ""


def _day(text: str, order: str) -> int | None:
    parts = _parts(text)
    assert parts
    fields = dict(zip(parts[3] or order, parts[:3], strict=True))
    try:
        day = date(fields["y"] + 2000 if fields["y"] < 100 else fields["y"], fields["m"], fields["d"])
    except ValueError:
        return None
    return day.toordinal() - date(1970, 1, 1).toordinal() if 1971 <= day.year <= 2105 else None


def read_dates(texts: Iterable[str], order: str | None, notes: list[str]) -> dict[str, int]:
    """Return the midnight of each date, in seconds on the wall clock since 1970."""
    unique = list(dict.fromkeys(texts))
    readings = {each: [_day(text, each) for text in unique] for each in ([order] if order else ["dmy", "mdy", "ymd"])}
    possible = {each: np.array(days) for each, days in readings.items() if None not in days}
    if not possible:
        days = min(readings.values(), key=lambda days: days.count(None))
        raise InputError(
            f'"{unique[days.index(None)]}" is not a date from 1971 to 2105, read like the others; correct it'
        )

    # Of readings that differ, the right one has its days follow each other.
    spans = {each: int(np.ptp(days)) for each, days in possible.items()}
    best = [each for each in possible if spans[each] <= 2 * min(spans.values())]
    if "dmy" in best and all("." in text for text in unique):
        best, possible = ["dmy"], {"dmy": possible["dmy"]}
    elif "ymd" in best[1:] and not all("-" in text for text in unique):
        best.remove("ymd")
    if any((possible[each] != possible[best[0]]).any() for each in best):
        raise Ambiguous(f'in "{unique[0]}" either number could be the month', "date_order", " or ".join(best))
    if any((days != possible[best[0]]).any() for days in possible.values()):
        notes.append(
            f'Dates are read as {best[0]}, so that "{unique[0]}" and the rest follow on; --date-order changes that.'
        )
    return dict(zip(unique, (possible[best[0]] * DAY_S).tolist(), strict=True))
