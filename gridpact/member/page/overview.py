"""All that the household is shown, as one document. Its fields are those of `GET /api/v1/home`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

from gridpact import __version__
from gridpact.ledger.own_bills import OwnAccount
from gridpact.market.settlement import Prices, Statement
from gridpact.member.config import CustomerConfig
from gridpact.member.loads.car_needs import CarNeeds
from gridpact.member.loads.switching import SteeredLoad
from gridpact.member.machine import Member
from gridpact.member.page.agenda import Reason, Run, Step, Stretch, cheap, runs, steps_of
from gridpact.member.planner import schedule_of
from gridpact.node.updates.installation import Generation
from gridpact.planning.horizon import horizon_from
from gridpact.planning.schedule import Schedule
from gridpact.protocol.state import HomePlan
from gridpact.timing import in_force
from gridpact.units import WH_PER_KWH, currency


@dataclass(frozen=True)
class Flows:
    grid_kw: float  # positive for import
    house_kw: float  # without the flexible loads
    sun_kw: float


@dataclass(frozen=True)
class Price(Stretch):
    price: float


@dataclass(frozen=True)
class BatteryView:
    kw: float | None  # positive when charging
    percent: float | None
    reserve_percent: float
    plan: list[Run] | None  # None while it runs by itself
    obeys: bool


@dataclass(frozen=True)
class CarView:
    is_connected: bool
    by: str
    due: int
    kwh: float | Literal["full"]
    is_usual: bool  # no choice stands in for its configured needs
    charge_now: bool
    charged_kwh: float
    left_kwh: float | None
    short_kwh: float


@dataclass(frozen=True)
class LoadView:
    id: str
    kind: str
    kw: float | None  # None where its device cannot be read
    plan: list[Run] | None
    car: CarView | None
    obeys: bool


@dataclass(frozen=True)
class Month:
    month: str
    saving: float
    bill: float
    bought_kwh: float  # from the neighbours
    sold_kwh: float

    @classmethod
    def of(cls, month: str, statement: Statement) -> "Month":
        saving, bill = (float(round(currency(money), 4)) for money in (statement.saving, statement.bill))
        return cls(month, saving, bill, _kilo(statement.bought_wh), _kilo(statement.sold_wh))


@dataclass(frozen=True)
class Changed:
    """A secret, or a whole file, is given only as `#` and a digest."""

    time: float
    key: str
    before: str | None
    after: str | None


@dataclass(frozen=True)
class Overview:
    id: str
    time: float
    timezone: str
    currency: str
    has_market: bool  # in the present slot
    can_pause: bool
    paused: bool
    flows: Flows | None
    prices: list[Price]
    cheap: list[Stretch]
    battery: BatteryView | None
    loads: list[LoadView]
    this_month: Month
    months: list[Month]  # newest first
    version: str
    upgrades: bool  # whether it takes new software from its site
    changes: list[Changed]  # by the last rollouts, newest first


def overview(
    member: Member, config: CustomerConfig, account: OwnAccount, updates: Sequence[Generation] = ()
) -> Overview:
    household, now, slot = member.household, member.context.now.time, member.context.slot
    steps, plan = _steps(member, config), _plan(member)
    schedule = schedule_of(plan) if plan and steps and not household.choices.is_paused else None
    loads = household.loads.all.values() if household.loads else ()
    month = account.month_of(now)
    return Overview(
        id=config.id,
        time=now,
        timezone=config.timezone,
        currency=config.currency,
        has_market=member.trader.has_market(slot),
        can_pause=config.home.is_controlled or bool(loads),
        paused=household.choices.is_paused,
        flows=_flows(member),
        prices=[Price(step.start, step.end, round(step.price, 4)) for step in steps],
        cheap=cheap(steps, config.timezone),
        battery=_battery(member, steps, schedule),
        loads=[_load(load, now, config.timezone, steps, schedule) for load in loads],
        this_month=Month.of(month, account.months.get(month, Statement())),
        months=[Month.of(*each) for each in sorted(account.months.items(), reverse=True)],
        version=__version__,
        upgrades=household.choices.takes_upgrades,
        changes=[
            Changed(each.time, key.removeprefix("node.toml "), before, after)
            for each in reversed(updates)
            for key, before, after in each.differences
        ],
    )


def _plan(member: Member) -> HomePlan | None:
    """One that was made before the slots' length changed has other steps, and is not shown."""
    context, plan = member.context, member.trader.plan(member.context.slot)
    return plan if plan and len(plan.prices) == len(horizon_from(context.slot, context.timing.slot_s)) else None


