"""A home's state machine, the same for a DER and a load.

It has these parts, which share the household's forecast and the store:

    greeter.py     Takes the time from the PCC.
    trader.py      Answers the PCC in each slot's market.
    inbox.py       Keeps what is committed and billed.
    offers.py      Works out what the trader offers: from the forecast or, with planner.py, from the day's plan.
    sharing.py     Holds what a bill shares to the home's own meter and tariff.
    lead.py        Has it plan alone while the street's plans have cost it more than that would have.
    metering.py    Turns the meter's registers into one reading a slot.
    reporter.py    Signs each, and sends whichever the PCC's account needs next.
    setpoints.py   On a DER, follows the controller each tick, and its plan or self-consumption when that is silent.

A home never begins an exchange in the market. For each slot it goes through these states, storing each before it
answers, so that after a crash it says the same again:

    nothing ── open ──> offered ── proposal ──> signed ── commit ──> committed
                         │   ^                   │   ^
                         └───┘ steps of ADMM     └───┘ a later attempt

It takes nothing on trust that could cost it money. It checks the announced prices against its own tariff, signs only
contracts that beat that tariff, and accepts a commit only if it carries its own signatures. With no commit, the slot
is on the tariffs.
"""

from collections.abc import Iterable, Sequence

from gridpact.errors import PeerError
from gridpact.member.greeter import Greeter
from gridpact.member.household import Household
from gridpact.member.inbox import Inbox
from gridpact.member.lead import Lead
from gridpact.member.metering import Metering
from gridpact.member.offers import OwnPrices
from gridpact.member.reporter import Reporter
from gridpact.member.sample import Sample
from gridpact.member.setpoints import SetpointTracker
from gridpact.member.sharing import SharingCheck
from gridpact.member.trader import Trader
from gridpact.planning.forecast import DAYS_KEPT
from gridpact.protocol import wire
from gridpact.protocol.checks import LAPSES_S
from gridpact.protocol.clock import TOLERANCE_S
from gridpact.protocol.machine import Context, Machine, Tick
from gridpact.protocol.messages import Account, Message, Open, Reading, Welcome
from gridpact.protocol.records import PastDay, Rewound, State
from gridpact.protocol.signing import Identity
from gridpact.site import PCC
from gridpact.timing import Timing
from gridpact.units import DAY_S, HOUR_S


