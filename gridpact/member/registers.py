"""What a meter's two registers can do between two readings."""

from gridpact.protocol.checks import most_metered_wh

# Where a register starts again from 0: on a display of four digits of kWh or more, or in 32 bits of some unit.
_WRAPS_WH = sorted([10.0**digits for digits in range(7, 13)] + [2**32 * unit_wh for unit_wh in (0.1, 0.5, 1, 10)])
# It must have come this near to that, or a new meter would pass for a wrap.
_NEARLY = 0.99


def rise_wh(before_wh: float, after_wh: float) -> float:
    """Negative where it has fallen without wrapping."""
    wrap_wh = next((each for each in _WRAPS_WH if _NEARLY * each <= before_wh < each), None)
    has_wrapped = wrap_wh is not None and 0 <= after_wh < (1 - _NEARLY) * wrap_wh
    return after_wh - before_wh + (wrap_wh if wrap_wh and has_wrapped else 0)


def possible_rises_wh(connection_w: float, seconds: float) -> tuple[float, float]:
    """The least and the most. A small fall takes back a glitch that was believed."""
    return -most_metered_wh(connection_w, 0), most_metered_wh(connection_w, seconds)
