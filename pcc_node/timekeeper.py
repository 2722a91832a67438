"""When the PCC believes its system clock. The homes take their time from the PCC.

A time server can be wrong, so the site's time runs on evenly through a step of that clock, and follows it:

    at once          if it is small; or forward, where the PCC's own time was only a guess
    after 24 slots   forward; or backward by no more than that, and the market then waits for its last slot to pass
    after 3 slots    backward into a leap, and annuls what was booked after that time

A leap is a time that the PCC has jumped over. After a boot it cannot tell an outage from a clock that is ahead, and
takes it for an outage. Only a clock that later falls back into the leap shows that it was not. Where only the program
has restarted, the monotonic clock tells how long it was away.
"""

from collections.abc import Iterator

from gridpact.ledger.stuck import Stuck
from gridpact.protocol.clock import TOLERANCE_S
from gridpact.protocol.machine import Context
from gridpact.protocol.records import Settled
from gridpact.protocol.state import ClockState
from gridpact.units import iso

# A minute of an hourly slot.
_SMALL_STEP_SLOTS = 1 / 60
_DOUBT_SLOTS = 24
# Whatever is booked meanwhile is annulled too, so this wait is short.
_ANNULS_AFTER_SLOTS = 3
# Every slot of a leap is billed, so a longer one is never believed. It is over a year of quarter-hours.
_LONGEST_LEAP_SLOTS = 40_000
_LEAPS_KEPT = 8
# A board with no clock of its own starts at the time it stopped, and has this long to hear from a time server.
_BOOTING_S = 1800


class Timekeeper:
    def __init__(self, context: Context) -> None:
        self._context, self._state = context, context.recall_one(ClockState) or ClockState()
        self._started_at: float | None = None
        self._has_resumed = False  # from its last slot, since the clock was impossible at the start

    @property
    def annulled_until(self) -> int:
        return self._state.annulled_until

    @property
    def stuck(self) -> Iterator[Stuck]:
        clock = self._context.clock
        if clock.offset_s:
            reads = f"the PCC's clock reads {iso(clock.system.time)}, but the site goes on from {iso(clock.now.time)}"
            yield Stuck("clock", f"{reads}; check its time server, and set the clock if it is wrong")

    def on_tick(self) -> bool:
        """Return whether the site's time has just gone back into a leap."""
        context, seen, slot_s = self._context, self._state.seen, self._context.timing.slot_s
        if not context.now.is_real:
            return False
        if self._started_at is None:
            self._start()

        was, has_leapt_back = context.now.time, False
        if context.clock.offset_s and ((has_leapt_back := self._is_in_a_leap()) or self._is_believed()):
            context.move_clock(-context.clock.offset_s)
            context.warn("clock", f"the site's time moves from {iso(was)} to {iso(context.now.time)}")
        self._has_resumed &= bool(context.clock.offset_s)
        for each in self.stuck:
            context.warn("clock", each.text)

        now, leaps = context.now.time, self._state.leaps
        if has_leapt_back:
            self._keep(seen=now, leaps=[each for each in leaps if each[1] <= now], annulled_until=context.slot_end(was))
        elif seen and now - seen > 2 * slot_s:
            self._keep(seen=now, leaps=[*leaps, (seen, now)][-_LEAPS_KEPT:])
        elif context.slot > seen or now < was:
            self._keep(seen=now)
        boot, zero = self._state.boot, now - context.now.monotonic
        if context.clock.boot and not (boot and boot[0] == context.clock.boot and abs(boot[1] - zero) <= TOLERANCE_S):
            self._keep(boot=(context.clock.boot, zero))
        return has_leapt_back

    def _start(self) -> None:
        context, seen, boot = self._context, self._state.seen, self._state.boot
        self._started_at = context.now.monotonic
        if boot and boot[0] == context.clock.boot:
            context.move_clock(boot[1] + context.now.monotonic - context.now.time)
        elif seen and not 0 <= context.now.time - seen <= _LONGEST_LEAP_SLOTS * context.timing.slot_s:
            context.move_clock(seen - context.now.time)
            self._has_resumed = True

    @property
    def _doubted_s(self) -> float:
        clock = self._context.clock
        return clock.system.monotonic - (clock.stepped_at or self._started_at or 0)

    def _is_believed(self) -> bool:
        clock, slot_s = self._context.clock, self._context.timing.slot_s
        ahead_slots, has_lasted = -clock.offset_s / slot_s, self._doubted_s >= _DOUBT_SLOTS * slot_s
        if abs(ahead_slots) <= _SMALL_STEP_SLOTS:
            return True
        if ahead_slots < 0:
            return has_lasted and -ahead_slots <= _DOUBT_SLOTS
        is_guessed = self._has_resumed or clock.system.monotonic < _BOOTING_S
        return ahead_slots <= _LONGEST_LEAP_SLOTS and (has_lasted or is_guessed)

    def _is_in_a_leap(self) -> bool:
        """A real outage long ago does not count: most of the time to be annulled must have been leapt over."""
        clock, leaps, slot_s = self._context.clock, self._state.leaps, self._context.timing.slot_s
        time = clock.system.time - self._doubted_s  # where it fell to
        leap = next(((start, end) for start, end in leaps if start <= time < end), None)
        leapt_s = sum(end - max(start, time) for start, end in leaps if end > time)
        if not (leap and leapt_s >= clock.offset_s / 2 > 0 and self._doubted_s >= _ANNULS_AFTER_SLOTS * slot_s):
            return False
        # The site cannot be further ahead than it has leapt.
        if sum(end - start for start, end in leaps if end > time) < clock.offset_s - 2 * slot_s:
            return False

        # Slots that the homes have measured did pass, whatever the clock says.
        settled = self._context.archive.entries(
            Settled, start=int(clock.system.time) + slot_s, end=int(leap[1]) - slot_s
        )
        if any(bill.metered and not (bill.is_estimated or bill.is_correction) for e in settled for bill in e.bills):
            self._keep(leaps=[each for each in leaps if each != leap])
            return False
        return True

    def _keep(self, **changes: object) -> None:
        self._state = self._context.keep(self._state.model_copy(update=changes))
