"""Turns a customer's meter registers into one reading a slot.

Each tick, the rise of the registers since the last trusted reading is spread evenly over the time between the two.
When a slot ends, its share is reported. A rise that the connection could not have carried is held back until the
registers either return, as after a glitch, or stay, as on a new meter. So is a rise under a new serial number.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from gridpact.devices.readings import MeterReading
from gridpact.market.settlement import Energy
from gridpact.member.registers import ROUNDING_WH, are_different, meter_of, rise_wh
from gridpact.protocol.checks import most_metered_wh
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Account, Metered
from gridpact.protocol.state import MeterCheckpoint
from gridpact.timing import in_force
from gridpact.units import HOUR_S

# Registers that stay somewhere impossible for this long belong to a new or a reset meter.
_NEW_METER_AFTER_S = 900
# Registers that the node adds up itself are stored this often, which is the most that a crash can lose of them.
_STORE_SUMS_EVERY_S = 300

_Rises = tuple[float, float]  # in Wh: of the import, then of the export


@dataclass(slots=True)
class _Register:
    """Import or export."""

    read_wh: float  # at the last trusted reading
    unreported_wh: float
    signed_wh: int  # at the end of the last reported slot
    doubted_rise_wh: float = math.inf  # the impossible rise that is being held back, if there is one
    unexplained_wh: float = 0  # the largest rise that was believed, though the power did not bear it out

    def is_possible(self, rise_wh: float, most_wh: float, *, may_fall: bool) -> bool:
        """A fall can take back a glitch that was believed, and then comes off the slots that follow."""
        least_wh = -ROUNDING_WH - (self.unexplained_wh if may_fall else 0)
        # More time would make any jump look possible, so one that was doubted must go back to be believed.
        return least_wh <= rise_wh <= most_wh and rise_wh <= self.doubted_rise_wh / 2

    def note_unexplained(self, rise_wh: float, explained_wh: float) -> None:
        if rise_wh > explained_wh:
            self.unexplained_wh = max(self.unexplained_wh, rise_wh)

    def flow(self, energy_wh: float) -> None:
        self.read_wh += energy_wh
        self.unreported_wh += energy_wh

    def take_whole_wh(self, most_wh: int) -> int:
        """What is not reported now, such as a fraction of a Wh, carries over."""
        whole_wh = min(max(round(self.unreported_wh), 0), most_wh)
        self.unreported_wh -= whole_wh
        self.signed_wh += whole_wh
        if abs(self.read_wh - self.unreported_wh - self.signed_wh) > ROUNDING_WH:
            self.signed_wh = round(self.read_wh - self.unreported_wh)
        return whole_wh


@dataclass(slots=True)
class _Count:
    """The working copy of a `MeterCheckpoint`."""

    time: float
    imports: _Register
    exports: _Register
    since: int  # where the next reading begins
    first_slot: int
    is_estimated: bool
    is_incomplete: bool
    meter: int

    @classmethod
    def of(cls, stored: MeterCheckpoint, slot: int) -> "_Count":
        """`slot` holds the checkpoint's time."""
        signed_wh = [round(wh - left) for wh, left in zip(stored.registers_wh, stored.unreported_wh, strict=True)]
        if (reported := stored.reported) and reported.registers:
            slot, signed_wh = reported.until, [reported.registers.import_wh, reported.registers.export_wh]
        imports, exports = map(_Register, stored.registers_wh, stored.unreported_wh, signed_wh)
        return cls(
            stored.time, imports, exports, slot, stored.first_slot, stored.estimated, stored.is_incomplete, stored.meter
        )

    @property
    def signed(self) -> Energy:
        return Energy(self.imports.signed_wh, self.exports.signed_wh)

    def checkpoint(self) -> MeterCheckpoint:
        return MeterCheckpoint(
            time=self.time,
            registers_wh=(self.imports.read_wh, self.exports.read_wh),
            unreported_wh=(self.imports.unreported_wh, self.exports.unreported_wh),
            estimated=self.is_estimated,
            first_slot=self.first_slot,
            reported=Account(until=self.since, registers=self.signed),
            is_incomplete=self.is_incomplete,
            meter=self.meter,
        )

    def rises_wh(self, reading: MeterReading) -> _Rises:
        return rise_wh(self.imports.read_wh, reading.import_wh), rise_wh(self.exports.read_wh, reading.export_wh)

    def is_possible(self, meter: int, rises_wh: _Rises, most_wh: float, *, may_fall: bool) -> bool:
        return (
            not are_different(meter, self.meter)
            and self.imports.is_possible(rises_wh[0], most_wh, may_fall=may_fall)
            and self.exports.is_possible(rises_wh[1], most_wh, may_fall=may_fall)
        )

    def trust(self, reading: MeterReading, meter: int) -> None:
        self.imports.read_wh, self.exports.read_wh, self.meter = reading.import_wh, reading.export_wh, meter
        self.imports.doubted_rise_wh = self.exports.doubted_rise_wh = math.inf

    def flow_until(self, time: float, import_wh_a_second: float, export_wh_a_second: float) -> None:
        self.imports.flow(import_wh_a_second * (time - self.time))
        self.exports.flow(export_wh_a_second * (time - self.time))
        self.time = time


