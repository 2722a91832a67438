"""Cars and heat pumps, through the state machines."""

from datetime import UTC, datetime
from itertools import groupby

import pytest

from gridpact.devices.readings import LoadReading
from gridpact.errors import InputError
from gridpact.load_model import Car, Need, next_need
from gridpact.member.loads.car_needs import CarNeeds
from gridpact.member.loads.switching import Loads
from gridpact.member.page.wishes import Wishes, _chosen
from gridpact.schema import parse
from gridpact.site import PCC, Site
from testbed.appliances import Stay

from helpers import DAY, HOUR, NOON, restart, street
from support.flexible import CAR, EVENING, HEAT, MORNING, Street, site_with

CHEAP = NOON + 14 * HOUR, NOON + 17 * HOUR


def ask(home, **wish):
    """As on the home's page."""
    home.choose(**_chosen(home.member, Wishes(cars={"car": wish})).cars["car"].model_dump())


def test_a_car_waits_for_the_cheap_hours_and_takes_only_what_is_wanted():
    home = Street(CAR)
    home.net.run(MORNING + HOUR)
    assert home.kwh(*CHEAP) == pytest.approx(20, abs=1.1) and home.missed_wh == 0
    assert 20 <= home.kwh(0, MORNING + HOUR) < 21.1


@pytest.mark.parametrize("mishap", ["the PCC dies", "the node dies", "both restart", "its clock leaps"])
def test_a_car_is_ready_whatever_happens(mishap):
    home = Street(CAR)
    home.net.run(EVENING + HOUR + 60)
    if mishap == "its clock leaps":
        home.net.hosts["far"].clock_error_s = -9 * HOUR
    home.net.crash("far" if mishap == "the node dies" else PCC)
    if mishap in ("both restart", "its clock leaps"):
        restart(home.net, "far")
    home.net.run(MORNING + HOUR)
    assert home.missed_wh == 0 and home.kwh(0, MORNING) >= 20
    assert (home.kwh(*CHEAP) > 19) == (mishap == "the PCC dies")


@pytest.mark.parametrize(("rating_kva", "is_held"), [(10.5, True), (6.5, False)])
def test_the_transformer_is_held_where_the_need_allows_it(rating_kva, is_held):
    transformer = {"rating_kva": rating_kva, "resistance_ohm": 0.01, "reactance_ohm": 0.03}
    home = Street(CAR | {"least_kw": 1.4}, grid=street()["grid"] | {"transformer": transformer})
    home.net.run(MORNING + HOUR)
    assert home.missed_wh == 0 and (7000 + max(home.drawn["car"].values()) <= 1000 * rating_kva) == is_held


def test_a_car_that_leaves_early_has_what_was_to_be_charged_at_once():
    home = Street(CAR | {"at_once_kwh": 8}, stay=Stay(EVENING, EVENING + 2 * HOUR, 60_000, 8000))
    home.net.run(EVENING + 3 * HOUR)
    assert home.missed_wh == 0 and 8 <= home.kwh(EVENING, EVENING + HOUR) < 9.1


def test_an_earlier_departure_changes_the_plan_at_once_and_survives_a_restart():
    home = Street(CAR, stay=Stay(EVENING, EVENING + 4 * HOUR, 60_000, 20_000))
    home.net.run(EVENING + HOUR + 60)
    home.choose(by="22:00", chosen_at=home.net.now)
    assert sum(home.member.trader.plan(EVENING + HOUR).alone_loads_w["car"][:3]) > 19_000
    restart(home.net, "far")
    home.net.run(EVENING + 5 * HOUR)
    assert home.missed_wh == 0 and home.member.household.choices.cars["car"].by == "22:00"


@pytest.mark.parametrize("wish", [{"kwh": 40}, {"kwh": 40, "by": "07:00"}])
def test_more_energy_for_a_car_that_has_stayed_beyond_its_time_is_due_the_next_morning(wish):
    home = Street(CAR, stay=Stay(EVENING, MORNING + DAY, 60_000, 40_000))
    home.net.run(MORNING + 3 * HOUR)
    ask(home, **wish)
    home.net.run(MORNING + DAY + 60)
    assert home.missed_wh == 0 and home.kwh(CHEAP[0] + DAY, CHEAP[1] + DAY) == pytest.approx(20, abs=0.5)


