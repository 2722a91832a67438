"""What a meter's two registers can do between two readings."""

from zlib import crc32

# Registers are signed in whole Wh, so two figures for one that differ by no more than this agree.
ROUNDING_WH = 2
# Where a register starts again from 0: on a display of four digits of kWh or more, or in 32 bits of some unit.
_WRAPS_WH = sorted([10.0**digits for digits in range(7, 13)] + [2**32 * unit_wh for unit_wh in (0.1, 0.5, 1, 10)])
# It must have come within this share of that, or a new meter would pass for a wrap.
_NEAR = 0.01


def rise_wh(before_wh: float, after_wh: float) -> float:
    """Negative where it has fallen without wrapping."""
    if after_wh >= before_wh:
        return after_wh - before_wh
    # An estimate of a register can lie a little beyond its end.
    wrap_wh = next((each for each in _WRAPS_WH if abs(before_wh - each) <= _NEAR * each), 0)
    return after_wh - before_wh + (wrap_wh if 0 <= after_wh < _NEAR * wrap_wh else 0)


def meter_of(serial: str) -> int:
    """Tells one meter from the next in two bytes, and gives no number away. It is 0 where the serial is unknown."""
    return 1 + crc32(serial.encode()) % 0xFFFF if serial else 0


def are_different(meter: int, other: int) -> bool:
    return bool(meter and other) and meter != other
