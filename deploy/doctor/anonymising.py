"""Takes serial numbers, addresses and keys out of what devices have said, and keeps it readable by their drivers."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

from gridpact.devices.driver import DeviceError
from gridpact.devices.meters import crc, dlms, encryption, p1
from gridpact.devices.settings import DlmsMeter, P1Meter
from gridpact.schema import Model

T = TypeVar("T")

# What a recording is encrypted with, where it has to be.
KEY = "0" * 32
# Names of topics and entities often hold a device's number.
_NUMBER_IN_A_NAME = re.compile(r"(?=[A-Fa-f]*\d)[0-9A-Fa-f]{6,}")
_PRIVATE_KEY = re.compile(
    r"serial|^sn$|(^|_)id$|(?-i:[a-z]I[dD])$|^mac|^lat|^lon|gps|^loc|^pos|^vin$|token|pass|odometer", re.IGNORECASE
)
# Of other numbers, only those are kept whose key is electrical, or is named in the settings.
_ELECTRICAL_KEY = re.compile(
    r"power|energy|current|volt|phase|soc|charge|connect|configured|active|total|import|export|grid|battery|pv|mode"
    r"|state|unit|^(|min|max|step|[pe]\d?)$",
    re.IGNORECASE,
)
# Of all texts in a reply, the drivers read only numbers and these.
_READ_TEXTS = "", "state", "unit_of_measurement", "mode", "batteryMode"
_DEEPEST = 20
# In a telegram, any value that has no unit and is no time may name something; and so may the end of its header.
_P1_NAME = re.compile(rb"\((?!\d{12}[SW]\))([^()*\r\n]{5,})\)")
# The SunSpec model that holds the serial number, its two lengths, and where in it.
_COMMON, _SERIAL = ([1, 65], [1, 66]), slice(50, 66)


class Names:
    """Each number in a name gets the same stand-in wherever it appears."""

    def __init__(self, settings: object) -> None:
        self._stand_ins: dict[str, str] = {}
        self._named = set(re.findall(r"\w+", str(settings)))

    def in_text(self, text: str) -> str:
        stand_ins = self._stand_ins
        return _NUMBER_IN_A_NAME.sub(lambda found: stand_ins.setdefault(found[0], f"x{len(stand_ins)}"), text)

    def in_settings(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self.in_settings(each) for key, each in value.items()}
        if isinstance(value, list):
            return [*map(self.in_settings, value)]
        return self.in_text(value) if isinstance(value, str) else value

    def in_payload(self, data: bytes) -> str:
        try:
            return json.dumps(self._in_json(json.loads(data), "", _DEEPEST))
        except (ValueError, RecursionError):
            return self.in_text(data[:100].decode(errors="replace"))

    def _is_kept(self, key: str, value: object) -> bool:
        is_named = set(re.findall(r"\w+", key)) <= self._named
        is_wanted = is_named or isinstance(value, dict | list) or bool(_ELECTRICAL_KEY.search(key))
        return is_wanted and not _PRIVATE_KEY.search(key)

    def _in_json(self, value: object, key: str, depth: int) -> object:
        if isinstance(value, dict) and depth:
            kept = (name for name in value if self._is_kept(name, value[name]))
            return {self.in_text(name): self._in_json(value[name], name, depth - 1) for name in kept}
        if isinstance(value, list) and depth:
            return [self._in_json(each, key, depth - 1) for each in value]
        if not isinstance(value, str | dict | list):
            return value
        is_read = key in _READ_TEXTS or re.fullmatch(r"-?(\d{1,5}|\d+\.\d+)", str(value))
        return value if isinstance(value, str) and is_read else ""


def registers(words: list[int]) -> list[int]:
    if words[:2] in _COMMON:
        words[_SERIAL] = [0] * len(words[_SERIAL])
    return words


def messages(data: bytes, meter: Model) -> list[bytes]:
    """Only whole ones, since nobody knows what a piece holds. A sound one stays so, and telegrams are decrypted."""
    if isinstance(meter, P1Meter):
        (telegrams := p1.P1Decoder(meter.key)).add(data)
        return [*map(_telegram, _all(telegrams.next_message))]
    if isinstance(meter, DlmsMeter):
        (notifications := dlms.MbusDecoder(meter.key)).add(data)
        return [_notification(each.plain) for each in _all(notifications.next_message)]

    from gridpact.devices.meters import sml

    (frames := sml.SmlDecoder()).add(data)
    return [*filter(None, map(_frame, _all(frames.next_message)))]


def _all(next_message: Callable[[], T | None]) -> Iterator[T]:
    while True:
        with suppress(DeviceError):
            if (message := next_message()) is None:
                return
            yield message


def _telegram(telegram: bytes) -> bytes:
    body, mark, checksum = telegram.rpartition(b"!")
    header, end, lines = body.partition(b"\n")
    header = re.sub(rb"\d{5,}", lambda found: b"0" * len(found[0]), header)
    new = header + end + _P1_NAME.sub(lambda found: b"(%b)" % (b"0" * len(found[1])), lines) + mark
    kind = next(
        (each for each in p1.CHECKSUMS if b"%04X" % each(body + mark) == checksum.strip().upper().zfill(4)), None
    )
    return new + (b"%04X\r\n" % kind(new) if kind and checksum.strip() else checksum)


def _notification(plain: bytes) -> bytes:
    """Its registers alone, in M-Bus frames again."""
    plain = plain[:1] + b"".join(found[0] for found in dlms.REGISTER.finditer(plain))
    title, counter = bytes(8), bytes(4)
    data = b"\xdb\x08%b\x82%b\x20%b" % (title, (len(plain) + 5).to_bytes(2), counter)
    data += encryption.cipher(KEY, title, counter, plain)
    parts = [data[start : start + 200] for start in range(0, len(data), 200)]
    last = len(parts) - 1
    bodies = [
        bytes([0x53, 0xFF, n | (dlms.LAST_SEGMENT if n == last else 0), 1, 0x67]) + parts[n] for n in range(last + 1)
    ]
    return b"".join(bytes([0x68, len(body), len(body), 0x68, *body, sum(body) % 256, 0x16]) for body in bodies)


def _frame(frame: bytes) -> bytes | None:
    """Every text but a code is blanked. A serial number keeps its maker and its millions, which quirks go by."""
    from smllib import SmlFrame

    from gridpact.devices.meters import sml

    data = bytearray(sml.payload(frame))
    reader = SmlFrame(bytes(data))
    try:
        while (start := reader.next_pos) < len(data):
            value = reader.get_value().value
            if reader.next_pos <= start:
                return None
            text = bytes.fromhex(value) if isinstance(value, str) else b""
            if len(text) == 10 and text[2:5].isalpha():
                data[reader.next_pos - 5 : reader.next_pos] = (int.from_bytes(text[5:]) // 10**6 * 10**6).to_bytes(5)
            elif len(text) > 3 and not (len(text) == 6 and data[start - 1] == 0x77):
                data[reader.next_pos - len(text) : reader.next_pos] = bytes(len(text))
    except Exception:  # smllib raises whatever a damaged frame runs into
        return None

    escaped = bytes(data).replace(sml.ESCAPE, 2 * sml.ESCAPE)
    new = sml.START + escaped + bytes(padding := -len(escaped) % 4) + sml.ESCAPE + bytes([0x1A, padding])
    if frame[-2:] == crc.kermit(frame[:-2]).to_bytes(2):
        return new + crc.kermit(new).to_bytes(2)
    return new + (crc.x25(new) ^ (0 if sml.is_sound(frame) else 1)).to_bytes(2, "little")
