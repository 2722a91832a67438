"""Turns a customer's meter registers into one signed reading a slot, and gets each to the PCC.

Each tick, the rise of the registers since the last trusted reading is spread evenly over the time between the two.
When a slot ends, its share is stored and reported. A rise that the connection could not have carried is held back
until the registers either return, as after a glitch, or stay, as on a new meter.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from gridpact.devices.readings import MeterReading
from gridpact.errors import PeerError
from gridpact.market.settlement import Energy
from gridpact.protocol.checks import most_metered_wh
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Metered, Receipt
from gridpact.protocol.records import MeterCheckpoint, Unreported
from gridpact.site import PCC

# Registers that stay somewhere impossible for this long belong to a new or a reset meter.
_NEW_METER_AFTER_S = 900
# Registers that the node adds up itself are stored this often, which is the most that a crash can lose of them.
_STORE_SUMS_EVERY_S = 300


@dataclass(slots=True)
class _Register:
    """Import or export."""

    read_wh: float  # at the last trusted reading
    unreported_wh: float = 0
    doubted_rise_wh: float = math.inf  # the impossible rise that is being held back, if there is one

    def is_possible(self, rise_wh: float, most_wh: float, least_wh: float = 0) -> bool:
        # More time would make any jump look possible, so one that was doubted must go back to be believed.
        return least_wh <= rise_wh <= most_wh and rise_wh <= self.doubted_rise_wh / 2

    def take_whole_wh(self, most_wh: int) -> int:
        """What is not reported now, such as a fraction of a Wh, carries over."""
        whole_wh = min(max(round(self.unreported_wh), 0), most_wh)
        self.unreported_wh -= whole_wh
        return whole_wh


@dataclass(slots=True)
class _Count:
    """The working copy of a `MeterCheckpoint`."""

    time: float
    imports: _Register
    exports: _Register
    first_slot: int
    is_estimated: bool

    @classmethod
    def of(cls, stored: MeterCheckpoint) -> "_Count":
        imports, exports = map(_Register, stored.registers_wh, stored.unreported_wh)
        return cls(stored.time, imports, exports, stored.first_slot, stored.estimated)

    def checkpoint(self) -> MeterCheckpoint:
        return MeterCheckpoint(
            time=self.time,
            registers_wh=(self.imports.read_wh, self.exports.read_wh),
            unreported_wh=(self.imports.unreported_wh, self.exports.unreported_wh),
            estimated=self.is_estimated,
            first_slot=self.first_slot,
        )

    def flow_until(self, time: float, import_wh_a_second: float, export_wh_a_second: float) -> None:
        self.imports.unreported_wh += import_wh_a_second * (time - self.time)
        self.exports.unreported_wh += export_wh_a_second * (time - self.time)
        self.time = time


class Metering:
    def __init__(
        self,
        context: Context,
        connection_w: float,
        *,
        shares: bool = False,
        on_metered: Callable[[Metered], None] = lambda _: None,
    ) -> None:
        self._shares, self._on_metered = shares, on_metered
        self._context, self._connection_w = context, connection_w
        self._stored_at_start = context.recall_one(MeterCheckpoint)  # until a slot has ended
        self._count = _Count.of(self._stored_at_start) if self._stored_at_start else None
        self._unreported = deque(context.recall(Unreported))
        self._sending: Unreported | None = None
        self._latest: tuple[float, MeterReading] | None = None
        self._opened_slot = -math.inf
        self._doubted_since: float | None = None
        # After a longer time without readings, how the energy is spread is an estimate.
        self._gap_s = max(context.timing.slot_s / 10, 1.5 * context.timing.tick_seconds)

    @property
    def is_busy(self) -> bool:
        return bool(self._unreported)

    def confirm_clock(self, opened_slot: int) -> None:
        """The PCC has opened the slot that this node's clock expects. Metering begins with the first such."""
        self._opened_slot = opened_slot
        if not self._count and self._latest:
            time, reading = self._latest
            registers_wh = reading.import_wh, reading.export_wh
            first = MeterCheckpoint(time=time, registers_wh=registers_wh, first_slot=opened_slot)
            self._count = _Count.of(self._context.keep(first))

    def on_tick(self, reading: MeterReading | None) -> None:
        now, slot_s = self._context.now.time, self._context.timing.slot_s
        self._latest = (now, reading) if reading else None
        # A board without a clock starts at the time it stopped, and then jumps. What the meter counted
        # meanwhile belongs to the whole gap, and not to the moment that the clock showed at first.
        if self._stored_at_start and self._count and now - self._count.time > self._gap_s:
            self._count = self._back_to(self._stored_at_start, self._count)

        if reading and (count := self._count) and now > count.time:
            # A long gap may be a clock that jumped. It is booked once the PCC agrees on the time.
            is_confirmed = abs(now - self._opened_slot) <= slot_s
            if now - count.time <= 1.5 * slot_s or is_confirmed:
                self._take(count, now, reading)
        self._send_oldest()

    def on_receipt(self, receipt: Receipt) -> None:
        if not self._unreported or self._unreported[0].slot != receipt.slot:
            raise PeerError("duplicate")
        self._context.forget(self._unreported.popleft())
        self._sending = None
        self._send_oldest()

    @staticmethod
    def _back_to(stored: MeterCheckpoint, count: _Count) -> _Count:
        """What is doubted stays doubted."""
        earlier = _Count.of(stored)
        return replace(
            earlier,
            imports=replace(earlier.imports, doubted_rise_wh=count.imports.doubted_rise_wh),
            exports=replace(earlier.exports, doubted_rise_wh=count.exports.doubted_rise_wh),
        )

    def _take(self, count: _Count, now: float, reading: MeterReading) -> None:
        imports, exports, since = count.imports, count.exports, count.time
        import_wh, export_wh = reading.import_wh - imports.read_wh, reading.export_wh - exports.read_wh
        most_wh = most_metered_wh(self._connection_w, now - since)

        if not (imports.is_possible(import_wh, most_wh) and exports.is_possible(export_wh, most_wh)):
            if not self._has_stayed(count, now, reading, most_wh):
                return
            # A small fall takes back a glitch that was believed, and comes off the slots that follow.
            least_wh = -most_metered_wh(self._connection_w, 0)
            import_wh = import_wh if imports.is_possible(import_wh, most_wh, least_wh) else 0
            export_wh = export_wh if exports.is_possible(export_wh, most_wh, least_wh) else 0

        self._doubted_since = None
        imports.doubted_rise_wh = exports.doubted_rise_wh = math.inf
        imports.read_wh, exports.read_wh = reading.import_wh, reading.export_wh
        self._spread(count, now, import_wh, export_wh)
        if reading.is_summed and now // _STORE_SUMS_EVERY_S > since // _STORE_SUMS_EVERY_S:
            self._context.keep(count.checkpoint())

    def _has_stayed(self, count: _Count, now: float, reading: MeterReading, most_wh: float) -> bool:
        """Note an impossible reading, and say whether such readings have gone on long enough to be believed."""
        read_wh, trusted_wh = (reading.import_wh, reading.export_wh), (count.imports.read_wh, count.exports.read_wh)
        self._context.warn("meter", f"ignoring registers of {read_wh} Wh after {trusted_wh} Wh")

        if self._doubted_since is None:
            self._doubted_since = now
            for register, wh in zip((count.imports, count.exports), read_wh, strict=True):
                if wh - register.read_wh > most_wh:
                    register.doubted_rise_wh = wh - register.read_wh
        return now - self._doubted_since >= _NEW_METER_AFTER_S

    def _spread(self, count: _Count, now: float, import_wh: float, export_wh: float) -> None:
        """Share the rises evenly over the time since the last reading, and report each slot that ends in it."""
        timing, seconds = self._context.timing, now - count.time
        rates, is_gap = (import_wh / seconds, export_wh / seconds), seconds > self._gap_s
        count.is_estimated |= is_gap

        ended_slots = range(timing.slot_of(count.time), timing.slot_of(now), timing.slot_s)
        for slot in ended_slots:
            count.flow_until(slot + timing.slot_s, *rates)
            self._report(count, slot)
            count.is_estimated = is_gap and count.time < now
        count.flow_until(now, *rates)

        if ended_slots:
            self._stored_at_start = None
            self._context.keep(count.checkpoint())

    def _report(self, count: _Count, slot: int) -> None:
        most_wh = int(most_metered_wh(self._connection_w, self._context.timing.slot_s))
        energy = Energy(count.imports.take_whole_wh(most_wh), count.exports.take_whole_wh(most_wh))
        if slot >= count.first_slot:
            metered = Metered(slot=slot, energy=energy, estimated=count.is_estimated, shares=self._shares)
            self._on_metered(metered)
            self._unreported.append(self._context.keep(Unreported(slot=slot, metered=metered)))

    def _send_oldest(self) -> None:
        if self._unreported and not self._sending:
            oldest = self._sending = self._unreported[0]
            self._context.send_repeatedly(PCC, oldest.metered, while_=lambda: self._sending is oldest)