@pytest.mark.parametrize(("then", "kwh"), [({"by": "06:00"}, 60), ({"kwh": 5}, 5), ({"kwh": None}, 20)])
def test_a_car_is_charged_until_full_unless_another_energy_is_chosen(then, kwh):
    home = Street(CAR)
    home.net.run(EVENING + 60)
    ask(home, kwh="full")
    restart(home.net, "far")
    home.net.run(EVENING + 960)
    ask(home, **then)
    home.net.run(MORNING)
    assert home.kwh(0, MORNING) == pytest.approx(kwh, abs=3)


def test_a_later_departure_keeps_the_energy_that_was_due_on_that_day():
    """It is a Saturday."""
    car = CAR | {"needs": [{"kwh": 20, "by": "07:00", "days": ["sat"]}, {"kwh": 6, "by": "10:00", "days": ["sun"]}]}
    home = Street(car, start=MORNING - HOUR, stay=Stay(MORNING - 1800, MORNING + 2 * HOUR, 60_000, 20_000))
    home.net.run(MORNING + 600)
    ask(home, by="09:00")
    home.net.run(MORNING + 2 * HOUR + 60)
    assert home.missed_wh == 0 and home.kwh(0, MORNING + 2 * HOUR) >= 20


@pytest.mark.parametrize("asked_at", [EVENING + 60, MORNING + HOUR, EVENING + DAY])
def test_a_new_departure_takes_the_energy_of_the_day_on_which_the_car_leaves(asked_at):
    """It comes on a Friday."""
    car = CAR | {"needs": [{"kwh": 6, "by": "10:00", "days": ["sat"]}, {"kwh": 20, "by": "07:00", "days": ["sun"]}]}
    home = Street(car, stay=Stay(EVENING, MORNING + DAY, 60_000, 20_000))
    home.net.run(asked_at)
    ask(home, by="06:00")
    visit = home.member.household.loads.all["car"].needs.visit
    expected = (MORNING - HOUR, 6000) if asked_at < MORNING else (MORNING - HOUR + DAY, 20_000)
    assert (visit.due, visit.wanted_wh) == expected


def test_asking_for_more_energy_starts_no_car_into_a_full_transformer():
    start, grid = CHEAP[0] - 600, street()["grid"] | {"transformer": {"rating_kva": 10}}
    car = CAR | {"needs": [{"kwh": 0.5, "by": "07:00"}]}
    home = Street(car, tick_s=10, start=start - HOUR, stay=Stay(start - HOUR, MORNING, 60_000, 500), grid=grid)
    home.net.run(asked_at := CHEAP[0] + 1803)
    ask(home, kwh=20)
    home.net.run(asked_at + 300)
    assert home.member.household.loads.all["car"].natural_w > 0 and home.kwh(asked_at - 10, asked_at + 300) == 0


def test_a_car_that_is_late_charges_on_when_its_energy_is_asked_for_again():
    home = Street(CAR, start=MORNING - HOUR, stay=Stay(MORNING - 1800, MORNING + 2 * HOUR, 60_000, 20_000))
    home.net.run(MORNING + 600)
    ask(home, kwh=20)
    home.net.run(MORNING + 2 * HOUR + 60)
    assert home.missed_wh == 0 and home.kwh(0, MORNING + 2 * HOUR) >= 20


def test_a_cheap_hour_that_reaches_into_the_last_one_is_used():
    prices = [{"from": "05:00", "price": 0.28}, {"from": "06:00", "price": 0.3}]
    home = Street(CAR | {"needs": [{"kwh": 8, "by": "06:45"}]}, tariffs={"all": {"retail_price": prices}})
    home.net.run(MORNING)
    assert home.kwh(MORNING - 2 * HOUR, MORNING - HOUR) == pytest.approx(8, abs=0.5)


def test_without_the_pcc_a_car_starts_in_the_first_tick_of_its_plan():
    home = Street(CAR | {"needs": [{"kwh": 33, "by": "07:00"}]})
    home.net.run(EVENING + HOUR + 60)
    home.net.crash(PCC)
    home.net.run(MORNING)
    assert home.kwh(*CHEAP) == pytest.approx(33, abs=0.1)


@pytest.mark.parametrize("choice", [{"is_paused": True}, {"charges_from": EVENING + HOUR}])
def test_a_resident_can_charge_now_or_pause(choice):
    home = Street(CAR)
    home.net.run(EVENING + HOUR + 60)
    home.choose(**choice)
    home.net.run(EVENING + 2 * HOUR + 60)
    assert (home.kwh(0, EVENING + HOUR), home.kwh(EVENING + HOUR, EVENING + 2 * HOUR)) == (0, 11)


