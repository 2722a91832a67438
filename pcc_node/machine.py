"""The PCC: it opens each slot's market, keeps the accounts and runs the electrical loop, none waiting on another."""

import hashlib
from collections.abc import Callable, Iterable

from gridpact.errors import PeerError
from gridpact.grid.controller import Controller
from gridpact.market.clearing import ShadowPrices
from gridpact.planning.target import day_ahead
from gridpact.protocol import wire
from gridpact.protocol.machine import Context, Machine, Tick
from gridpact.protocol.messages import (
    Commit,
    Message,
    Metered,
    Reading,
    Receipt,
    RegionReading,
    Reply,
    Share,
    SignedContract,
)
from gridpact.protocol.records import Abandoned, ConfigurationState, Configured, CycleState, State
from gridpact.protocol.requests import Script
from gridpact.protocol.signing import Identity
from gridpact.site import PCC
from gridpact.units import iso
from pcc_node.accounts.meter_readings import Accounts
from pcc_node.accounts.outbox import Outbox
from pcc_node.cycle.rounds import RequestRounds
from pcc_node.cycle.steps import Agreement, Cycle, NoMarket
from pcc_node.dispatch.dispatcher import Dispatcher
from pcc_node.setup import Setup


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
        self._state = next(iter(context.recall(CycleState)), CycleState())
        self._digest = next(iter(context.recall(ConfigurationState)), ConfigurationState()).digest
        self._is_new = True
        self._next_setup: Setup | None = setup

        self._outbox = Outbox(context)
        self._accounts = Accounts(context, setup, self._outbox)
        self._rounds = RequestRounds(context)
        # The two loops may compute at the same time, so each has its own controller.
        self._planner = controller()
        self.dispatcher = Dispatcher(context, setup, controller())

        self.cycle: Cycle | None = None  # until it is committed or abandoned
        self.failure = ""  # why the last cycle gave no commit
        self._retry_at = 0.0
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
    def topics(self) -> frozenset[str]:
        return frozenset({f"{wire.root(self.setup.site.id)}/from/+/+"})

    def _key_of(self, sender: str) -> str | None:
        return self.setup.keys.get(sender)

    def _on_message(self, sender: str, body: Message, payload: bytes) -> None:
        if isinstance(body, Reply):
            self._rounds.receive(sender, body, payload)
        elif isinstance(body, RegionReading) and not self._is_new:
            self._on_region_reading(sender, body)
        elif sender not in self.setup.site.customer or self._is_new:
            raise PeerError("stale")
        elif isinstance(body, Reading):
            self._on_reading(sender, body)
        elif isinstance(body, Metered):
            self._accounts.receive(sender, body, payload)
        elif isinstance(body, Receipt):
            self._outbox.receive(sender, body)
        else:
            raise PeerError("misaddressed")

    def _on_reading(self, name: str, reading: Reading) -> None:
        was_away = name not in self.dispatcher.readings.fresh
        self.dispatcher.receive(name, reading)
        if was_away:
            self._outbox.resume([name])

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
        if self._is_new:
            self._outbox.resume(self.setup.members)
        if self._next_setup:
            self._adopt(self._next_setup)
        self._is_new = False
        self._accounts.take_early()
        self.dispatcher.on_tick()

        coming = context.slot + context.timing.slot_s
        if self.cycle and self.cycle.slot != coming:
            self._abandon(self.cycle)
        if self._should_open(coming):
            self._retry_at = context.now.monotonic + context.timing.answer_s
            behind = self._accounts.behind
            self.cycle = Cycle(context, self.setup, self._planner, self._state, coming, behind, self._shadow_prices)
            self._rounds.start(self._run(self.cycle))

    def _should_open(self, slot: int) -> bool:
        context = self.context
        if self._rounds.is_running or context.now.time < slot - context.timing.lead_s - 1e-3:
            return False
        if self._trade_until is not None and slot >= self._trade_until:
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

    def _commit(self, agreement: Agreement) -> None:
        context, entry, plan = self.context, agreement.entry, agreement.plan
        self.cycle, self.failure = None, ""
        self._state = context.keep(self._state.model_copy(update={"committed_slot": entry.slot}))
        context.effects.entries.append(entry)

        prices = {name: offer.prices for name, offer in agreement.offers.items()}
        self._accounts.expect(entry.slot, [signed.contract for signed in entry.contracts], prices)
        outlook = {context.slot: self.dispatcher.day_ahead.get(context.slot)}
        self.dispatcher.day_ahead = outlook | {entry.slot: day_ahead(agreement.offers.values())}

        own = {name: list[SignedContract]() for name in agreement.offers} | entry.by_party
        target_wh, keys = plan.target_wh, self.setup.keys
        for name, contracts in own.items():
            is_controlled = self.setup.site.customer[name].is_controlled
            shares = None
            if is_controlled and plan.shares is not None:
                loads = plan.shares[name].items()
                shares = {load: Share(share=min(share, 1), key=keys[load]) for load, share in loads if load in keys}
            if contracts or is_controlled:
                commit = Commit(
                    slot=entry.slot,
                    attempt=entry.attempt,
                    contracts=contracts,
                    target_wh=target_wh[name],
                    shares=shares,
                )
                self._outbox.deliver(name, commit)

    def _abandon(self, cycle: Cycle) -> None:
        if self._rounds.is_running or not self.failure:
            self.failure = f"the slot began while the cycle was at its {cycle.phase}"
        reason = self.failure
        self._rounds.stop()
        self._state, self.cycle = cycle.state, None
        self.context.effects.entries.append(Abandoned(slot=cycle.slot, reason=reason))
        self.context.warn("abandoned", f"{iso(cycle.slot)} is on the tariffs: {reason}")

    def _adopt(self, setup: Setup) -> None:
        """Every entry follows from the last `Configured` before it, so a cycle under way starts again."""
        context = self.context
        keys = dict(sorted((setup.keys | {PCC: context.identity.key}).items()))
        entry = Configured(slot=context.slot, site=setup.site, keys=keys)
        digest = hashlib.sha256(entry.model_dump_json(exclude={"slot"}).encode()).hexdigest()

        if digest != self._digest:
            self._accounts.close_batches()
            self._digest = context.keep(ConfigurationState(digest=digest)).digest
            context.effects.entries.append(entry)
            if self.cycle and self._rounds.is_running:
                self._rounds.stop()
                self._state, self.cycle = self.cycle.state, None

        self.setup = self._accounts.setup = self.dispatcher.setup = setup
        self._next_setup = None
        self._accounts.bill_the_unpriced()
