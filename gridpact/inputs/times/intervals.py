"""Places a channel's values in time: as intervals, or as readings at instants."""

from datetime import UTC, datetime

import numpy as np

from gridpact.arrays import Flags, Floats, Ints
from gridpact.errors import InputError
from gridpact.inputs.hints import Ambiguous
from gridpact.inputs.tables.channels import Channel
from gridpact.inputs.times.time_columns import Timeline
from gridpact.inputs.times.zones import offsets, to_utc
from gridpact.series import Series
from gridpact.units import DAY_S, HOUR_S, iso

# This many equal steps in a row show what step is usual there.
_RUN = 4


def as_intervals(channel: Channel, timeline: Timeline, notes: list[str]) -> Series:
    """Each value as it stands in the file, over its own interval."""
    step_s = _usual_step_s(timeline)
    is_end = (timeline.marks or _guess_marks(timeline, step_s, notes)) == "end"

    # When the clocks change, an end is stamped either as the clock reads then, or as its start plus the step.
    times, exists = _place(channel, timeline, 0)
    if is_end:
        times, exists = min((times, exists), _place(channel, timeline, step_s), key=lambda each: _misfit(*each))
    _refuse_the_missing_hour(channel, timeline, exists)
    kept = _without_copies(channel, times, exists, notes)
    if is_end and (times % 60 == 59).all():
        times = times + 1  # as where 00:14:59 ends a quarter of an hour
    times, values = times[kept], channel.values[kept]

    if timeline.length_s is not None:
        lengths = _stated_lengths_s(times, timeline.length_s[channel.rows][kept], step_s)
    else:
        lengths = _lengths_s(-times[::-1], step_s)[::-1] if is_end else _lengths_s(times, step_s)

    starts, known = times - lengths if is_end else times, np.isfinite(values)
    return Series(starts[known], (starts + lengths)[known], values[known])


def as_readings(channel: Channel, timeline: Timeline) -> tuple[Ints, Floats]:
    """Where a row has both ends, a register is read at the second."""
    times, exists = _place(channel, timeline, 0)
    _refuse_the_missing_hour(channel, timeline, exists)
    if timeline.length_s is not None:
        times = times + _stated_lengths_s(times, timeline.length_s[channel.rows], _usual_step_s(timeline))
    known = np.flatnonzero(exists & np.isfinite(channel.values))[::-1]
    unique, last = np.unique(times[known], return_index=True)
    return unique, channel.values[known][last]


def _place(channel: Channel, timeline: Timeline, shift_s: int) -> tuple[Ints, Flags]:
    rows = channel.rows
    times, exists = to_utc(timeline.wall[rows] - shift_s, timeline.offset_s[rows], channel.values, timeline.zone)
    return times + shift_s, exists


def _misfit(times: Ints, exists: Flags) -> int:
    """Times that coincide count against a placing, and those in the skipped hour count double."""
    return 2 * int(np.count_nonzero(~exists)) + len(times) - len(np.unique(times))


def _usual_step_s(timeline: Timeline) -> int:
    steps = np.diff(np.sort(timeline.wall)).astype(np.int64)
    steps = steps[steps > 0]
    if len(steps) == 0 and timeline.length_s is not None:
        steps = timeline.length_s[:1] % DAY_S
    if len(steps) == 0:
        raise InputError("has only one time, so the length of an interval is unknown; give a longer export")
    lengths, counts = np.unique(steps, return_counts=True)
    return int(lengths[np.argmax(counts)] if counts.max() >= len(steps) / 3 else np.median(steps))