def test_a_need_that_cannot_be_met_is_said_as_the_car_is_plugged_in():
    home = Street(CAR, start=MORNING - 3 * HOUR, stay=Stay(MORNING - HOUR, MORNING, 60_000, 20_000))
    home.net.run(MORNING - HOUR)
    assert ("need", "car will lack 9.0 kWh when it is due; it charges now") in home.net.hosts["far"].warnings
    home.net.run(MORNING + 60)
    assert home.missed_wh == pytest.approx(9000)


@pytest.mark.parametrize(("hours", "is_above"), [(2, True), (6, False)])
def test_a_need_that_takes_the_home_above_its_connection_is_met_and_said(hours, is_above):
    customers = site_with(CAR)["customers"]
    customers[2] |= {"connection_kw": 10}
    arrives = MORNING - hours * HOUR
    stay = Stay(arrives, MORNING, 60_000, 20_000)
    home = Street(CAR, start=arrives - HOUR, tick_s=60, stay=stay, customers=customers)
    home.net.run(MORNING + 60)
    assert home.missed_wh == 0 and ("connection" in dict(home.net.hosts["far"].warnings)) == is_above


def test_a_car_is_planned_for_before_it_comes_only_by_its_habit():
    homes = Street(CAR), Street(CAR | {"arrives": "18:00"})
    for home in homes:
        home.net.run(EVENING - HOUR + 60)
    unknown, usual = (home.member.trader.plan(EVENING - HOUR) for home in homes)
    assert unknown is None and sum(usual.together_loads_w["car"]) == pytest.approx(20_000, abs=50)


def test_readings_of_uneven_age_ask_for_no_new_plan():
    needs, asked = CarNeeds(Car(**CAR), "UTC"), set()
    for tick, age_s in enumerate([12, 0, 29.5, 0.4, 7, 30]):
        needs.observe(EVENING + 40 * tick, LoadReading(0, 0, connected_s=40 * tick + 20 - age_s))
        asked.add(needs.asked)
    assert len(asked) == 1


@pytest.fixture(scope="module")
def heated():
    home = Street(HEAT | {"least_kw": 2, "least_run_minutes": 30}, start=NOON - DAY)
    home.net.run(NOON + DAY)
    return home


def test_heat_runs_early_for_a_cheap_night_and_pays_for_it_in_energy(heated):
    assert heated.kwh(*CHEAP, "heat-pump") > 4.5 and heated.missed_wh == 0
    ahead_kwh = heated.house.appliances["heat-pump"].ahead_wh / 1000
    assert 0.02 < heated.kwh(0, NOON + DAY, "heat-pump") - ahead_kwh - len(heated.drawn["heat-pump"]) / 4 < 1


def test_a_compressor_keeps_to_its_least_power_and_its_least_run(heated):
    powers_w = [watts for time, watts in heated.drawn["heat-pump"].items() if time > NOON]
    runs = [len(list(ticks)) for is_on, ticks in groupby(powers_w, bool) if is_on]
    assert min(filter(None, powers_w)) >= 2000 and len(runs) > 3 and min(runs[1:-1]) >= 2


def test_the_forecast_of_the_house_does_not_learn_what_is_steered(heated):
    assert heated.member.household.forecaster.surplus_w(NOON + DAY, 96) == pytest.approx([-4000] * 96)


def drawn_w(turn, planned_w, more_w=0, charged_wh=0, wait_s=0, slot=EVENING):
    """By a charger, in each ten seconds of an hour."""
    loads, powers_w = Loads([Car(**CAR)], "UTC", 10, turn), [0]
    for now in range(slot, slot + HOUR, 10):
        level_wh = charged_wh + sum(powers_w) / 360
        loads.observe(now, {"car": LoadReading(powers_w[-1], level_wh, connected_s=now - NOON)})
        loads.want(loads.prepare(now, slot, HOUR, {"car": planned_w}), 0)
        loads.hold_back(wait_s)
        commands_w, _ = loads.command(more_w, may_switch=True)
        powers_w.append(commands_w["car"])
    return powers_w[1:]


@pytest.mark.parametrize("turn", [0.1, 0.5, 0.9])
def test_homes_start_a_cheap_hour_in_turn_and_make_up_for_it(turn):
    powers_w = drawn_w(turn, 6000)
    assert 10 * next(tick for tick, watts in enumerate(powers_w) if watts) == pytest.approx(600 * turn, abs=10)
    assert sum(powers_w) / 360 == pytest.approx(6000, rel=0.02)


