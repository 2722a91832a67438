"""The 16-bit checksums that meters use. All take each byte's lowest bit first."""

from functools import cache

_IBM, _CCITT = 0xA001, 0x8408  # their polynomials, reflected


def arc(data: bytes) -> int:
    return _crc(data, _IBM, 0)


def kermit(data: bytes) -> int:
    return _crc(data, _CCITT, 0)


def x25(data: bytes) -> int:
    return _crc(data, _CCITT, 0xFFFF) ^ 0xFFFF


def _crc(data: bytes, polynomial: int, crc: int) -> int:
    table = _table(polynomial)
    for byte in data:
        crc = crc >> 8 ^ table[(crc ^ byte) & 0xFF]
    return crc


@cache
def _table(polynomial: int) -> list[int]:
    table = list(range(256))
    for _ in range(8):
        table = [each >> 1 ^ polynomial if each & 1 else each >> 1 for each in table]
    return table
