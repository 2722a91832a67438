"""Turns a customer's meter registers into one signed reading a slot, and gets each to the PCC."""

import math
from collections import deque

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
_STORE_SUMS_EVERY_S = 300


class Metering:
    def __init__(self, context: Context, connection_w: float) -> None:
        self._context, self._connection_w = context, connection_w
        self._checkpoint = self._checkpoint_at_start = next(iter(context.recall(MeterCheckpoint)), None)
        self._unreported = deque(context.recall(Unreported))
        self._sending: Unreported | None = None
        self._latest: tuple[float, MeterReading] | None = None
        self._opened_slot = -math.inf
        self._doubted: tuple[float, list[float]] | None = None  # since when, and the rises that began it

    @property
    def is_busy(self) -> bool:
        return bool(self._unreported)

    def confirm_clock(self, opened_slot: int) -> None:
        """The PCC has opened the slot that this node's clock expects. Metering begins with the first such."""
        self._opened_slot = opened_slot
        if not self._checkpoint and self._latest:
            time, reading = self._latest
            registers = reading.import_wh, reading.export_wh
            self._checkpoint = self._context.keep(
                MeterCheckpoint(time=time, registers_wh=registers, first_slot=opened_slot)
            )

    def on_tick(self, reading: MeterReading | None) -> None:
        now, slot_s = self._context.now.time, self._context.timing.slot_s
        self._latest = (now, reading) if reading else None
        # A board without a clock starts at the time it stopped, and then jumps. What the meter counted
        # meanwhile belongs to the whole gap, and not to the moment that the clock showed at first.
        if self._checkpoint and self._checkpoint_at_start and self._is_gap(now - self._checkpoint.time):
            self._checkpoint = self._checkpoint_at_start

        if reading and (mark := self._checkpoint) and now > mark.time:
            # A long gap may be a clock that jumped. It is booked once the PCC agrees on the time.
            is_confirmed = abs(now - self._opened_slot) <= slot_s
            if now - mark.time <= 1.5 * slot_s or is_confirmed:
                self._count(mark, now, reading)
        self._send_oldest()

    def on_receipt(self, receipt: Receipt) -> None:
        if not self._unreported or self._unreported[0].slot != receipt.slot:
            raise PeerError("duplicate")
        self._context.forget(self._unreported.popleft())
        self._sending = None
        self._send_oldest()

    def _count(self, mark: MeterCheckpoint, now: float, reading: MeterReading) -> None:
        registers = reading.import_wh, reading.export_wh
        rises = [after - before for after, before in zip(registers, mark.registers_wh, strict=True)]
        most_wh = most_metered_wh(self._connection_w, now - mark.time)

        since, first_rises = self._doubted or (now, [0.0, 0.0])
        # More time would make any jump look possible, so one that was doubted must go back to be believed.
        limits_wh = [min(most_wh, first / 2) if first > 0 else most_wh for first in first_rises]

        if not all(0 <= rise <= limit for rise, limit in zip(rises, limits_wh, strict=True)):
            self._context.warn("meter", f"ignoring registers of {registers} Wh after {mark.registers_wh} Wh")
            self._doubted = self._doubted or (now, [rise * (rise > most_wh) for rise in rises])
            if now - since < _NEW_METER_AFTER_S:
                return
            # A small fall takes back a glitch that was believed, and comes off the slots that follow.
            least_wh = -most_metered_wh(self._connection_w, 0)
            rises = [rise if least_wh <= rise <= limit else 0 for rise, limit in zip(rises, limits_wh, strict=True)]
        self._doubted = None
        self._spread(mark, now, rises, registers)
        if reading.is_summed and self._checkpoint and now // _STORE_SUMS_EVERY_S > mark.time // _STORE_SUMS_EVERY_S:
            self._context.keep(self._checkpoint)

    def _spread(self, mark: MeterCheckpoint, now: float, rises: list[float], registers: tuple[float, float]) -> None:
        """Share the rises evenly over the time since the mark, and report each slot that ends in it."""
        context, timing = self._context, self._context.timing
        is_gap = self._is_gap(now - mark.time)
        time, counted, estimated = mark.time, list(mark.unreported_wh), mark.estimated or is_gap

        def count_until(end: float) -> list[float]:
            return [wh + rise * (end - time) / (now - mark.time) for wh, rise in zip(counted, rises, strict=True)]

        slots = range(timing.slot_of(mark.time), timing.slot_of(now), timing.slot_s)
        for slot in slots:
            counted = count_until(slot + timing.slot_s)
            most_wh = int(most_metered_wh(self._connection_w, timing.slot_s))
            whole = [min(max(round(wh), 0), most_wh) for wh in counted]
            if slot >= mark.first_slot:
                metered = Metered(slot=slot, energy=Energy(*whole), estimated=estimated)
                self._unreported.append(context.keep(Unreported(slot=slot, metered=metered)))
            # What is not reported now, such as a fraction of a Wh, carries over.
            counted = [wh - reported for wh, reported in zip(counted, whole, strict=True)]
            time, estimated = slot + timing.slot_s, is_gap and slot + timing.slot_s < now

        imported, exported = count_until(now)
        update = {
            "time": now,
            "registers_wh": registers,
            "unreported_wh": (imported, exported),
            "estimated": estimated,
        }
        self._checkpoint = mark.model_copy(update=update)
        if slots:
            self._checkpoint_at_start = None
            context.keep(self._checkpoint)

    def _is_gap(self, seconds: float) -> bool:
        timing = self._context.timing
        return seconds > max(timing.slot_s / 10, 1.5 * timing.tick_seconds)

    def _send_oldest(self) -> None:
        if self._unreported and not self._sending:
            oldest = self._sending = self._unreported[0]
            self._context.send_repeatedly(PCC, oldest.metered, while_=lambda: self._sending is oldest)