def _steps(member: Member, config: CustomerConfig) -> list[Step]:
    """Where the site does not plan, only a tariff that the node holds itself is known ahead."""
    context, plan = member.context, _plan(member)
    horizon, outlook = horizon_from(context.slot, context.timing.slot_s), member.trader.offers.expected(context.slot)
    if not outlook and in_force(config.eras, context.slot).tariff.retail_price is None:
        return []
    announced = outlook.prices if outlook else [Prices(0, 0)] * len(horizon)
    prices = list(map(config.own_prices, horizon.starts, announced))
    surplus_w = plan.surplus_w if plan else horizon.surplus_w(member.household.forecaster)
    return steps_of([context.now.time, *horizon.edges[1:]], prices, outlook.gains if outlook else None, surplus_w)


def _flows(member: Member) -> Flows | None:
    if not (meter := member.latest.meter):
        return None
    inverter, loads_w = member.latest.inverter, sum(each.power_w for each in member.latest.loads.values())
    sun_w, battery_w = (inverter.pv_w, inverter.battery_w) if inverter else (0, 0)
    house_w = sun_w + battery_w - meter.active_w - loads_w
    return Flows(_kilo(-meter.active_w), _kilo(max(house_w, 0)), _kilo(sun_w + max(-house_w, 0)))


def _battery(member: Member, steps: list[Step], schedule: Schedule | None) -> BatteryView | None:
    if not (battery := member.household.home.battery):
        return None
    reading = member.latest.inverter
    stored_wh = reading.stored_wh if reading else None
    plan = None
    if schedule and member.household.steers_battery and stored_wh is not None:
        plan = runs(_beside(steps, schedule.loads_w), [-watts for watts in schedule.battery_w], 1000 * battery.power_kw)
    return BatteryView(
        kw=_kilo(-reading.battery_w) if reading else None,
        percent=None if stored_wh is None else round(100 * stored_wh / battery.capacity_wh),
        reserve_percent=round(100 * battery.keep_share, 1),
        plan=plan,
        obeys=not (reading and "battery" in reading.ignores),
    )


def _beside(steps: list[Step], loads_w: Mapping[str, Sequence[float]]) -> list[Step]:
    """With what these loads leave of the surplus."""
    rows = zip(steps, *loads_w.values(), strict=True)
    return [replace(step, surplus_w=step.surplus_w - sum(powers_w)) for step, *powers_w in rows]


def _load(load: SteeredLoad, now: float, zone: str, steps: list[Step], schedule: Schedule | None) -> LoadView:
    settings, car = load.settings, _car(load.needs, now, zone) if isinstance(load.needs, CarNeeds) else None
    planned, others_w = [], dict(schedule.loads_w) if schedule and load.flexible_w else {}
    if powers_w := others_w.pop(settings.id, None):
        planned = runs(_beside(steps, others_w), powers_w, settings.power_w)
    if isinstance(load.needs, CarNeeds):
        planned = _while_plugged_in(planned, load.needs)
        if planned and planned[0].start == steps[0].start:
            planned[0] = replace(planned[0], reason=_reason_now(planned[0], load.needs))
    power_kw = _kilo(load.reading.power_w) if load.reading else None
    plan = planned if load.reading and load.is_steered else None
    return LoadView(settings.id, settings.kind, power_kw, plan, car, obeys=load.obeys or not load.reading)


def _while_plugged_in(planned: list[Run], needs: CarNeeds) -> list[Run]:
    """A plan has whole steps, and a car comes and leaves within one. One that is late charges on."""
    if not (visit := needs.visit):
        return planned
    leaves = math.inf if needs.short_wh else visit.due
    cut = [replace(run, start=max(run.start, visit.arrives), end=min(run.end, leaves)) for run in planned]
    return [run for run in cut if run.start < run.end]


def _reason_now(run: Run, needs: CarNeeds) -> Reason:
    """What its owner needs goes before any price."""
    if needs.visit and needs.visit.is_urgent:
        return "asked"
    if needs.cannot_wait:
        return "needed"
    # What is wanted at once is the reason, if that is most of what the car has by the end of the run.
    charged_kwh = _kilo(needs.level_wh)
    is_early = needs.is_connected and needs.car.at_once_kwh > max(charged_kwh, (charged_kwh + run.kwh) / 2)
    return "early" if is_early else run.reason


def _car(needs: CarNeeds, now: float, zone: str) -> CarView:
    visit = needs.visit if needs.is_connected else None
    due, kwh = needs.need_after(visit.arrives if visit else now)
    due = visit.due if visit else due
    return CarView(
        is_connected=needs.is_connected,
        by=f"{datetime.fromtimestamp(due, ZoneInfo(zone)):%H:%M}",
        due=due,
        kwh="full" if kwh is None else kwh,
        is_usual=needs.choice.by is None and needs.choice.kwh is None and not needs.choice.until_full,
        charge_now=bool(visit and visit.is_urgent),
        charged_kwh=_kilo(needs.level_wh),
        left_kwh=_kilo(max(visit.wanted_wh - needs.level_wh, 0)) if visit and visit.wanted_wh < math.inf else None,
        short_kwh=_kilo(needs.short_wh),
    )


def _kilo(value: float) -> float:
    return round(value) / WH_PER_KWH
