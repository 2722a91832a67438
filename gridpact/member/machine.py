"""A home's state machine, the same for a DER and a load.

It has these parts, which share the household's forecast and the store:

    time_sync.py             Takes the time from the PCC.
    trader.py                Answers the PCC in each slot's market.
    inbox.py                 Keeps what is committed and billed.
    offers.py                Works out what it offers: from the forecast or, with planner.py, from the day's plan.
    sharing_check.py         Holds what a bill shares to the home's own meter and tariff.
    no_worse_than_alone.py   Keeps the street's plans from costing it more than its own would have.
    metering.py              Turns the meter's registers into one reading a slot.
    reporter.py              Signs each, and sends whichever the PCC's account needs next.
    setpoints.py             Follows the controller each tick, and its plan or self-consumption when that is silent.
    envelopes_and_caps.py    Keeps it within its envelope when the controller is silent, and under an operator's cap.
    loads/                   Runs its cars and its heat, each within a corridor made of its owner's needs.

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
from dataclasses import replace

from gridpact.devices.readings import MeterReading
from gridpact.errors import PeerError
from gridpact.grid.span import Span
from gridpact.member.household import Household, Position
from gridpact.member.inbox import Inbox
from gridpact.member.loads.car_needs import CarNeeds
from gridpact.member.loads.heat_needs import HeatNeeds
from gridpact.member.metering import Metering
from gridpact.member.no_worse_than_alone import Lead
from gridpact.member.offers import OwnPrices
from gridpact.member.phases import phase_span
from gridpact.member.reporter import Reporter
from gridpact.member.sample import Sample
from gridpact.member.setpoints import SetpointTracker
from gridpact.member.sharing_check import SharingCheck
from gridpact.member.time_sync import Greeter
from gridpact.member.trader import Trader
from gridpact.planning.forecast import DAYS_KEPT
from gridpact.protocol import wire
from gridpact.protocol.clock import TOLERANCE_S
from gridpact.protocol.machine import Context, Machine, Tick
from gridpact.protocol.messages import Account, Message, Open, Reading, Welcome
from gridpact.protocol.on_change import LASTS, OnChange
from gridpact.protocol.records import Rewound
from gridpact.protocol.signing import Identity
from gridpact.protocol.state import Arrival, Choices, HeatUse, PastDay, State
from gridpact.site import PCC
from gridpact.timing import LAPSES_S, Timing
from gridpact.units import DAY_S, HOUR_S

# A car's arrival is stored again this often, so that a restart can tell how long nobody has watched its charger.
_RENEW_ARRIVAL_S = 300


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
        self._pcc_key, self.household = pcc_key, household
        home, self.latest = household.home, Tick()
        self._lead = Lead(context, home.battery) if home.battery and home.is_controlled else None
        self._greeter, self._inbox = Greeter(context), Inbox(context)
        self.trader = Trader(context, household, self._inbox, own_prices, self._lead)
        self._sharing = SharingCheck(context, self._inbox, own_prices, home.price_cap_micro, shares=shares)
        connection_w = 1000 * home.connection_kw
        self._reporter = Reporter(
            context, self._greeter, self._inbox, connection_w, shares=shares, on_sent=self._sharing.on_metered
        )
        self._metering = Metering(context, connection_w, self._reporter.add)
        self._tracker = (
            SetpointTracker(context, household, self.trader) if home.is_controlled or household.loads else None
        )
        self._choose(context.recall_one(Choices) or Choices())

        self._past_days = {record.slot: record for record in context.recall(PastDay)}
        for start, record in self._past_days.items():
            household.history.restore(start // DAY_S, record.means_w)
        for learnt in context.recall(HeatUse):
            if heat := self._heat.get(learnt.load):
                heat.restore(learnt)
        self._arrivals = {record.load: record for record in context.recall(Arrival)}
        for name, car in self._cars.items():
            if name in self._arrivals:
                car.restore(self._arrivals[name])
        self._saved_hour, self._readings = 0, OnChange(is_der=home.is_controlled)
        self._said_short: dict[str, str] = {}  # by load: the need that was last reported as out of reach

    @property
    def is_busy(self) -> bool:
        return self._reporter.is_busy or (self._tracker is not None and self._tracker.is_busy)

    @property
    def is_welcome(self) -> bool:
        return self._greeter.is_welcome

    @property
    def hears_the_pcc(self) -> bool:
        return self._greeter.hears_the_pcc

    @property
    def topics(self) -> frozenset[str]:
        site = self.context.identity.site
        return super().topics | {wire.topic(site, name, PCC, "reading") for name in self.trader.shares or ()}

    def _key_of(self, sender: str) -> str | None:
        if sender == PCC:
            return self._pcc_key
        share = (self.trader.shares or {}).get(sender)
        return share.key if share else None

    @property
    def _heat(self) -> dict[str, HeatNeeds]:
        loads = self.household.loads.all if self.household.loads else {}
        return {name: load.needs for name, load in loads.items() if isinstance(load.needs, HeatNeeds)}

    @property
    def _cars(self) -> dict[str, CarNeeds]:
        loads = self.household.loads.all if self.household.loads else {}
        return {name: load.needs for name, load in loads.items() if isinstance(load.needs, CarNeeds)}

    @property
    def _knows_the_time(self) -> bool:
        """A node that has not heard the PCC since it started may have any."""
        return self._greeter.is_welcome or not self.context.now.is_real

    def _on_tick(self, tick: Tick) -> None:
        self._greeter.on_tick()
        context, household, battery_w, self.latest = self.context, self.household, self.household.battery_w, tick
        loads_w = self._observe_loads(tick)
        self._save_arrivals(tick)
        sample = Sample.of(tick.meter, tick.inverter, loads_w) if tick.meter else None
        household.observe(context.now.time, sample, loads_w)
        self._metering.on_tick(tick.meter)
        self._reporter.on_tick()
        self._inbox.on_tick()

        span, position = self._look_ahead()
        if self._lead:
            self._lead.on_tick(household.latest, battery_w, position.twin_plan, position.prices)
        if span and tick.meter:
            self._send_reading(span, position, tick, tick.meter)
        if self._tracker:
            self._tracker.on_tick(span, position)

    def _send_reading(self, span: Span, position: Position, tick: Tick, meter: MeterReading) -> None:
        context, is_on_change = self.context, self._greeter.sends_on_change
        reading = Reading(
            slot=context.slot,
            tick=context.tick,
            lasts=LASTS if is_on_change else 0,
            active_w=round(meter.active_w, 1),
            reactive_var=round(meter.reactive_var, 1),
            span=span,
            by_phase=phase_span(self.household, span, tick),
            voltages_v=[round(volts, 1) for volts in meter.voltages_v],
            switching=self.household.switching(span, position),
            hedged_w=self.household.hedged_w(),
        )
        if not is_on_change or self._readings.is_due(context.tick, reading.values):
            context.send(PCC, reading)

    def _on_choices(self, choices: Choices) -> None:
        self._choose(self.context.keep(choices))
        self._observe_loads(self.latest)
        if self._tracker:
            self._tracker.on_choices(*self._look_ahead())

    def _choose(self, choices: Choices) -> None:
        self.household.choose(choices)
        if self._lead and (battery := self.household.home.battery):
            self._lead.battery = battery

    def _observe_loads(self, tick: Tick) -> float:
        """Return their power."""
        if not (loads := self.household.loads):
            return 0
        loads.observe(self.context.now.time, tick.loads)
        for name, load in loads.read.items():
            if (short_wh := load.needs.short_wh) >= 1 and self._said_short.get(name) != load.needs.asked:
                self._said_short[name] = load.needs.asked
                self.context.warn("need", f"{name} will lack {short_wh / 1000:.1f} kWh when it is due; it charges now")
        loads_w = sum(load.power_w for load in loads.read.values())
        import_kw = -tick.meter.active_w / 1000 if tick.meter else 0
        if loads_w and round(import_kw, 1) > self.household.home.connection_kw:
            self.context.warn("connection", f"with its loads the home draws {import_kw:.1f} kW, above connection_kw")
        return loads_w

    def _look_ahead(self) -> tuple[Span | None, Position]:
        context, timing = self.context, self.context.timing
        position = self.trader.position(context.slot)
        # A need has a time.
        if position.loads_w is not None and not self._knows_the_time:
            position = replace(position, loads_w=None)
        return self.household.span(
            context.now.time, context.slot, timing.slot_s, timing.tick_seconds, position
        ), position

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
                if body.envelope and self._tracker:
                    self._tracker.limiter.on_envelope(body.slot, body.envelope)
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
                self._sharing.on_history(body)
            case "setpoint" | "shaving":
                if self._tracker:
                    self._tracker.on_guidance(body)
            case "cap":
                if self._tracker:
                    self._tracker.on_cap(body)
            case _:
                raise PeerError("misaddressed")

    def _on_open(self, request: Open) -> None:
        self._greeter.on_open(request)
        self.trader.on_open(request)
        if self._tracker and not request.wants_reach:
            self._tracker.limiter.forget_envelope()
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
        # A store from an annulled time may start only when that time has really come. Then its registers give it away.
        is_outdated = self._metering.time <= welcome.annulled_until and self._metering.is_behind(account)
        if is_borne_out or is_outdated or (now < welcome.annulled_until and ahead_s > TOLERANCE_S):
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

    def _save_arrivals(self, tick: Tick) -> None:
        if self.context.is_simulated:
            return
        for name in self._cars.keys() & tick.loads.keys():
            arrival, saved = self._cars[name].arrival, self._arrivals.get(name)
            if saved and not arrival:
                self.context.forget(self._arrivals.pop(name))
            elif arrival and self._knows_the_time:
                is_recent = saved and 0 <= arrival.seen_at - saved.seen_at < _RENEW_ARRIVAL_S
                if not (saved and is_recent and (saved.time, saved.leaves) == (arrival.time, arrival.leaves)):
                    self._arrivals[name] = self.context.keep(arrival)

    def _save_history(self) -> None:
        """Store the forecaster's readings once an hour, and only when the PCC has confirmed the clock."""
        context = self.context
        hour = int(context.now.time // HOUR_S)
        if hour == self._saved_hour or context.is_simulated:
            return
        self._saved_hour = hour

        for day in {(hour - 1) * HOUR_S // DAY_S, hour * HOUR_S // DAY_S}:
            means_w = self.household.history.day(day)
            self._past_days[day * DAY_S] = context.keep(PastDay(slot=day * DAY_S, means_w=means_w))
        for heat in self._heat.values():
            context.keep(heat.learnt)
        for start in [start for start in self._past_days if start < context.now.time - (DAYS_KEPT + 1) * DAY_S]:
            context.forget(self._past_days.pop(start))
