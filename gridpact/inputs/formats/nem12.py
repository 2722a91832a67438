"""NEM12, the Australian standard for interval data."""

import re
from collections import Counter, defaultdict
from datetime import datetime, timedelta, timezone

import numpy as np

from gridpact.arrays import Floats
from gridpact.errors import InputError
from gridpact.inputs.flows import Flow
from gridpact.inputs.formats.csv_and_xlsx import Row
from gridpact.inputs.tables import words
from gridpact.inputs.tables.numbers import decimal_marks, read_numbers
from gridpact.series import Series
from gridpact.units import DAY_S

_MARKET_TIME = timezone(timedelta(hours=10))
_REPLACED = "Days that a later record replaces"
_ESTIMATED = "Days with estimated or substituted values"


def is_nem12(rows: list[Row]) -> bool:
    return {"200", "300"} <= {cells[0] for _, cells in rows[:20]}


def nem12_flows(rows: list[Row], notes: list[str]) -> list[Flow]:
    days: dict[str, dict[int, Floats]] = defaultdict(dict)
    meters, count = set(), Counter({_REPLACED: 0, _ESTIMATED: 0})
    stream, unit, per_day = "", "", 0  # from the last 200 record, which heads the days that follow it

    for line, cells in rows:
        try:
            if cells[0] == "200":
                meters.add(cells[1])
                stream, unit, per_day = cells[4].upper(), cells[7], 1440 // int(float(cells[8]))
            elif cells[0] == "300" and stream[0] in "EB" and words.energy_units(unit):
                day = datetime.strptime(re.sub(r"\D", "", cells[1]), "%Y%m%d").replace(tzinfo=_MARKET_TIME)
                texts, quality = cells[2 : 2 + per_day], cells[2 + per_day].upper()
                values = read_numbers(stream, texts, [line] * per_day, decimal_marks(texts) or {"."})
                if int(day.timestamp()) in days[stream]:
                    count[_REPLACED] += 1
                if not quality.startswith("A"):
                    count[_ESTIMATED] += 1
                days[stream][int(day.timestamp())] = values * (np.nan if quality == "N" else words.in_kilo(unit))
        except InputError:
            raise
        except (ValueError, ArithmeticError, LookupError):
            raise InputError(f"line {line}: is not a whole NEM12 record; download the file again") from None

    if len(meters) > 1:
        raise InputError(f"holds {len(meters)} connection points (NMIs); give a file for each")
    notes += ["NEM12 is in UTC+10 all year.", *(f"{label}: {number}." for label, number in (+count).items())]
    return [
        Flow("import" if name[0] == "E" else "export", f"stream {name}", _series(own)) for name, own in days.items()
    ]


def _series(days: dict[int, Floats]) -> Series:
    in_order = sorted(days.items())
    starts = np.concatenate([day + DAY_S // len(own) * np.arange(len(own)) for day, own in in_order])
    lengths = np.concatenate([np.full(len(own), DAY_S // len(own)) for _, own in in_order])
    values = np.concatenate([own for _, own in in_order])
    known = np.isfinite(values)
    return Series(starts[known], (starts + lengths)[known], values[known])