@pytest.mark.parametrize("wait_s", [0, 20])
def test_a_plan_below_the_least_current_is_met_by_running_for_part_of_the_time(wait_s):
    powers_w = drawn_w(0, 2000, wait_s=wait_s)
    assert sum(powers_w) / 360 == pytest.approx(2000, abs=550) and min(filter(None, powers_w)) == 4140
    assert all(len(list(ticks)) >= 90 for ticks in [list(each) for _, each in groupby(powers_w, bool)][1:-1])


def test_the_slot_that_is_to_finish_a_car_leaves_no_remainder_to_the_next():
    powers_w = drawn_w(0, 400, charged_wh=19_600)
    assert sum(powers_w) / 360 >= 400


@pytest.mark.parametrize("lacking_wh", [300, 1100, 6000])
def test_a_car_leaves_nothing_to_its_last_minutes_though_its_last_plan_was_short(lacking_wh):
    powers_w = drawn_w(0, lacking_wh / 2, charged_wh=20_000 - lacking_wh, slot=MORNING - HOUR)
    assert sum(powers_w) / 360 >= lacking_wh - 1 and max(powers_w) < 7000


def test_a_load_that_waits_for_the_pcc_passes_its_power_to_no_other():
    loads = Loads([Car(**CAR, id=name) for name in "ab"], "UTC", 10, 0)
    loads.observe(EVENING, dict.fromkeys("ab", LoadReading(0, 0, connected_s=HOUR)))
    loads.want(loads.prepare(EVENING, EVENING, HOUR, {"a": 6000}), 0)
    loads.hold_back(20)
    assert loads.command(0, may_switch=True) == ({"a": 0, "b": 0}, 0)
    loads.hold_back(0)
    assert loads.command(0, may_switch=True) == ({"a": 6000, "b": 0}, 0)


def test_the_rounding_of_a_setpoint_does_not_stop_a_load_at_its_least_power():
    assert set(drawn_w(0, 4140, more_w=-0.05)) == {4140}


@pytest.mark.parametrize(
    ("after", "due"),
    [("2027-03-26T18:00", "2027-03-28T08:00"), ("2027-03-28T08:00", "2027-03-29T05:00")],
    ids=["over the change of the clocks", "just as one is due"],
)
def test_needs_fall_due_on_their_days_by_the_local_clock(after, due):
    needs = [Need(by="07:00", days="weekdays"), Need(by="10:00", days=["sun"])]
    after_s, due_s = (datetime.fromisoformat(each).replace(tzinfo=UTC).timestamp() for each in (after, due))
    assert next_need(needs, after_s, "Europe/Berlin")[0] == due_s


@pytest.mark.parametrize(
    ("loads", "cause"),
    [
        ([CAR, CAR], 'two loads are called "car"'),
        ([CAR | {"needs": [{"by": "7 am"}]}], 'by is "7 am"; write a time of day'),
        ([CAR | {"needs": [{"by": "07:00", "days": "workdays"}]}], 'write "weekdays"'),
        ([HEAT | {"least_kw": 5}], "least_kw is above power_kw"),
        ([HEAT | {"shift_hour": 2}], 'did you mean "shift_hours"'),
        ([{"kind": "sauna"}], "must be one of"),
    ],
)
def test_a_mistake_in_a_load_is_named(loads, cause):
    with pytest.raises(InputError, match=cause):
        parse(Site, site_with(*loads), source="site.toml")


@pytest.mark.parametrize("others", [[], [HEAT]])
def test_a_car_that_comes_later_than_its_habit_is_planned_for_all_the_same(others):
    home = Street(CAR | {"arrives": "18:00"}, *others, stay=Stay(EVENING + 2 * HOUR, MORNING, 60_000, 20_000))
    home.net.run(MORNING + 60)
    assert home.missed_wh == 0 and home.kwh(*CHEAP) > 19 and home.net.hosts["far"].warnings == []


def test_a_car_that_is_due_in_the_middle_of_a_tick_is_ready():
    midnight = NOON + 12 * HOUR
    car = CAR | {"needs": [{"kwh": 20, "by": "02:50"}]}
    home = Street(car, start=midnight - HOUR, stay=Stay(midnight, midnight + 170 * 60, 60_000, 20_000))
    home.net.run(midnight + 4 * HOUR)
    assert home.missed_wh == 0


def test_a_choice_made_on_a_clock_that_was_ahead_delays_no_need():
    home = Street(CAR)
    home.net.run(EVENING + 60)
    home.choose(by="07:00", chosen_at=EVENING + 2 * DAY, charges_from=EVENING + 2 * DAY)
    home.net.run(MORNING + 60)
    assert home.missed_wh == 0 and home.kwh(*CHEAP) > 19
