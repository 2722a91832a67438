"""The XML in which ENTSO-E publishes day-ahead prices."""

import math
import re
from datetime import datetime
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from gridpact.errors import InputError
from gridpact.inputs.formats.csv_and_xlsx import MAX_ROWS
from gridpact.inputs.hints import Ambiguous
from gridpact.series import Series

# Under this type of curve, a position that is left out repeats the price before it.
_REPEATS = "A03"
_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"


class _Period(NamedTuple):
    start: int
    end: int
    step_s: int
    prices: dict[int, float]  # by position, from 1
    repeats: bool


def entsoe_prices(root: Element, column: str | None, notes: list[str]) -> tuple[Series, str]:
    """Return the prices as they stand, and their unit. `column` picks a zone or an auction."""
    if root.tag == "Acknowledgement_MarketDocument":
        raise InputError(f'holds no prices, since ENTSO-E says "{root.findtext("Reason/text", "")[:200]}"')
    by_name: dict[str, list[Element]] = {}
    for series in root.findall("TimeSeries"):
        if series.find("Period/Point/price.amount") is not None:
            name = f"{series.findtext('in_Domain.mRID', '')} sequence {series.findtext(_SEQUENCE, '1')}".strip()
            by_name.setdefault(name, []).append(series)
    if not by_name:
        raise InputError("is XML, but holds no prices in ENTSO-E's form; give its day-ahead prices, or a CSV")

    names = [name for name in by_name if (column or "sequence 1").lower() in name.lower()]
    if len(names := names or ([] if column else [*by_name])) != 1:
        raise Ambiguous("several series could be the price", "column", " or ".join(f'"{each}"' for each in by_name))
    if others := [f'"{name}"' for name in by_name if name != names[0]]:
        notes.append(f"To read another series, give --column {' or '.join(others)}.")

    chosen = by_name[names[0]]
    units = {f"{each.findtext('currency_Unit.name')}/{each.findtext('price_Measure_Unit.name')}" for each in chosen}
    if len(units) > 1:
        raise InputError(f"mixes prices in {' and '.join(sorted(units))}; split it")
    try:
        periods = [_period(each, series) for series in chosen for each in series.findall("Period")]
    except (ValueError, TypeError, OverflowError):
        raise InputError("has a Period without a whole interval, resolution and prices; download it again") from None
    return _joined(periods, notes), units.pop()


def _period(period: Element, series: Element) -> _Period:
    start, end = (
        int(datetime.strptime(period.findtext(f"timeInterval/{edge}", ""), "%Y-%m-%dT%H:%M%z").timestamp())
        for edge in ("start", "end")
    )
    if not (resolution := re.fullmatch(r"PT([1-9]\d{0,2})([MH])", period.findtext("resolution", "").strip())):
        raise ValueError
    step_s = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
    points = period.findall("Point")
    prices = {int(each.findtext("position", "")): float(each.findtext("price.amount", "")) for each in points}
    if not all(1 <= at <= (end - start) // step_s and math.isfinite(price) for at, price in prices.items()):
        raise ValueError
    return _Period(start, end, step_s, prices, series.findtext("curveType") == _REPEATS)


def _joined(periods: list[_Period], notes: list[str]) -> Series:
    """Where a time is given at two resolutions, the finer counts."""
    if sum(abs(each.end - each.start) // each.step_s for each in periods) > MAX_ROWS:
        raise InputError(f"covers over {MAX_ROWS:,} intervals; split it")
    rows, until = list[tuple[int, int, float]](), -math.inf
    for period in sorted(periods, key=lambda each: (each.start, each.step_s)):
        if period.start < until:
            notes.append("Periods that repeat a time, or give it in longer steps, are passed over.")
            continue
        price, until = None, period.end
        for position, start in enumerate(range(period.start, period.end, period.step_s), 1):
            if (price := period.prices.get(position, price if period.repeats else None)) is not None:
                rows.append((start, start + period.step_s, price))
    starts, ends, prices = zip(*rows, strict=True)
    return Series(np.array(starts), np.array(ends), np.array(prices))
