"""The DLMS cipher around the P1 telegrams of Luxembourg and Austria, and around Austria's messages on M-Bus."""

import re
from typing import NamedTuple

LONGEST_MESSAGE = 4096  # bytes
# The meter's system title, the length of the rest, its kind of security, and a counter.
CIPHERED = re.compile(rb"\xdb\x08(.{8})(\x81.|\x82[\x00-\x0f].|[\x00-\x7f])([\x20\x21\x30\x31])(.{4})", re.DOTALL)
_HAS_TAG = 0x10
_TAG_BYTES = 12
# GCM is AES in counter mode from this block on. Its tag would need a second key, and what it covers has a checksum.
_FIRST_BLOCK = (2).to_bytes(4)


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
        self._buffer = self._buffer[-LONGEST_MESSAGE:] + data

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
