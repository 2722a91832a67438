"""The part of a meter's driver that does not depend on its protocol."""

import time
from dataclasses import dataclass

from gridpact.devices.driver import Driver, Fresh, Warn
from gridpact.devices.meters.counting import Counter, Values
from gridpact.devices.readings import MeterReading
from gridpact.devices.settings import Scaling

# Three telegrams of the slowest meters.
_STALE_S = 30
# A meter gives 0, or what is induced, for a phase that it is not on.
_LIVE_V = 80, 320


@dataclass(frozen=True)
class MeterContext:
    warn: Warn
    connection_w: float
    start_wh: tuple[float, float] = (0, 0)  # where registers that the node adds up itself go on from


class MeterDriver(Driver):
    def __init__(self, address: str, scaling: Scaling, context: MeterContext) -> None:
        super().__init__(address, context.warn)
        self._scaling, self._context = scaling, context
        self._stale_s = scaling.stale_seconds or _STALE_S
        self._counter: Counter | None = None
        self._heard: Fresh[bool] = Fresh()
        self._voltages_v: Fresh[tuple[float, ...]] = Fresh()
        self.said = Values()  # last, and with nothing held back

    def read(self) -> MeterReading | None:
        if not (counter := self._counter):
            return None
        if not self._is_alive():
            counter.lose_track()
        counter.advance(time.monotonic())
        if reading := counter.reading:
            reading.voltages_v = self._voltages_v.get(_STALE_S) or ()
        return reading

    def _is_alive(self) -> bool:
        return bool(self._heard.get(self._stale_s))

    def _take(self, values: Values) -> None:
        """Unless a driver knows better, a register is summed from the power until a message holds it."""
        self.said = values
        live_v = tuple(volts for volts in values.voltages_v if volts and _LIVE_V[0] < volts < _LIVE_V[1])
        if len(live_v) in (1, 3):
            self._voltages_v.put(live_v)
        if not self._counter:
            self._counter = self._new_counter(values.import_wh is not None, values.export_wh is not None)
        if not self._is_alive():
            self._counter.lose_track()
        if self._counter.is_possible(values.power_w):
            self._heard.put(True)
        elif values.power_w is not None:
            advice = "check power_scale for a factor of 1,000, and connection_kw"
            self.complain(f"ignoring a power of {values.power_w:g}; if this repeats, {advice}")

        earlier = self._counter.discord
        self._counter.take(values, time.monotonic())
        if self._counter.discord not in ("", earlier):
            self.complain(self._counter.discord)

    def _new_counter(self, has_import: bool, has_export: bool) -> Counter:
        start_wh, most_w = self._context.start_wh, 2 * self._context.connection_w
        return Counter(self._scaling, has_import=has_import, has_export=has_export, start_wh=start_wh, most_w=most_w)