class Member(Machine):
    def __init__(
        self,
        identity: Identity,
        timing: Timing,
        stored: Iterable[State],
        *,
        pcc_key: str,
        household: Household,
        own_prices: OwnPrices,
        shares: bool = False,
        later_timings: Sequence[tuple[int, Timing]] = (),
    ) -> None:
        super().__init__(context := Context(identity, timing, stored))
        context.timings += later_timings
        self._pcc_key, self._household = pcc_key, household
        home = household.home
        self._lead = Lead(context, home.battery) if home.battery and home.is_controlled else None
        self._greeter, self._inbox = Greeter(context), Inbox(context)
        self.trader = Trader(context, household, self._inbox, own_prices, self._lead)
        self._sharing = SharingCheck(context, own_prices, home.price_cap_micro)
        connection_w = 1000 * home.connection_kw
        self._reporter = Reporter(context, self._inbox, connection_w, shares=shares, on_sent=self._sharing.on_metered)
        self._metering = Metering(context, connection_w, self._reporter.add)
        self._tracker = SetpointTracker(context, household, self.trader) if home.is_controlled else None

        self._past_days = {record.slot: record for record in context.recall(PastDay)}
        for start, record in self._past_days.items():
            household.history.restore(start // DAY_S, record.means_w)
        self._saved_hour = 0

    @property
    def is_busy(self) -> bool:
        return self._reporter.is_busy or (self._tracker is not None and self._tracker.is_busy)

    @property
    def topics(self) -> frozenset[str]:
        site = self.context.identity.site
        return super().topics | {wire.topic(site, name, PCC, "reading") for name in self.trader.shares or ()}

    def _key_of(self, sender: str) -> str | None:
        if sender == PCC:
            return self._pcc_key
        share = (self.trader.shares or {}).get(sender)
        return share.key if share else None

    def _on_tick(self, tick: Tick) -> None:
        self._greeter.on_tick()
        context, timing, battery_w = self.context, self.context.timing, self._household.battery_w
        self._household.observe(context.now.time, Sample.of(tick.meter, tick.inverter) if tick.meter else None)
        self._metering.on_tick(tick.meter)
        self._reporter.on_tick()
        self._inbox.on_tick()

        position = self.trader.position(context.slot)
        if self._lead:
            self._lead.on_tick(self._household.latest, battery_w, position.twin_plan, position.prices)
        span = self._household.span(context.now.time, context.slot, timing.slot_s, timing.tick_seconds, position)
        if span and tick.meter:
            watts, var = round(tick.meter.active_w, 1), round(tick.meter.reactive_var, 1)
            context.send(
                PCC,
                Reading(slot=context.slot, tick=context.tick, active_w=watts, reactive_var=var, span=span),
            )
        if self._tracker:
            self._tracker.on_tick(span, position)

    def _on_message(self, sender: str, body: Message, payload: bytes) -> None:
        if sender != PCC:
            if not (self._tracker and isinstance(body, Reading)):
                raise PeerError("misaddressed")
            self._tracker.on_neighbour(sender, body)
            return

        match body.kind:
            case "open":
                self._on_open(body)
            case "plan-step":
                self.trader.on_plan_step(body)
            case "step":
                self.trader.on_step(body)
            case "proposal":
                self.trader.on_proposal(body)
            case "commit":
                self._inbox.take(body)
                self.trader.on_commit(body)
                self._inbox.store(body.slot, payload)
            case "bill":
                self._inbox.take(body)
                self._inbox.store(body.slot, payload)
                self._sharing.on_bill(body)
                if self._lead:
                    self._lead.on_bill(body.bill)
            case "receipt":
                self._reporter.on_receipt(body)
            case "welcome":
                self._on_welcome(body)
            case "history":
                self._inbox.on_history(body, payload)
            case "setpoint" | "shaving":
                if self._tracker:
                    self._tracker.on_guidance(body)
            case _:
                raise PeerError("misaddressed")

    def _on_open(self, request: Open) -> None:
        self._greeter.on_open(request)
        self.trader.on_open(request)
        # What this node remembers of its meter may be out of date until it has been told its account.
        if request.time is None or self._greeter.is_welcome or not self._metering.time:
            self._metering.confirm_clock(request.slot)
        self._save_history()

    def _on_welcome(self, welcome: Welcome) -> None:
        context, account = self.context, welcome.account
        self._greeter.on_welcome(welcome)
        now = context.now.time
        ahead_s = self._metering.time - now
        # A PCC that has lost its ledger since knows of no wrong time. Then this node's own clock must bear it out.
        is_borne_out = context.now.is_real and not context.clock.offset_s and ahead_s > 2 * context.timing.slot_s
        if is_borne_out or (now < welcome.annulled_until and ahead_s > TOLERANCE_S):
            self._annul(account)
        else:
            if account.registers and self._metering.time < account.until <= now:
                self._metering.go_on_from(account)
            self._reporter.on_account(account)
        self._metering.confirm_clock(context.slot_end(now))

    def _annul(self, account: Account) -> None:
        """The PCC has found its clock wrong, and this node had followed it."""
        slot = account.until or self.context.slot
        self.context.effects.entries.append(Rewound(slot=slot))
        self.trader.forget_the_future()
        self._reporter.begin_again(account)
        self._metering.go_on_from(account)
        self._inbox.recall(slot - LAPSES_S)

    def _save_history(self) -> None:
        """Store the forecaster's readings once an hour, and only when the PCC has confirmed the clock."""
        context = self.context
        hour = int(context.now.time // HOUR_S)
        if hour == self._saved_hour or context.is_simulated:
            return
        self._saved_hour = hour

        for day in {(hour - 1) * HOUR_S // DAY_S, hour * HOUR_S // DAY_S}:
            means_w = self._household.history.day(day)
            self._past_days[day * DAY_S] = context.keep(PastDay(slot=day * DAY_S, means_w=means_w))
        for start in [start for start in self._past_days if start < context.now.time - (DAYS_KEPT + 1) * DAY_S]:
            context.forget(self._past_days.pop(start))