@dataclass(slots=True)
class _Seen:
    time: float
    monotonic: float
    reading: MeterReading

    def since(self, earlier: "_Seen") -> float:
        """In seconds. The clock may have been put back, and the meter counts on regardless."""
        return max(self.time - earlier.time, self.monotonic - earlier.monotonic)


class Metering:
    def __init__(self, context: Context, connection_w: float, on_metered: Callable[[Metered], None]) -> None:
        self._context, self._connection_w, self._on_metered = context, connection_w, on_metered
        self._stored_at_start = context.recall_one(MeterCheckpoint)  # until a slot has ended
        self._count = self._counting_from(self._stored_at_start) if self._stored_at_start else None
        self._latest: _Seen | None = None
        self._trusted: _Seen | None = None  # the last that was believed since this start
        self._doubted: _Seen | None = None  # the first of those that have been impossible since
        self._opened_slot = -math.inf

    @property
    def time(self) -> float:
        """Up to which the meter has been counted."""
        return self._count.time if self._count else 0

    def is_behind(self, account: Account) -> bool:
        """Whether it has counted less of the same meter than an account of an earlier time."""
        count, registers = self._count, account.registers
        if not (count and registers) or count.time < account.until or are_different(count.meter, account.meter):
            return False
        import_wh = rise_wh(registers.import_wh, count.imports.read_wh)
        export_wh = rise_wh(registers.export_wh, count.exports.read_wh)
        return min(import_wh, export_wh) < -most_metered_wh(self._connection_w, 0)

    def confirm_clock(self, coming_slot: int) -> None:
        """The PCC agrees with this node on the slot that comes next. Metering begins with the first such."""
        self._opened_slot = coming_slot
        if not self._count and (seen := self._latest):
            registers_wh = seen.reading.import_wh, seen.reading.export_wh
            now = self._context.now.time
            time = seen.time if 0 <= now - seen.time <= self._gap_s else now  # the clock may have been set since
            first = MeterCheckpoint(
                time=time, registers_wh=registers_wh, first_slot=coming_slot, meter=meter_of(seen.reading.serial)
            )
            self._count, self._trusted = self._counting_from(self._context.keep(first)), seen

    def go_on_from(self, account: Account) -> None:
        """Count from where the PCC's account stands, in place of what this node remembers."""
        self._count = self._stored_at_start = self._trusted = self._doubted = None
        if registers := account.registers:
            registers_wh = registers.import_wh, registers.export_wh
            stored = MeterCheckpoint(
                time=account.until, registers_wh=registers_wh, first_slot=0, reported=account, meter=account.meter
            )
            self._count = self._counting_from(self._context.keep(stored))

    def on_tick(self, reading: MeterReading | None) -> None:
        now, slot_s = self._context.now, self._context.timing.slot_s
        seen = self._latest = _Seen(now.time, now.monotonic, reading) if reading else None
        # A board without a clock starts at the time it stopped, and then jumps. What the meter counted
        # meanwhile belongs to the whole gap, and not to the moment that the clock showed at first.
        if self._stored_at_start and self._count and now.time - self._count.time > self._gap_s:
            self._count = self._back_to(self._stored_at_start, self._count)

        if seen and (count := self._count) and now.time > count.time:
            # A long gap may be a clock that jumped. It is booked once the PCC agrees on the time.
            is_confirmed = abs(now.time - self._opened_slot) <= slot_s
            if now.time - count.time <= 1.5 * slot_s or is_confirmed:
                self._take(count, seen)

    @property
    def _gap_s(self) -> float:
        """After a longer time without readings, how the energy is spread is an estimate."""
        timing = self._context.timing
        return max(timing.slot_s / 10, 1.5 * timing.tick_seconds)

    def _counting_from(self, stored: MeterCheckpoint) -> _Count:
        return _Count.of(stored, in_force(self._context.timings, stored.time).slot_of(stored.time))

    def _back_to(self, stored: MeterCheckpoint, count: _Count) -> _Count:
        """What is doubted stays doubted."""
        earlier = self._counting_from(stored)
        return replace(
            earlier,
            imports=replace(earlier.imports, doubted_rise_wh=count.imports.doubted_rise_wh),
            exports=replace(earlier.exports, doubted_rise_wh=count.exports.doubted_rise_wh),
        )

    def _take(self, count: _Count, seen: _Seen) -> None:
        reading, trusted, since = seen.reading, self._trusted, count.time
        rises_wh, meter = count.rises_wh(reading), meter_of(reading.serial)
        seconds = max(seen.time - since, seen.since(trusted) if trusted else 0)
        lost_s, is_incomplete = 0.0, False
        if not trusted:
            # A driver that nets the phases starts again from the meter's registers, so only their difference holds.
            common_wh = max(min(rises_wh), 0) if reading.is_netted else 0
            rises_wh = rises_wh[0] - common_wh, rises_wh[1] - common_wh
            is_incomplete = common_wh > ROUNDING_WH and seconds > max(self._gap_s, _NEW_METER_AFTER_S)
            # After an outage the site may go on from its last slot, while this node's own clock knows how long it was.
            lost_s = max(-self._context.clock.offset_s, 0) if meter and meter == count.meter else 0
        most_wh = most_metered_wh(self._connection_w, seconds + lost_s)
        is_possible = count.is_possible(meter, rises_wh, most_wh, may_fall=False)

        if reading.is_summed and not trusted:
            # Nobody added up the power while the node was stopped.
            rises_wh = rises_wh if is_possible else (0, 0)
            is_incomplete = seconds > max(self._gap_s, 2 * _STORE_SUMS_EVERY_S)
        elif not is_possible:
            if not (doubted := self._has_stayed(count, seen, most_wh)):
                return
            if not count.is_possible(meter, rises_wh, most_wh, may_fall=True):
                rises_wh, is_incomplete = self._on_a_new_meter(count, doubted, seen)
        elif trusted and seconds <= self._gap_s:
            explained_wh = 2 * abs(trusted.reading.active_w) * seconds / HOUR_S
            count.imports.note_unexplained(rises_wh[0], explained_wh)
            count.exports.note_unexplained(rises_wh[1], explained_wh)

        self._trusted, self._doubted = seen, None
        has_ended_a_slot = self._spread(count, seen.time, rises_wh, is_incomplete=is_incomplete)
        count.trust(reading, meter)
        is_due = reading.is_summed and seen.time // _STORE_SUMS_EVERY_S > since // _STORE_SUMS_EVERY_S
        if (has_ended_a_slot or is_due) and not self._context.is_simulated:  # which would only throw it away
            self._context.keep(count.checkpoint())

    def _has_stayed(self, count: _Count, seen: _Seen, most_wh: float) -> _Seen | None:
        """Note an impossible reading. Once such readings have gone on long enough to be believed, return the first."""
        read_wh = seen.reading.import_wh, seen.reading.export_wh
        trusted_wh = count.imports.read_wh, count.exports.read_wh
        self._context.warn("meter", f"ignoring registers of {read_wh} Wh after {trusted_wh} Wh")
        if not math.isfinite(sum(read_wh)):
            return None

        if not self._doubted:
            self._doubted = seen
            for register, wh in zip((count.imports, count.exports), read_wh, strict=True):
                if wh - register.read_wh > most_wh:
                    register.doubted_rise_wh = wh - register.read_wh
        return self._doubted if seen.time - self._doubted.time >= _NEW_METER_AFTER_S else None

    def _on_a_new_meter(self, count: _Count, first: _Seen, seen: _Seen) -> tuple[_Rises, bool]:
        """Return what has flowed since the count, and whether some of that cannot be known."""
        most_wh = most_metered_wh(self._connection_w, seen.time - first.time)
        rises_wh = seen.reading.import_wh - first.reading.import_wh, seen.reading.export_wh - first.reading.export_wh
        is_yet_another = are_different(meter_of(first.reading.serial), meter_of(seen.reading.serial))
        if is_yet_another or not all(0 <= wh <= most_wh for wh in rises_wh):
            return (0, 0), True
        if not self._trusted or (between_s := first.since(self._trusted)) > self._gap_s:
            return rises_wh, True

        # For the moment between the two meters, the old one's last power stands in.
        last = self._trusted.reading
        between_wh = last.active_w * between_s / HOUR_S
        import_wh, export_wh = count.rises_wh(last)
        return (import_wh + max(-between_wh, 0) + rises_wh[0], export_wh + max(between_wh, 0) + rises_wh[1]), False

    def _spread(self, count: _Count, now: float, rises_wh: _Rises, *, is_incomplete: bool) -> bool:
        """Share the rises evenly over the time since the last reading. Report each slot that ends; say if any did."""
        seconds, since = now - count.time, count.since
        import_rate, export_rate = rises_wh[0] / seconds, rises_wh[1] / seconds
        is_gap = seconds > self._gap_s
        count.is_estimated |= is_gap
        count.is_incomplete |= is_incomplete

        while (end := self._context.slot_end(count.time)) <= now:
            count.flow_until(end, import_rate, export_rate)
            self._report(count, end)
            count.is_estimated, count.is_incomplete = is_gap and end < now, is_incomplete and end < now
            self._stored_at_start = None
        count.flow_until(now, import_rate, export_rate)
        return count.since != since

    def _report(self, count: _Count, end: int) -> None:
        slot, opening, count.since = count.since, count.signed, end
        most_wh = int(most_metered_wh(self._connection_w, end - slot))
        energy = Energy(count.imports.take_whole_wh(most_wh), count.exports.take_whole_wh(most_wh))
        if slot >= count.first_slot:
            metered = Metered(
                slot=slot,
                seconds=end - slot,
                energy=energy,
                registers=count.signed,
                old_registers=None if opening + energy == count.signed else opening,
                meter=count.meter,
                estimated=count.is_estimated,
                is_incomplete=count.is_incomplete,
            )
            self._on_metered(metered)