def _guess_marks(timeline: Timeline, step_s: int, notes: list[str]) -> str:
    """An export covers whole days. Ends run from one step after midnight to midnight, and starts do not."""
    rows = [int(timeline.wall.argmin()), int(timeline.wall.argmax())]
    written = timeline.wall[rows]
    in_the_zone = written + np.nan_to_num(offsets(written, timeline.zone)[0] - timeline.offset_s[rows])

    def evidence_of_ends(edges: Floats | Ints) -> int:
        first, last = edges % DAY_S
        for_ends, for_starts = [first == step_s, last == 0], [first == 0, last == DAY_S - step_s]
        return for_ends.count(True) - for_starts.count(True)

    edges = max((in_the_zone, written), key=lambda edges: abs(evidence_of_ends(edges)))
    (first, last), is_end = edges % DAY_S, evidence_of_ends(edges) > 0
    marks, other = ("end", "start") if is_end else ("start", "end")
    clocks = f"{iso(first)[11:16]} to {iso(last)[11:16]}"
    notes.append(f"Times run from {clocks} and are taken as each interval's {marks}; --stamp {other} changes that.")
    return marks


def _refuse_the_missing_hour(channel: Channel, timeline: Timeline, exists: Flags) -> None:
    for row in channel.rows[~exists & (np.nan_to_num(channel.values) != 0)][:1]:
        when = datetime.fromtimestamp(int(timeline.wall[row]), UTC).strftime("%Y-%m-%d %H:%M")
        cause = f"line {channel.table.lines[row]}: {when} has a value, but the clocks of {timeline.zone} skip that time"
        raise Ambiguous(cause, "timezone", "UTC, or a zone without summer time such as Etc/GMT-1 for UTC+1")


def _without_copies(channel: Channel, times: Ints, exists: Flags, notes: list[str]) -> Ints:
    """Return the positions to keep, in the order of time."""
    values = channel.values
    order = np.lexsort((np.isnan(values), times))
    order = order[exists[order]]
    is_copy = np.append(False, np.diff(times[order]) == 0)

    for at in np.flatnonzero(is_copy & np.isfinite(values[order]) & (values[order] != np.roll(values[order], 1)))[:1]:
        one, other = sorted(channel.table.lines[channel.rows[order[each]]] for each in (at - 1, at))
        raise InputError(
            f'lines {one} and {other} give "{channel.name}" two values for {iso(times[order[at]])}; keep one'
        )
    if is_copy.any():
        notes.append(f'Rows of "{channel.name}" that repeat another, passed over: {is_copy.sum()}.')
    return np.asarray(order[~is_copy])


def _stated_lengths_s(starts: Ints, stated_s: Ints, step_s: int) -> Ints:
    """Ends may be a second or a minute short, on the next day, or on the other side of a change of the clocks."""
    lengths = np.where(stated_s > 0, stated_s, np.where(stated_s <= -2 * HOUR_S, stated_s + DAY_S, stated_s + HOUR_S))
    is_short = (lengths % 300 >= 240) | (lengths % 60 == 59)  # of five minutes by a minute, or of a minute by a second
    lengths = np.where(is_short, (lengths // 60 + 1) * 60, lengths)
    to_next = np.append(np.diff(starts), 2**40)
    is_off_by_the_change = (np.abs(lengths - to_next) == HOUR_S) & (lengths >= DAY_S)
    lengths = np.where(is_off_by_the_change | ((to_next > 0) & (to_next < lengths)), to_next, lengths)
    return np.where(lengths > 0, lengths, step_s)


def _lengths_s(times: Ints, step_s: int) -> Ints:
    """Each interval lasts until the next begins, but no longer than the step that is usual around it."""
    to_next = np.diff(times)
    is_irregular = len(to_next) > _RUN and np.mean(to_next == step_s) < 1 / 3
    if is_irregular:
        return np.append(np.minimum(to_next, 10 * step_s), step_s)

    usual = np.full(len(times), step_s)
    if len(to_next) >= _RUN:
        changes_within_a_run = np.convolve(np.diff(to_next) != 0, np.ones(_RUN - 1), "valid")
        in_a_run = changes_within_a_run == 0
        latest = np.maximum.accumulate(np.where(np.append(in_a_run, [False] * _RUN), np.arange(len(times)), -1))
        usual = np.where(latest >= 0, to_next[latest], step_s)

    to_next = np.append(to_next, usual[-1])
    longest = np.where(usual >= DAY_S - HOUR_S, usual + HOUR_S, usual)  # a day may have 25 hours
    return np.where(to_next <= longest, to_next, usual)
