"""From a register that counts up, with its glitches and resets, to the energy between its readings."""

import numpy as np

from gridpact.arrays import Floats, Ints
from gridpact.series import Series
from gridpact.units import HOUR_S, iso

# Readings. A register that stays away for longer has been reset or replaced.
_LONGEST_GLITCH = 100
# A fall of this many typical moves may be the edge of a glitch.
_MOVES_IN_A_GLITCH = 10
# A register that has counted for a while holds at least this many typical moves, which no interval does.
_MOVES_IN_A_REGISTER = 300
# Shares of the moves that go down: consumption has about half, and a register only those of its faults.
_FALLS_OF_CONSUMPTION = 0.45
_MOST_FALLS_OF_A_REGISTER = 0.06
_FALLS_OF_A_SURE_REGISTER = 0.02
# With fewer moves than this, a load that happens to rise could pass for a register.
_MOVES_TO_BE_SURE = 200
# A rise is another meter's if it needs this many times the usual power, and more than any home could draw.
_TIMES_THE_USUAL = 200
_ALWAYS_POSSIBLE_KW = 100


def counts_up(values: Floats, *, is_called_so: bool) -> bool | None:
    """Say whether these are a register's readings, or None if the numbers alone do not tell."""
    values = values[np.isfinite(values)]
    moves = np.diff(values)[np.diff(values) != 0]
    if len(moves) == 0:
        return None
    if (falls := np.mean(moves < 0)) >= _FALLS_OF_CONSUMPTION:
        return False

    # Consumption keeps coming back to its middle value. A register passes it once, and again after each reset.
    steady = values[_without_glitches(values)]
    is_high = steady >= np.median(steady)
    passes = np.count_nonzero(~is_high[:-1] & is_high[1:])
    is_large = np.quantile(values, 0.75) > _MOVES_IN_A_REGISTER * np.median(np.abs(moves))
    keeps_rising = falls < _FALLS_OF_A_SURE_REGISTER and len(moves) >= _MOVES_TO_BE_SURE
    if passes <= 3 and (is_called_so or is_large or keeps_rising):
        return True
    if falls >= _MOST_FALLS_OF_A_REGISTER:
        return False
    return True if is_called_so else None


def rises(name: str, times: Ints, readings: Floats, notes: list[str]) -> Series:
    """Between resets, the rises add up to the last reading less the first. Readings are in kWh."""
    kept = _without_glitches(readings)
    if glitches := len(readings) - len(kept):
        notes.append(f'Readings of "{name}" that jump away and back, interpolated: {glitches}.')
        readings = np.interp(times, times[kept], readings[kept])

    moves, hours = np.diff(readings), np.diff(times) / HOUR_S
    rates = (moves / hours)[moves > 0]
    usual_kw = float(np.quantile(rates, 0.75, method="lower")) if len(rates) else 0
    most = max(_TIMES_THE_USUAL * usual_kw, _ALWAYS_POSSIBLE_KW) * np.maximum(hours, 0.25)
    breaks = np.flatnonzero((np.abs(moves) > most) | (readings[1:] < readings[:-1] / 2))

    energy = np.zeros(len(moves))
    for first, last in zip([0, *(breaks + 1)], [*breaks, len(moves)], strict=True):
        stretch = readings[first : last + 1]
        least_to_come = np.minimum.accumulate(stretch[::-1])[::-1]
        energy[first:last] = np.diff(np.maximum(least_to_come, stretch[0]))
    # After a reset the register holds what came since, unless it is another meter's.
    after = readings[breaks + 1]
    energy[breaks] = np.where((moves[breaks] < 0) & (after >= 0) & (after <= most[breaks] / 10), after, np.nan)

    if len(breaks):
        notes.append(f'Resets or new meters in "{name}": {len(breaks)}, the first at {iso(times[breaks[0] + 1])}.')
    if steps_back := np.sum(np.delete(moves, breaks) < 0):
        notes.append(f'Small steps back in "{name}", evened out without changing the total: {steps_back}.')
    known = np.isfinite(energy)
    return Series(times[:-1][known], times[1:][known], energy[known])


def _without_glitches(readings: Floats) -> Ints:
    """A glitch leaves the register's course by one jump, and comes back to it by another."""
    keep, moves = np.ones(len(readings), dtype=bool), np.diff(readings)
    large = _MOVES_IN_A_GLITCH * np.median(np.abs(moves[moves != 0])) if moves.any() else 0

    for at in np.flatnonzero(moves < -large).tolist():
        high, low = readings[at], readings[at + 1]
        jumps = range(max(at - _LONGEST_GLITCH, 0), min(at + _LONGEST_GLITCH, len(moves)))
        for jump in sorted(
            (each for each in jumps if moves[each] >= (high - low) / 2), key=lambda each: abs(each - at)
        ):
            if (readings[jump + 1] >= high) if jump > at else (keep[jump] and readings[jump] <= low):
                keep[min(at, jump) + 1 : max(at, jump) + 1] = False
                break
    return np.flatnonzero(keep)
