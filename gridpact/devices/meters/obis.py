"""What the OBIS codes of a meter's numbers mean, whichever protocol carries them."""

import math
from collections.abc import Mapping, Sequence

from gridpact.devices.meters.counting import Values

# Each way to give a quantity, the best first: codes, with the sign by which they add up to it.
Ways = Sequence[Mapping[str, int]]

POWER: Ways = [
    {"16.7.0": 1},
    {"1.7.0": 1, "2.7.0": -1},
    {"15.7.0": 1},  # with no sign
    {"1.7.1": 1},
    {"36.7.0": 1, "56.7.0": 1, "76.7.0": 1},  # by phase
]
REACTIVE: Ways = [{"3.7.0": 1, "4.7.0": -1}]
# A total, or else the tariffs.
IMPORT: Ways = [{"1.8.0": 1}, {f"1.8.{tariff}": 1 for tariff in range(1, 9)}]
EXPORT: Ways = [{"2.8.0": 1}, {f"2.8.{tariff}": 1 for tariff in range(1, 9)}]
CODES = frozenset(code for ways in (POWER, REACTIVE, IMPORT, EXPORT) for way in ways for code in way)
VOLTAGES = "32.7.0", "52.7.0", "72.7.0"
# The numbers that DLMS and SML give to W, var, Wh and V.
UNITS = 27, 29, 30, 35


def terms(ways: Ways, numbers: Mapping[str, object]) -> dict[str, int]:
    """The codes from which a message's quantity is made."""
    way = next((way for way in ways if way.keys() & numbers.keys()), {})
    return {code: sign for code, sign in way.items() if code in numbers}


def values_of(numbers: Mapping[str, float], serial: str) -> Values:
    """`numbers` are in W, var, Wh and V. One that was sent but cannot be read is NaN, and spoils its quantity."""

    def quantity(ways: Ways) -> float | None:
        parts = [sign * numbers[code] for code, sign in terms(ways, numbers).items()]
        return round(sum(parts), 6) if parts and math.isfinite(sum(parts)) else None

    return Values(
        quantity(POWER),
        quantity(IMPORT),
        quantity(EXPORT),
        quantity(REACTIVE),
        serial=serial,
        voltages_v=[*map(numbers.get, VOLTAGES)],
    )


def short_code(name: bytes) -> str:
    """The middle three of a code's six numbers, or nothing for a billing period's or another medium's."""
    is_present_electricity = len(name) == 6 and name[0] == 1 and name[5] == 255
    return ".".join(map(str, name[2:5])) if is_present_electricity else ""
