"""The PCC's state machine.

It does three jobs, and none of them waits on another:

    cycle/      Shortly before each slot, the market: offers, plan, target, clearing, signatures, commit.
    dispatch/   Each tick, the electrical loop: the homes' readings in, setpoints out.
    accounts/   After each slot, settlement: signed meter readings in, bills out.

`timekeeper.py` says which slot it is. This file routes each message to its job, and decides when a cycle begins and
ends. A slot goes one of these ways:

    waiting ── its market opens ──> running ── everyone has signed ──> committed
                                     │   ^
                          no market  v   │  after `answer_seconds`
                                     failed
    running or failed ── the slot begins ──> abandoned, and everyone is on the tariffs

Only a commit binds. It goes into the ledger in one transaction with the messages that will tell the homes, and the
outbox repeats those until each has its receipt. So a crash loses at most the cycle under way, which starts again
under a new attempt number.
"""

from collections.abc import Callable, Iterable

from gridpact.errors import PeerError
from gridpact.grid.controller import Controller
from gridpact.ledger.stuck import PATIENCE_SLOTS, Stuck
from gridpact.market.clearing import ShadowPrices
from gridpact.protocol import wire
from gridpact.protocol.machine import Context, Machine, Tick
from gridpact.protocol.messages import (
    Hello,
    Message,
    Reading,
    Receipt,
    RegionReading,
    Welcome,
)
from gridpact.protocol.on_change import LONGEST_TICK_S
from gridpact.protocol.records import Abandoned
from gridpact.protocol.requests import Script
from gridpact.protocol.signing import Identity
from gridpact.protocol.state import CycleState, State
from gridpact.site import ADMIN
from gridpact.units import iso
from pcc_node.accounts.accounts import Accounts
from pcc_node.cycle.commits import commits
from pcc_node.cycle.day_plan import DayPlanner
from pcc_node.cycle.deadlines import RequestRounds
from pcc_node.cycle.envelopes import EnvelopePlanner
from pcc_node.cycle.steps import Agreement, Cycle, NoMarket
from pcc_node.dispatch.dispatcher import Dispatcher
from pcc_node.setup import Setup
from pcc_node.timekeeper import Timekeeper

# A tick that falls on the opening of a market must not miss it by a rounding error.
_ROUNDING_S = 1e-3


