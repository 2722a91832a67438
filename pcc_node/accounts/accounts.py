"""The PCC's accounts as one: which settings hold, what the homes send about their meters, and what is stuck."""

from collections.abc import Iterator

from gridpact.errors import PeerError
from gridpact.ledger.books import Books
from gridpact.ledger.dated_settings import Calendar
from gridpact.ledger.stuck import Stuck, stuck
from gridpact.protocol.machine import Context
from gridpact.protocol.messages import Recall
from gridpact.protocol.records import Configured, Rewound
from gridpact.protocol.state import MetersState, Unsettled
from gridpact.site import PCC
from gridpact.timing import LAPSES_S, common_edge
from gridpact.units import DAY_S, iso
from pcc_node.accounts.billing import Biller
from pcc_node.accounts.corrections import Corrections
from pcc_node.accounts.history import history
from pcc_node.accounts.meter_readings import MeterReadings
from pcc_node.accounts.outbox import Outbox
from pcc_node.accounts.prices import SlotPrices
from pcc_node.accounts.submissions import Exports
from pcc_node.setup import Setup

# Reading the ledger for a home takes a while, so the PCC rests this long before it does so again.
_RECALL_PAUSE_S = 0.2


class Accounts:
    def __init__(self, context: Context) -> None:
        self._context, self.calendar = context, Calendar()
        self.books = Books(self.calendar, context.recall_one(MetersState) or MetersState(), context.recall(Unsettled))
        self.outbox, self._prices = Outbox(context), SlotPrices(context, self.calendar)
        self.biller = Biller(context, self.books, self._prices, self.outbox)
        self.readings = MeterReadings(context, self.books, self.biller, self.outbox)
        self.exports = Exports(context, self.books, self.biller, self.outbox)
        self._corrections = Corrections(context, self.books, self._prices, self.biller)
        self._logged: tuple[Setup, int] | None = None  # whose price files, and on which day
        self._recalled_at = -_RECALL_PAUSE_S

    @property
    def stuck(self) -> Iterator[Stuck]:
        if not self.calendar:
            return
        yield from stuck(self.books, self._context.now.time)
        yield from self._corrections.stuck
        for name in filter(self.outbox.is_backed_up, self.calendar.members(self._context.slot)):
            yield Stuck("notices", f"{name} takes no bills, so it cannot trade; run gridpact doctor on its node")

    def leavers_key(self, name: str) -> str | None:
        """For a while, one who was taken out of the site file may still send its last readings and get its bills."""
        if not self.calendar or name in self.calendar.latest.site.customer:
            return None
        _, left = self.calendar.membership(name)
        return self.calendar.key(name) if self._context.now.time < left + LAPSES_S else None

    def configure(self, setup: Setup, committed_slot: int) -> bool:
        """Put new settings in the ledger, to hold from the first slot that is still free. Say whether they are new."""
        context, calendar = self._context, self.calendar
        for entry in context.archive.entries(Configured) if not calendar else ():
            calendar.add(entry)
        keys = dict(sorted((setup.keys | {PCC: context.identity.key}).items()))
        old = calendar.latest if calendar else None
        if old and (old.site, old.keys) == (setup.site, keys) and old.since is not None and old.slot <= context.slot:
            return False

        since = self._first_free_slot(committed_slot)
        if old:
            self.readings.close_batches()
            since = common_edge(since, calendar.site_at(since).timing, setup.site.at(since).timing)
            context.warn("settings", f"the site's new settings hold from {iso(since)}")
        entry = Configured(
            slot=context.slot,
            site=setup.site,
            keys=keys,
            since=since,
            is_simulated=context.is_simulated,
        )
        context.effects.entries.append(entry)
        dated_back = self.books.configure(entry)
        context.keep(self.books.meters.state)
        if dated_back and (first := context.archive.next_slot(dated_back.start)):
            self._corrections.reprice(first, since)
        return True

    def on_tick(self, setup: Setup, committed_slot: int) -> None:
        context = self._context
        self._prices.on_tick()
        # Bills that this tick has written are not in the archive yet.
        if not context.effects.entries:
            self._corrections.on_tick()

        day = int(context.now.time // DAY_S)
        if not (self._logged and self._logged[0] is setup and self._logged[1] == day):
            self._logged = setup, day
            self._prices.log(
                setup.price_files, since=self._oldest_unbilled(), fixed_until=self._first_free_slot(committed_slot)
            )
            self.biller.bill_the_unpriced()
            for name in [name for name in self.outbox.waiting_for if name not in setup.site.nodes]:
                if not self.leavers_key(name):
                    self.outbox.drop(name)
        self.readings.on_tick()
        self.biller.on_tick()

    def on_recall(self, name: str, recall: Recall) -> None:
        context = self._context
        if context.now.monotonic < self._recalled_at + _RECALL_PAUSE_S:
            raise PeerError("duplicate")
        self._recalled_at, sequence = context.now.monotonic, self.outbox.catch_up(name, recall.holds)
        context.send(name, history(context.archive, self.calendar, name, recall.slot, sequence=sequence))

    def annul(self, slot: int) -> None:
        """The clock was wrong from this slot on."""
        context, before = self._context, list(self.books.unsettled.values())
        self.readings.drop_batches()
        self.books.rewind(slot, context.archive)
        context.effects.entries.append(Rewound(slot=slot))
        context.keep(self.books.meters.state)
        for record in before:
            if record.slot >= slot:
                context.forget(record)
            else:
                # Its waits began at a time that is yet to come.
                began = {name: slot for name in ("waiting_since", "sharing_since") if getattr(record, name)}
                self.books.unsettled[record.slot] = context.keep(record.model_copy(update=began))
        for name in list(self.outbox.waiting_for):
            self.outbox.drop(name, from_slot=slot)

    def _first_free_slot(self, committed_slot: int) -> int:
        """The first that has neither begun nor been committed."""
        time = max(self._context.now.time, committed_slot)
        return self.calendar.slot_at(time)[1] if self.calendar else self._context.slot_end(time)

    def _oldest_unbilled(self) -> int:
        members = self.calendar.members(self._context.slot)
        times = [self.books.meters[name].until or self.calendar.first_slot for name in members]
        return min([self._context.slot, *times, *self.books.unsettled, *self._corrections.first_slots])
