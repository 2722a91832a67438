"""DLMS: the cipher around the P1 telegrams of Luxembourg and Austria, and Austria's customer interface on M-Bus."""

import re
from typing import NamedTuple

from gridpact.devices import obis
from gridpact.devices.counting import Values
from gridpact.devices.driver import DeviceError

_LONGEST_MESSAGE = 4096
# The meter's system title, the length of the rest, its kind of security, and a counter.
CIPHERED = re.compile(rb"\xdb\x08(.{8})(\x81.|\x82[\x00-\x0f].|[\x00-\x7f])([\x20\x21\x30\x31])(.{4})", re.DOTALL)
_HAS_TAG = 0x10
_TAG_BYTES = 12
# GCM is AES in counter mode from this block on. Its tag would need a second key, and what it covers has a checksum.
_FIRST_BLOCK = (2).to_bytes(4)

# An M-Bus frame gives its length twice. Its body begins with these bytes, of which the third numbers the segment.
_FRAME = re.compile(rb"\x68(.)\1\x68", re.DOTALL)
_BODY_HEAD = 5
LAST_SEGMENT = 0x10
_NOTIFICATION = b"\x0f"
# A code, a number of 16, 32 or 64 bits, its power of ten and its unit.
REGISTER = re.compile(rb"\x09\x06(.{6})([\x10\x12]..|[\x05\x06]....|[\x14\x15].{8})\x02\x02\x0f(.)\x16(.)", re.DOTALL)
_SIGNED_TYPES = 0x05, 0x10, 0x14


class Decrypted(NamedTuple):
    title: bytes
    plain: bytes


def cipher(key: str, title: bytes, counter: bytes, data: bytes) -> bytes:
    """It works the same either way."""
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    stream = modes.CTR(title + counter + _FIRST_BLOCK)
    return Cipher(algorithms.AES(bytes.fromhex(key)), stream).decryptor().update(data)


class Decrypter:
    def __init__(self, key: str) -> None:
        self._key, self._buffer = key, b""

    def add(self, data: bytes) -> None:
        self._buffer = self._buffer[-_LONGEST_MESSAGE:] + data

    def next_message(self) -> Decrypted | None:
        while head := CIPHERED.search(self._buffer):
            title, length, security, counter = head.groups()
            end = head.start(3) + int.from_bytes(length[1:] or length)
            # One that is cut short ends where the same meter begins again.
            if (again := self._buffer.find(self._buffer[head.start() : head.start(2)], head.end(), end)) > 0:
                self._buffer = self._buffer[again:]
            elif len(self._buffer) < end:
                break
            else:
                data = self._buffer[head.end() : end - (_TAG_BYTES if security[0] & _HAS_TAG else 0)]
                self._buffer = self._buffer[max(end, head.end()) :]
                return Decrypted(title, cipher(self._key, title, counter, data))
        return None


class MbusDecoder:
    def __init__(self, key: str) -> None:
        self._key, self._buffer = key, b""
        self._segments: list[bytes] = []

    def add(self, data: bytes) -> None:
        self._buffer = self._buffer[-_LONGEST_MESSAGE:] + data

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