class Pcc(Machine):
    def __init__(
        self,
        identity: Identity,
        setup: Setup,
        stored: Iterable[State],
        *,
        controller: Callable[[], Controller],
        trade_until: float | None = None,
    ) -> None:
        super().__init__(context := Context(identity, setup.site.timing, stored))
        self.setup, self._trade_until = setup, trade_until
        self._state = context.recall_one(CycleState) or CycleState()
        self._has_ticked = False  # and with that, written its configuration to the ledger
        self._next_setup: Setup | None = setup
        context.timings = [(since, era.timing) for since, era in setup.site.eras]

        self._timekeeper = Timekeeper(context)
        self._accounts = Accounts(context)
        self.books, self._outbox = self._accounts.books, self._accounts.outbox
        self._rounds = RequestRounds(context)
        # The two loops may compute at the same time, so each has its own controller.
        self._controller = controller()
        self._day_planner, self._envelope_planner = DayPlanner(context), EnvelopePlanner()
        self.dispatcher = Dispatcher(context, setup, controller())

        self.cycle: Cycle | None = None  # until it is committed or abandoned
        self.failure = ""  # why the last cycle gave no commit
        self.left_out: dict[str, str] = {}  # of the last cycle, and why
        self._retry_at = 0.0
        self._refusals: dict[str, tuple[int, str]] = {}  # by home: in how many markets in a row, and why
        self._shadow_prices: ShadowPrices = {}

    def reconfigure(self, setup: Setup) -> None:
        """Take new members, terms or prices at the next tick."""
        self._next_setup = setup

    @property
    def is_busy(self) -> bool:
        online = self.dispatcher.readings.fresh
        return (
            self._rounds.is_running
            or self.dispatcher.is_busy
            or any(name in online and self._outbox.expects_receipt(name) for name in self._outbox.waiting_for)
        )

    @property
    def phase(self) -> str:
        """Where the coming slot's cycle stands."""
        if self.cycle and self._rounds.is_running:
            return self.cycle.phase
        return "committed" if self._state.committed_slot > self.context.slot else "waiting"

    @property
    def has_market(self) -> bool:
        return self._state.committed_slot >= self.context.slot

    @property
    def stuck(self) -> list[Stuck]:
        refusing = [
            Stuck("refusal", f"{name} does not trade: {reason}; run gridpact rollout, or gridpact doctor there")
            for name, (markets, reason) in self._refusals.items()
            if markets >= PATIENCE_SLOTS
        ]
        return [*self._timekeeper.stuck, *self._accounts.stuck, *self.dispatcher.caps.stuck, *refusing]

    @property
    def topics(self) -> frozenset[str]:
        return frozenset({f"{wire.root(self.setup.site.id)}/from/+/+"})

    def _key_of(self, sender: str) -> str | None:
        return self.setup.keys.get(sender) or self._accounts.leavers_key(sender)

    def _on_message(self, sender: str, body: Message, payload: bytes) -> None:
        # Nothing is taken from a customer before the ledger names it.
        customer = self.setup.site.customer.get(sender)
        is_customer = self._has_ticked and customer is not None and customer.node
        has_account = is_customer or bool(self._accounts.leavers_key(sender))
        match body.kind:
            case "reading" if is_customer:
                self._on_reading(sender, body)
            case "region-reading" if self._has_ticked:
                self._on_region_reading(sender, body)
            case "offer" | "plan-iterate" | "iterate" | "consent" | "refusal":
                self._rounds.receive(sender, body, payload)
            case "metered" if has_account:
                self._accounts.readings.receive(sender, body, payload)
            case "exported" if sender == ADMIN and self._has_ticked:
                self._accounts.exports.receive(body, payload, online=self.dispatcher.readings.fresh)
            case "cap-order" if sender == ADMIN and self._has_ticked:
                self.dispatcher.caps.receive(body, payload, self.setup.site)
            case "receipt" if has_account:
                self._outbox.receive(sender, body)
            case "hello" if has_account:
                self._welcome(sender, body)
            case "recall" if has_account:
                self._accounts.on_recall(sender, body)
            case _:
                raise PeerError("misaddressed" if is_customer else "stale")

    def _welcome(self, name: str, hello: Hello) -> None:
        context, account = self.context, self.books.meters[name]
        annulled_until, time = self._timekeeper.annulled_until, context.now.time
        # A coordinator, or a neighbour under surround control, may be of a release that needs a reading in each tick.
        site = self.setup.site
        on_change = (
            site.timing.tick_seconds <= LONGEST_TICK_S
            and not site.network.bridged
            and site.control.controller != "cbsc"
        )
        context.send(
            name,
            Welcome(
                slot=context.slot,
                token=hello.token,
                time=time,
                account=account,
                annulled_until=annulled_until,
                on_change=on_change and context.now.is_real,
            ),
        )

    def _on_reading(self, name: str, reading: Reading) -> None:
        was_away = name not in self.dispatcher.readings.fresh
        self.dispatcher.receive(name, reading)
        if was_away:
            self._outbox.resume([name])
            # If this ledger has come back from a backup, the home sees that from its account.
            if (account := self.books.meters[name]).registers and not self.context.is_simulated:
                self.context.send(name, Receipt(slot=0, account=account))

    def _on_region_reading(self, coordinator: str, body: RegionReading) -> None:
        """A coordinator speaks only for the homes behind its bridge, and a bad row spoils no other."""
        homes = self.setup.site.behind_bridge.get(coordinator, ())
        known = [name for name in body.rows if name in homes and name in self.setup.keys]
        for name in known:
            try:
                self._on_reading(name, body.reading(name))
            except PeerError as error:
                self._drop(name, error)
        if len(known) < len(body.rows):
            raise PeerError("unknown sender", "a row is not that of a member behind its bridge")

    def _on_tick(self, tick: Tick) -> None:
        context = self.context
        if self._timekeeper.on_tick():
            self._annul()
            return
        if not self._has_ticked:
            self._outbox.resume(self._outbox.waiting_for)
        if self._next_setup:
            self._adopt(self._next_setup)
        self._has_ticked = True
        self._accounts.on_tick(self.setup, self._state.committed_slot)
        self.dispatcher.setup = self.setup.at(context.slot)
        self.dispatcher.on_tick()

        coming = context.slot + context.timing.slot_s
        if self.cycle and self.cycle.slot != coming:
            self._abandon(self.cycle)
        if self._should_open(coming):
            self._retry_at = context.now.monotonic + context.timing.answer_s
            behind = self._accounts.biller.behind
            self.cycle = Cycle(
                context,
                self.setup.at(coming),
                self._controller,
                self._state,
                coming,
                behind,
                self._shadow_prices,
                self._day_planner,
                self._envelope_planner,
            )
            self._rounds.start(self._run(self.cycle))

    def _should_open(self, slot: int) -> bool:
        context = self.context
        if self._rounds.is_running or context.now.time < slot - context.timing.lead_s - _ROUNDING_S:
            return False
        if not self.setup.site.nodes or (self._trade_until is not None and slot >= self._trade_until):
            return False
        # A slot of another length than the present one begins on the tariffs.
        edges = slot, slot + context.timing.slot_s
        if self.books.calendar.slot_at(slot) != edges or context.slot_end(slot) != edges[1]:
            return False
        if slot < self._state.committed_slot:
            behind = f"{iso(context.now.time)}, but {iso(self._state.committed_slot)} is already committed"
            context.warn("clock", f"not trading: the clock reads {behind}; set the clock")
        return slot > self._state.committed_slot and (not self.cycle or context.now.monotonic >= self._retry_at)

    def _run(self, cycle: Cycle) -> Script[None]:
        try:
            agreement = yield from cycle.run()
        except NoMarket as error:
            self._state, self.failure = cycle.state, str(error)
            self.context.warn("no market", f"no market for {iso(cycle.slot)}: {error}")
        else:
            self._state, self._shadow_prices = cycle.state, cycle.shadow_prices
            if self.context.now.time < cycle.slot:
                self._commit(agreement)
        self.left_out = cycle.left_out
        self._refusals = {
            name: (self._refusals.get(name, (0, ""))[0] + 1, reason.removeprefix("refused: "))
            for name, reason in cycle.left_out.items()
            if reason.startswith("refused: ")
        }

    def _commit(self, agreement: Agreement) -> None:
        context, entry = self.context, agreement.entry
        self.cycle, self.failure = None, ""
        self._state = context.keep(self._state.model_copy(update={"committed_slot": entry.slot}))
        context.effects.entries.append(entry)

        prices = {name: offer.prices for name, offer in agreement.offers.items()}
        self._accounts.biller.expect(
            entry.slot, [signed.contract for signed in entry.contracts], prices, agreement.target.case.seller_share
        )
        if agreement.envelopes:
            self._envelope_planner.remember(agreement.offers, agreement.envelopes)
        self.dispatcher.expect(entry.slot, agreement.offers, agreement.day)
        for name, commit in commits(agreement, self.setup).items():
            self._outbox.deliver(name, commit)

    def _abandon(self, cycle: Cycle) -> None:
        if self._rounds.is_running or not self.failure:
            self.failure = f"the slot began while the cycle was at its {cycle.phase}"
        reason = self.failure
        self._rounds.stop()
        self._state, self.left_out, self.cycle = cycle.state, cycle.left_out, None
        self.context.effects.entries.append(Abandoned(slot=cycle.slot, reason=reason))
        self.context.warn("abandoned", f"{iso(cycle.slot)} is on the tariffs: {reason}")

    def _adopt(self, setup: Setup) -> None:
        """Every entry follows from the last `Configured` before it, so a cycle under way starts again."""
        if self._accounts.configure(setup, self._state.committed_slot) and self._rounds.is_running:
            self._stop_cycle()
        self.setup, self._next_setup = setup, None
        self.context.timings = [(since, era.timing) for since, era in setup.site.eras]

    def _stop_cycle(self) -> None:
        self._rounds.stop()
        self._state, self.cycle = self.cycle.state if self.cycle else self._state, None

    def _annul(self) -> None:
        context = self.context
        self._stop_cycle()
        self._accounts.annul(context.slot)
        self._state = context.keep(CycleState(committed_slot=context.slot))
        self._next_setup = self._next_setup or self.setup
