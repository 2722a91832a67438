"""P1 telegrams: those of DSMR from version 2.2 on, and their relatives in other countries."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import combinations
from typing import NamedTuple

from gridpact.devices.driver import DeviceError
from gridpact.devices.meters import crc, obis
from gridpact.devices.meters.counting import Values
from gridpact.devices.meters.encryption import CIPHERED, Decrypter

_LONGEST_TELEGRAM = 16_384
# The standard's, and that of some Holley meters.
CHECKSUMS = crc.arc, crc.x25
_END = re.compile(rb"\n!([0-9A-Fa-f]{0,4})\r?\n")
# A header may hold a slash of its own, and a telegram that is cut short ends where the next begins.
_HEADER = re.compile(rb"/(?=[^()\r\n]{0,100}\r?\n)")
_MOST_HEADERS = 4
# Other media than 1 are gas and water, and other suffixes than 255 are past billing periods.
_NUMBER = re.compile(r"^1-[01]:(\d+\.\d+\.\d+)(?:[*.]255)?\((.*?)\)?\r?$", re.MULTILINE)
_VALUE = re.compile(r"([+-]?)(\d{1,15})(?:\.(\d{1,15}))?\*(k?)(w|wh|var)", re.IGNORECASE)
_POWER_OR_ENERGY = re.compile(r"^(.*?)[^()\n]{0,30}\*k?Wh?\)\r?$", re.MULTILINE | re.IGNORECASE)
_CODE = re.compile(r"\d-\d:\d+\.\d+\.\d+(?:[*.]\d+)?\(.*")
# The electricity meter's own number, or in Luxembourg its name.
_VOLTAGE = re.compile(r"^1-0:([357]2\.7\.0)\((\d{1,4}(?:\.\d{1,6})?)\*V\)", re.MULTILINE)
_SERIAL = re.compile(r"^0-0:(?:96\.1\.1|42\.0\.0)\((\w+)\)", re.MULTILINE)
_STAMP = re.compile(r"^0-0:1\.0\.0\((\d{12})([SW])\)", re.MULTILINE)
# After this many telegrams in a row that differ alike, it is the meter that has changed.
_NEW_LAYOUT_AFTER = 10


class _Form(NamedTuple):
    """How a number is written."""

    digits: int | None  # before the point; None where a sign may have taken the place of one
    is_padded: bool
    decimals: int
    unit: str

    def fits(self, other: "_Form") -> bool:
        is_width_fixed = self.digits and other.digits and (self.is_padded or other.is_padded)
        return self[2:] == other[2:] and (self.digits == other.digits or not is_width_fixed)


@dataclass(frozen=True)
class Telegram:
    values: Values
    stamp: datetime | None  # often wrong, so nothing depends on it
    has_checksum: bool


def parse_telegram(text: str) -> Telegram:
    body, _, checksum = text.rpartition("!")
    if checksum.strip() and not is_sound(text.encode("latin-1")):
        raise DeviceError("a telegram fails its CRC; if many do, check the cable")

    numbers = {code: float(volts) for code, volts in _VOLTAGE.findall(body)}
    for code, found in _numbers(body).items():
        sign, whole, decimals, kilo, _ = found.groups("0")
        numbers[code] = float(f"{sign}{whole}.{decimals}e{3 if kilo else 0}")
    if "15.7.0" in obis.terms(obis.POWER, numbers) and any(numbers[code] for code in obis.terms(obis.EXPORT, numbers)):
        raise DeviceError("the meter does not say which way its power flows; read it by another port")
    serial = line[1] if (line := _SERIAL.search(body)) else ""
    return Telegram(obis.values_of(numbers, serial), _stamp(body), bool(checksum.strip()))


def is_sound(telegram: bytes) -> bool:
    body, mark, checksum = telegram.rpartition(b"!")
    return any(b"%04X" % each(body + mark) == checksum.strip().upper().zfill(4) for each in CHECKSUMS)


def _numbers(body: str) -> dict[str, re.Match[str]]:
    """Only the lines that are needed, so that oddities in a gas meter's or a peak history's cost nothing."""
    numbers = {}
    for code, text in reversed(_NUMBER.findall(body)):
        is_reactive = code in obis.REACTIVE[0]
        if (found := _VALUE.fullmatch(text)) and code in obis.CODES:
            numbers[code] = found
        elif code in obis.CODES and not is_reactive:
            raise DeviceError("a telegram holds a value that cannot be read")
    return numbers


def _stamp(body: str) -> datetime | None:
    if not (found := _STAMP.search(body)):
        return None
    try:
        return datetime.strptime(found[1] + ("+0200" if found[2] == "S" else "+0100"), "%y%m%d%H%M%S%z")
    except ValueError:
        return None


class _Layout:
    """With no checksum, a lost character shows only in how a telegram is written."""

    def __init__(self) -> None:
        self._usual: Mapping[str, _Form] = {}
        self._odd: Mapping[str, _Form] = {}
        self._odd_count = 0

    def is_usual(self, text: str) -> bool:
        forms = {code: self._form(found) for code, found in _numbers(text).items()}
        # A telegram can lose a line, but not gain one.
        is_first = not self._usual or forms.keys() > self._usual.keys()
        if self._is_consistent(text, forms) if is_first else self._are_alike(forms, self._usual):
            self._usual, self._odd_count = forms, 0
            return True

        self._odd_count = self._odd_count + 1 if self._are_alike(forms, self._odd) else 1
        self._odd = forms
        if self._odd_count >= _NEW_LAYOUT_AFTER:
            self._usual = forms
        return False

    @staticmethod
    def _form(found: re.Match[str]) -> _Form:
        sign, whole, decimals, kilo, unit = found.groups("")
        return _Form(None if sign else len(whole), len(whole) > 1 and whole[0] == "0", len(decimals), kilo + unit)

    @staticmethod
    def _are_alike(forms: Mapping[str, _Form], others: Mapping[str, _Form]) -> bool:
        return forms.keys() == others.keys() and all(form.fits(others[code]) for code, form in forms.items())

    @staticmethod
    def _is_consistent(text: str, forms: Mapping[str, _Form]) -> bool:
        """The first has nothing to be held against but itself: each line has a code, and like numbers look alike."""
        if not all(_CODE.fullmatch(start) for start in _POWER_OR_ENERGY.findall(text)):
            return False
        groups = [way.keys() | other.keys() for way, other in zip(obis.IMPORT, obis.EXPORT, strict=True)]
        groups.append(set(obis.terms(obis.POWER, forms)))
        pairs = (pair for group in groups for pair in combinations(group & forms.keys(), 2))
        return all(forms[one].fits(forms[other]) for one, other in pairs)


class P1Decoder:
    def __init__(self, key: str | None = None) -> None:
        self._decrypter = Decrypter(key) if key else None
        self._buffer, self._layout = b"", _Layout()
        self._needs_checksum = bool(key)

    def add(self, data: bytes) -> None:
        if self._decrypter:
            self._decrypter.add(data)
        else:
            self._buffer = self._buffer[-_LONGEST_TELEGRAM:] + data

    def next_message(self) -> bytes | None:
        """The next telegram, sound or not."""
        if self._decrypter:
            message = self._decrypter.next_message()
            if message and not message.plain.startswith(b"/"):
                raise DeviceError("a telegram cannot be decrypted; check its key")
            return message.plain.rstrip(b"\0") if message else None

        while end := _END.search(self._buffer):
            data, self._buffer = self._buffer[: end.end()], self._buffer[end.end() :]
            if telegrams := [data[each.start() :] for each in _HEADER.finditer(data)][-_MOST_HEADERS:]:
                return next(filter(is_sound, telegrams), telegrams[-1])
        if len(CIPHERED.findall(self._buffer)) > 1:
            self._buffer = b""
            raise DeviceError("its telegrams are encrypted; give the key from your grid operator")
        return None

    def next_values(self) -> Values | None:
        if not (message := self.next_message()):
            return None
        telegram = parse_telegram(text := message.decode("latin-1"))

        # Only the versions before 4 have no CRC, and they have no stamp either.
        self._needs_checksum |= telegram.has_checksum or telegram.stamp is not None
        if self._needs_checksum and not telegram.has_checksum:
            raise DeviceError("a telegram has lost its CRC; if many have, check the cable")
        if not (telegram.has_checksum or self._layout.is_usual(text)):
            raise DeviceError("a telegram has lost a character; if many have, check the cable")
        if telegram.values.power_w is None:
            raise DeviceError("its telegrams hold no electric power; connect the electricity meter")
        return telegram.values
