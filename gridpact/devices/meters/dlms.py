"""Austria's customer interface: DLMS messages on M-Bus."""

import re

from gridpact.devices.driver import DeviceError
from gridpact.devices.meters import obis
from gridpact.devices.meters.counting import Values
from gridpact.devices.meters.encryption import (
    LONGEST_MESSAGE,
    Decrypted,
    Decrypter,
)

# An M-Bus frame gives its length twice. Its body begins with these bytes, of which the third numbers the segment.
_FRAME = re.compile(rb"\x68(.)\1\x68", re.DOTALL)
_BODY_HEAD = 5
LAST_SEGMENT = 0x10
_NOTIFICATION = b"\x0f"
# A code, a number of 16, 32 or 64 bits, its power of ten and its unit.
REGISTER = re.compile(rb"\x09\x06(.{6})([\x10\x12]..|[\x05\x06]....|[\x14\x15].{8})\x02\x02\x0f(.)\x16(.)", re.DOTALL)
_SIGNED_TYPES = 0x05, 0x10, 0x14


class MbusDecoder:
    def __init__(self, key: str) -> None:
        self._key, self._buffer = key, b""
        self._segments: list[bytes] = []

    def add(self, data: bytes) -> None:
        self._buffer = self._buffer[-LONGEST_MESSAGE:] + data

    def next_message(self) -> Decrypted | None:
        while body := self._next_body():
            number, data = body[2] & ~LAST_SEGMENT, body[_BODY_HEAD:]
            self._segments = [*self._segments[:number], data] if number in (0, len(self._segments)) else []
            if body[2] & LAST_SEGMENT and self._segments:
                (decrypter := Decrypter(self._key)).add(b"".join(self._segments))
                self._segments = []
                return decrypter.next_message() or Decrypted(b"", b"")
        return None

    def next_values(self) -> Values | None:
        if not (message := self.next_message()):
            return None
        numbers = {
            obis.short_code(name): int.from_bytes(number[1:], signed=number[0] in _SIGNED_TYPES)
            * 10.0 ** int.from_bytes(power, signed=True)
            for name, number, power, unit in REGISTER.findall(message.plain)
            if unit[0] in obis.UNITS
        }
        values = obis.values_of(numbers, message.title.hex())
        if not message.plain.startswith(_NOTIFICATION) or values.power_w is None:
            raise DeviceError("a message cannot be decrypted, or holds no power; check its key")
        return values

    def _next_body(self) -> bytes | None:
        if not (head := _FRAME.search(self._buffer)):
            return None
        # Sagemcom sends bodies of more than 255 bytes, and only the low byte of their length.
        length = head[1][0] if head[1][0] >= _BODY_HEAD else head[1][0] + 256
        frame = self._buffer[head.end() : head.end() + length + 2]
        if len(frame) < length + 2:
            return None

        body, is_sound = frame[:-2], frame[-2:] == bytes([sum(frame[:-2]) % 256, 0x16])
        self._buffer = self._buffer[head.end() + (len(frame) if is_sound else 0) :]
        if not is_sound:
            self._segments = []
            raise DeviceError("a frame fails its checksum; if many do, check the cable, baud and framing")
        return body
