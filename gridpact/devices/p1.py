"""DSMR P1 telegrams, from version 2.2 on, and their Belgian and Austrian relatives."""

import logging
import re
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from dsmr_parser.exceptions import InvalidChecksumError, ParseError
from dsmr_parser.parsers import CosemParser, TelegramParser, ValueParser
from dsmr_parser.value_types import timestamp

from gridpact.devices.counting import Values
from gridpact.devices.driver import DeviceError

_LONGEST_TELEGRAM = 16_384
# A header line and an empty one begin a telegram. One that is cut short ends where the next begins.
_HEADER = rb"/[^/!\r\n]*+\r?\n\r?\n"
_TELEGRAM = re.compile(_HEADER + rb"(?:(?!" + _HEADER + rb")[^!])*+![0-9A-F]{0,4}\r?\n")
# The electricity meter's own number. Other channels than 0 belong to gas and water.
_SERIAL = re.compile(r"^0-0:96\.1\.1\((\w+)\)", re.MULTILINE)
_UNITS = {"w": 1, "wh": 1, "var": 1, "kw": 1000, "kwh": 1000, "kvar": 1000}
_NUMBERS = ["1.7.0", "2.7.0", "3.7.0", "4.7.0", *(f"{flow}.8.{tariff}" for flow in (1, 2) for tariff in range(5))]


def _line(name: str, code: str, kind: object) -> dict[str, object]:
    pattern = rf"^{re.escape(code)}\(.*?\r?\n"
    return {"obis_reference": pattern, "value_name": name, "value_parser": CosemParser(ValueParser(kind))}


# Only the lines that are needed, so that oddities in a gas meter's or a peak history's cost nothing.
_LINES = [_line("stamp", "0-0:1.0.0", timestamp), *(_line(code, f"1-0:{code}", Decimal) for code in _NUMBERS)]
_PARSER = TelegramParser({"checksum_support": False, "objects": _LINES})
logging.getLogger("dsmr_parser").setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Telegram:
    values: Values
    stamp: datetime | None  # often wrong, so nothing depends on it
    has_checksum: bool


def parse_telegram(text: str) -> Telegram:
    has_checksum = not text.rstrip().endswith("!")
    try:
        if has_checksum:
            _PARSER.validate_checksum(text)
        lines = dict(iter(_PARSER.parse(text)))
        numbers = {code: _number(lines[code].value, lines[code].unit) for code in _NUMBERS if code in lines}
    except InvalidChecksumError:
        raise DeviceError("a telegram fails its CRC; if many do, check the cable") from None
    except (ParseError, ArithmeticError, KeyError, TypeError, ValueError):
        raise DeviceError("a telegram holds a value that cannot be read") from None

    def register(flow: int) -> float | None:
        tariffs = [numbers[code] for tariff in range(1, 5) if (code := f"{flow}.8.{tariff}") in numbers]
        return numbers.get(f"{flow}.8.0", sum(tariffs) if tariffs else None)

    def net(into: str, out_of: str) -> float | None:
        return numbers[into] - numbers.get(out_of, 0) if into in numbers else None

    serial = found[1] if (found := _SERIAL.search(text)) else ""
    values = Values(net("1.7.0", "2.7.0"), register(1), register(2), net("3.7.0", "4.7.0"), serial=serial)
    return Telegram(values, lines["stamp"].value if "stamp" in lines else None, has_checksum)


def _number(value: Decimal, unit: str | None) -> float:
    return float(value * _UNITS[str(unit).lower()])


class P1Decoder:
    def __init__(self) -> None:
        self._buffer = b""
        self._needs_checksum = False

    def add(self, data: bytes) -> None:
        self._buffer = self._buffer[-_LONGEST_TELEGRAM:] + data

    def next_values(self) -> Values | None:
        if not (found := _TELEGRAM.search(self._buffer)):
            return None
        self._buffer = self._buffer[found.end() :]

        telegram = parse_telegram(found[0].decode("latin-1"))
        # Only the versions before 4 have no CRC, and they have no stamp either.
        self._needs_checksum |= telegram.has_checksum or telegram.stamp is not None
        if self._needs_checksum and not telegram.has_checksum:
            raise DeviceError("a telegram has lost its CRC; if many have, check the cable")
        if telegram.values.power_w is None:
            raise DeviceError("its telegrams hold no electric power; connect the electricity meter")
        return telegram.values
