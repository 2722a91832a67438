"""SML, as German meters send it through their optical port."""

import math
import re
from dataclasses import dataclass, replace

from smllib import SmlFrame

from gridpact.devices.driver import DeviceError
from gridpact.devices.meters import crc, obis
from gridpact.devices.meters.counting import Values
from gridpact.devices.presets import presets

_LONGEST_FRAME = 16_384
ESCAPE = b"\x1b" * 4
START = ESCAPE + b"\x01" * 4
# Within a frame an escape is sent twice. The end has the number of padding bytes, and the checksum.
_END = re.compile(rb"%b%b|(%b\x1a[\x00-\x03]..)" % (ESCAPE, ESCAPE, ESCAPE), re.DOTALL)
_ENTRY = re.compile(rb"\x77\x07(\x01.{5})", re.DOTALL)
# Where newer and older meters give their own number.
_SERIALS = "96.1.0", "0.0.9"
# There are two kinds of status word. Each is told by some bits of its low byte, and has a bit for export.
_FNN_MASK, _FNN, _FNN_EXPORT = 0xFF, 0x04, 1 << 11
_EDL, _EDL_EXPORT = 0x80, 1 << 5


@dataclass(frozen=True)
class _Entry:
    status: int | None = None
    unit: object = None
    scaler: int = 0
    value: object = None
    size: int = 0  # of the value, in bytes

    @property
    def number(self) -> float:
        if not (isinstance(self.value, int) and self.unit in obis.UNITS and abs(self.scaler) <= 12):
            return math.nan
        return self.value * 10.0**self.scaler

    @property
    def says_export(self) -> bool | None:
        if self.status is not None and self.status & _FNN_MASK == _FNN:
            return bool(self.status & _FNN_EXPORT)
        return bool(self.status & _EDL_EXPORT) if self.status and self.status & _EDL else None


_UNREADABLE = _Entry()


def is_sound(frame: bytes) -> bool:
    """The standard's checksum, or that of some Holley meters."""
    return frame[-2:] in (crc.x25(frame[:-2]).to_bytes(2, "little"), crc.kermit(frame[:-2]).to_bytes(2))


def payload(frame: bytes) -> bytes:
    return frame[len(START) : -8 - frame[-3]].replace(2 * ESCAPE, ESCAPE)


class SmlDecoder:
    def __init__(self) -> None:
        self._buffer = b""
        self._has_sign = False  # the meter has been seen to send a negative power
        self._had_values: set[str] = set()  # by code

    def add(self, data: bytes) -> None:
        self._buffer = self._buffer[-_LONGEST_FRAME:] + data

    def next_message(self) -> bytes | None:
        """The next frame, sound or not. One that is cut short ends where the next begins."""
        if (first := self._buffer.find(START)) < 0:
            return None
        if not (end := next((each.end() for each in _END.finditer(self._buffer, first + len(START)) if each[1]), 0)):
            return None
        data, self._buffer = self._buffer[first:end], self._buffer[end:]
        return data if is_sound(data) else data[data.rfind(START) :]

    def next_values(self) -> Values | None:
        if not (frame := self.next_message()):
            return None
        if not is_sound(frame):
            raise DeviceError("a frame fails its CRC; if many do, move the reading head")

        entries = self._without_empty_ways(_entries(payload(frame)))
        serial = next((str(each.value) for code, each in entries.items() if code in _SERIALS and each.value), "")
        exports = next((says for each in entries.values() if (says := each.says_export) is not None), None)
        power_codes = obis.terms(obis.POWER, entries).keys()
        if not exports:
            entries |= {code: _without_quirks(entries[code], serial) for code in power_codes}

        values = obis.values_of({code: each.number for code, each in entries.items()}, serial)
        if values.power_w is None:
            raise DeviceError("the meter sends no power; enter its PIN and switch its full data set on")
        self._has_sign |= values.power_w < 0 or "2.7.0" in power_codes
        if self._has_sign:
            return values
        if exports is None and "15.7.0" in power_codes and values.export_wh:
            raise DeviceError("the meter does not say which way its power flows; read it by another port")
        return replace(values, power_w=-values.power_w) if exports else values

    def _without_empty_ways(self, entries: dict[str, _Entry]) -> dict[str, _Entry]:
        """Some meters list a total that they never fill in, beside the tariffs or phases that they do."""
        self._had_values |= {code for code, each in entries.items() if each.value is not None or each is _UNREADABLE}
        ways = *obis.POWER, *obis.IMPORT, *obis.EXPORT
        empty = {code for way in ways if not way.keys() & self._had_values for code in way}
        return {code: each for code, each in entries.items() if code not in empty}


def _entries(data: bytes) -> dict[str, _Entry]:
    """Each is found by its code and read by itself, so that an odd one costs no other."""
    frame, entries, at = SmlFrame(data), dict[str, _Entry](), 0
    while found := _ENTRY.search(data, at):
        frame.next_pos = found.end()
        try:
            entry = _entry(frame)
        except Exception:  # smllib raises whatever an odd entry runs into
            entry, frame.next_pos = _UNREADABLE, found.end()
        if (code := obis.short_code(found[1])) in obis.CODES or code in (*obis.VOLTAGES, *_SERIALS):
            entries.setdefault(code, entry)
        at = frame.next_pos
    return entries


def _entry(frame: SmlFrame) -> _Entry:
    status, _, unit, scaler = (_field(frame) for _ in range(4))
    start, value = frame.next_pos, _field(frame)
    size = frame.next_pos - start - 1
    return _Entry(
        status if isinstance(status, int) else None, unit, scaler if isinstance(scaler, int) else 0, value, size
    )


def _field(frame: SmlFrame) -> object:
    value = frame.get_value().value
    return [_field(frame) for _ in value] if isinstance(value, list) else value


def _without_quirks(power: _Entry, serial: str) -> _Entry:
    """A serial number is in hex: two bytes, the maker's three letters, and a number."""
    for quirk in presets()["sml"]["unsigned_power"]:
        number = re.fullmatch(f"0a01{quirk['maker'].encode().hex()}([0-9a-f]+)", serial)
        is_affected = number and any(lowest <= int(number[1], 16) <= highest for lowest, highest in quirk["serials"])
        if is_affected and power.size <= quirk["most_bytes"] and isinstance(power.value, int):
            return replace(power, value=power.value % 256**power.size)
    return power
