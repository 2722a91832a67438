"""Keeps a ledger's books again from its signed readings, and holds each settlement to that."""

from collections.abc import Mapping
from dataclasses import asdict, replace

from gridpact.ledger import price_log
from gridpact.ledger.books import Books, Waits
from gridpact.ledger.dated_settings import Calendar, T
from gridpact.ledger.replay.findings import Differs, expect
from gridpact.market.settlement import Prices
from gridpact.protocol.archive import Archive, NoArchive
from gridpact.protocol.messages import Exported, Metered
from gridpact.protocol.records import Configured, Priced, Settled
from gridpact.protocol.state import MetersState
from gridpact.series import Series
from gridpact.tariff import PriceFile
from gridpact.units import FAR_FUTURE


class Rebiller:
    def __init__(self, first: Configured, *, is_partial: bool) -> None:
        self._is_partial = is_partial  # it is not shown the slots before some time
        self.books = Books(_Undated([first]), MetersState())
        self.archive: Archive = NoArchive()  # as it was before the entry at hand
        self.lapsed = 0  # contracts
        self._booked: set[tuple[str, int]] = set()  # corrections, by their id and slot
        self._files: tuple[int, Mapping[PriceFile, Series]] | None = None  # of one day

    def take_prices(self, entry: Priced) -> None:
        self._files = entry.slot, price_log.as_files(entry)

    def rewind(self, slot: int) -> None:
        self.books.rewind(slot, self.archive)
        self._files = None

    def prices(self, slot: int, logged: Mapping[str, Prices], only: str = "") -> dict[str, Prices]:
        """Neither release 0.1.0 nor `simulate` logs its price files, so there prices from those stand as logged."""
        calendar, day = self.books.calendar, price_log.day_of(slot)
        if calendar.latest.since is None or calendar.latest.is_simulated:
            return {**logged, **calendar.prices(slot, {}, only)}
        if not self._files or self._files[0] != day:
            self._files = day, price_log.as_files(price_log.logged(self.archive, day))
        return calendar.prices(slot, self._files[1], only)

    def settle(self, entry: Settled, readings: Mapping[str, Metered], exported: Exported | None = None) -> None:
        books, slot = self.books, entry.slot
        prices = self.prices(slot, {bill.customer: bill.prices for bill in entry.bills})
        if entry.correction:
            again: Settled | None = self._correct(entry)
        elif exported:
            if refusal := books.exports.refusal(exported, FAR_FUTURE):
                raise Differs("exported", refusal)
            again = books.settle_export(exported, prices, Waits(slot, entry.shares, entry.ends_sharing))
        elif entry.reprices:
            again = books.reprice(slot, prices, self.archive)
        else:
            for name, metered in readings.items():
                self._check_order(name, metered, slot)
            # The ledger does not say when a wait was over, only that it was.
            lapses = bool(entry.lapsed and not readings)
            again = books.settle(slot, readings, prices, Waits(slot, entry.shares, entry.ends_sharing, lapses))
        self.lapsed += len(entry.lapsed)
        for gap in entry.gaps if books.calendar.latest.is_simulated else ():  # it logs no reading that would show them
            books.meters.note(gap)
        self._compare(entry, again or Settled(slot=slot, readings=[], bills=[]))

    def _check_order(self, name: str, metered: Metered, slot: int) -> None:
        meters = self.books.meters
        if self._is_partial and name not in meters.names:
            meters.begin(name, metered, slot)
        if meters.has(name, metered):
            raise Differs(f"readings.{name}", "this meter is already billed for the slot")
        if not meters.is_next(name, metered):
            raise Differs(f"readings.{name}", "it does not go on from the last reading of this meter")
        if slot != self.books.slot_for(name, metered):
            raise Differs(f"readings.{name}", "this message does not belong here")

    def _correct(self, entry: Settled) -> Settled:
        site = self.books.calendar.latest.site
        correction = next((each for each in site.corrections if each.id == entry.correction), None)
        if not correction or (entry.correction, entry.slot) in self._booked:
            raise Differs("correction", "the site has no such correction, or it is booked twice")
        self._booked.add((entry.correction, entry.slot))
        prices = self.prices(entry.slot, {bill.customer: bill.prices for bill in entry.bills}, correction.customer)
        return self.books.correct(correction, entry.slot, prices[correction.customer])

    def _compare(self, entry: Settled, again: Settled) -> None:
        is_dated, bills = self.books.calendar.latest.since is not None, again.bills
        if not is_dated:
            bills = [replace(bill, is_estimated=False) for bill in bills]
        if bills != entry.bills:
            expect("bills", *({bill.customer: asdict(bill) for bill in each} for each in (entry.bills, bills)))
            raise Differs("bills", "a bill is repeated or out of order")
        if is_dated and not self.books.calendar.latest.is_simulated:
            fields = {"is_recovered", "recovered", "lapsed"} | (set() if self._is_partial else {"gaps"})
            expect("settled", entry.model_dump(include=fields), again.model_dump(include=fields))


class _Undated(Calendar):
    """Release 0.1.0 billed every slot by the latest settings, and is replayed so until its ledger was upgraded."""

    def membership(self, name: str) -> tuple[int, int]:
        if self.latest.since is None and name in self.latest.site.customer:
            return 0, FAR_FUTURE
        return super().membership(name)

    def _in_force(self, dated: list[tuple[int, T]], time: float) -> T:
        return dated[-1][1] if self.latest.since is None else super()._in_force(dated, time)
