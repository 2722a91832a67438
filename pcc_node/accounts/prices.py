"""The prices at which a slot is billed: by the tariffs that held for it, and by the price files as they were then."""

from collections.abc import Mapping

from gridpact.ledger import price_log
from gridpact.ledger.dated_settings import Calendar
from gridpact.market.settlement import Prices
from gridpact.protocol.machine import Context
from gridpact.series import Series
from gridpact.tariff import PriceFile
from gridpact.units import DAY_S

# Prices are logged ahead, in case the file rolls on while the PCC is off.
_AHEAD_S = 7 * DAY_S


class SlotPrices:
    def __init__(self, context: Context, calendar: Calendar) -> None:
        self._context, self._calendar = context, calendar
        self._files: Mapping[PriceFile, Series] = {}
        self._days: dict[int, Mapping[PriceFile, Series]] = {}  # for this tick

    def of(self, slot: int, only: str = "") -> dict[str, Prices]:
        return self._calendar.prices(slot, self.files(slot), only)

    def files(self, slot: int) -> Mapping[PriceFile, Series]:
        if self._context.is_simulated:  # where no file changes
            return self._files
        if (day := price_log.day_of(slot)) not in self._days:
            self._days[day] = price_log.as_files(price_log.logged(self._context.archive, day))
        return self._days[day]

    def on_tick(self) -> None:
        self._days = {}

    def log(self, files: Mapping[PriceFile, Series], *, since: int, fixed_until: int) -> None:
        """Note what the files say from a time on. Slots before `fixed_until` keep a price that they have."""
        context, self._files = self._context, files
        if context.is_simulated or not files:
            return
        first = max(since, min(int(series.starts[0]) for series in files.values()))
        days = range(price_log.day_of(first), int(context.now.time) + _AHEAD_S, DAY_S)
        for entry in price_log.news(context.archive, files, days, fixed_until):
            context.effects.entries.append(entry)
            self._days[entry.slot] = price_log.as_files(entry)
