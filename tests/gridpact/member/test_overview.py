"""What the household is told, and why."""

from dataclasses import replace

import pytest

from deploy.bundles.node_configs import Placement, customer_config
from gridpact.ledger.own_bills import OwnAccount
from gridpact.member.page.overview import overview
from gridpact.mqtt.address import Broker
from gridpact.protocol.state import Choices
from gridpact.site import PCC
from testbed.appliances import SimulatedCar, Stay

from helpers import HOUR, NOON, install, with_battery
from support.flexible import CAR, EVENING, MORNING, Street, site_with


def shown(home):
    placement = Placement(Broker(url="mqtt://localhost"))
    config = customer_config(home.net.site, "far", home.net.hosts[PCC].identity.key, placement)
    return overview(home.member, config, OwnAccount(None, "UTC"))


def with_a_full_battery(*loads):
    sun, near, far = site_with(*loads)["customers"]
    far |= {"load_kw": 0, "battery": {"capacity_kwh": 10, "power_kw": 5, "buy_to_store": False}}
    home = Street(customers=[sun, near, far], tariffs={"flat": {"retail_price": 0.3, "feed_in_price": 0.08}})
    home.house.stored_wh = 10_000
    return home


def test_what_is_charged_at_once_has_its_own_reason():
    home = Street(CAR | {"at_once_kwh": 8})
    home.net.run(EVENING + 60)
    assert [(round(run.kwh), run.reason) for run in shown(home).loads[0].plan] == [(8, "early"), (12, "cheap")]


def test_a_run_that_is_early_stays_so_until_that_energy_is_in():
    home = Street(CAR | {"at_once_kwh": 8}, tick_s=60)
    home.net.run(EVENING + 2200)
    assert shown(home).loads[0].plan[0].reason == "early"


def test_a_run_is_not_said_to_be_early_for_its_first_few_kwh():
    home = Street(CAR | {"at_once_kwh": 2}, start=EVENING + 7 * HOUR, stay=Stay(EVENING + 8 * HOUR, MORNING, 6e4, 2e4))
    home.net.run(EVENING + 8 * HOUR + 1)
    assert [(round(run.kwh), run.reason) for run in shown(home).loads[0].plan] == [(20, "cheap")]


def test_after_a_pause_the_plan_is_for_what_the_car_still_lacks():
    home = Street(CAR, tick_s=60)
    home.net.run(EVENING + HOUR + 1)
    home.choose(is_paused=True)
    home.net.run(EVENING + HOUR + 1801)
    home.choose()
    (load,) = shown(home).loads
    assert load.car.left_kwh < 15 and sum(run.kwh for run in load.plan) == pytest.approx(load.car.left_kwh, abs=0.2)


@pytest.mark.parametrize("away_s", [0, 300])
def test_a_car_that_is_plugged_in_again_within_a_slot_is_planned_anew(away_s):
    home, leaves = Street(CAR, tick_s=60), EVENING + 10 * HOUR + 600
    stays = [Stay(EVENING, leaves, 60_000, 0), Stay(leaves + away_s, MORNING, 60_000, 20_000)]
    home.house.appliances["car"] = SimulatedCar(home.house.customer.flexible[0], stays)
    home.net.run(leaves + away_s + 1)
    assert sum(run.kwh for run in shown(home).loads[0].plan) == pytest.approx(20, abs=0.5)


def test_a_battery_that_charges_the_car_is_not_said_to_sell():
    home = with_a_full_battery(CAR | {"arrives": "18:00"})
    home.net.run(EVENING + 60)
    assert {run.reason for run in shown(home).battery.plan} == {"house"}


def test_a_new_reserve_changes_the_batterys_plan_at_once():
    home = with_a_full_battery()
    home.net.run(EVENING - HOUR + 60)
    assert sum(run.kwh for run in shown(home).battery.plan) < -9
    home.net._handle("far", home.member, Choices(keep_share=1))
    assert shown(home).battery.plan == []


def test_with_no_meter_the_car_is_said_to_run_by_itself():
    home = Street(CAR)
    home.net.run(EVENING + 60)
    assert shown(home).loads[0].plan
    home.net._handle("far", home.member, replace(home.member.latest, meter=None))
    assert shown(home).loads[0].plan is None and home.net.hosts["far"].command is None


def test_a_car_that_is_late_is_still_said_to_lack():
    home = Street(CAR, start=MORNING - 2 * HOUR, stay=Stay(MORNING - HOUR, MORNING + HOUR, 60_000, 20_000))
    home.net.run(MORNING + 60)
    assert shown(home).loads[0].car.short_kwh == 9


def test_a_run_ends_when_the_car_leaves():
    home = Street(CAR | {"needs": [{"kwh": 4, "by": "02:30"}]})
    home.net.run(EVENING + 60)
    assert [(run.start, run.end) for run in shown(home).loads[0].plan] == [(EVENING + 8 * HOUR, EVENING + 8.5 * HOUR)]


def test_a_run_begins_no_sooner_than_the_car_is_expected():
    home = Street(CAR | {"arrives": "02:30"}, stay=Stay(EVENING + 8.5 * HOUR, MORNING, 60_000, 20_000))
    home.net.run(EVENING + 60)
    assert shown(home).loads[0].plan[0].start == EVENING + 8.5 * HOUR


def test_the_run_of_a_car_that_will_be_late_goes_on_beyond_its_time():
    home = Street(CAR, start=MORNING - 2 * HOUR, stay=Stay(MORNING - HOUR, MORNING + HOUR, 60_000, 20_000))
    home.net.run(MORNING - HOUR + 60)
    assert [run.end for run in shown(home).loads[0].plan] == [MORNING + HOUR]


@pytest.mark.parametrize(
    ("by", "minutes", "reason"),
    [("18:30", 1, "needed"), ("18:30", 46, "needed"), ("20:00", 1, "needed"), ("21:30", 1, "neighbours")],
)
def test_a_car_with_no_time_to_spare_charges_for_its_need_whoever_has_power(by, minutes, reason):
    sun, near, far = site_with(CAR | {"needs": [{"kwh": 21, "by": by}]})["customers"]
    home = Street(customers=[sun | {"pv_kw": 30}, near, far])
    home.net.run(EVENING + 60 * minutes)
    assert shown(home).loads[0].plan[0].reason == reason


@pytest.mark.parametrize(
    ("prices", "hours"),
    [
        ({"02:00": 0.2, "05:00": 0.35, "12:00": 0.11, "13:00": 0.2, "19:00": 0.35}, [(13, 19), (26, 29), (36, 37)]),
        ({"02:00": 0.2, "05:00": 0.35, "09:00": 0.1, "13:00": 0.35}, [(26, 29), (33, 37)]),
        ({"02:00": 0.34, "05:00": 0.35, "09:00": 0.1, "13:00": 0.35}, [(33, 37)]),
        ({"02:00": 0.1, "05:00": 0.35, "09:00": 0.2, "13:00": 0.35}, [(26, 29)]),
    ],
)
def test_a_cheaper_hour_tomorrow_does_not_hide_the_cheap_ones_of_today(prices, hours):
    tariff = {"retail_price": [{"from": start, "price": price} for start, price in prices.items()]}
    home, midnight = Street(start=NOON + HOUR, tariffs={"all": tariff}), NOON - 12 * HOUR
    home.net.run(NOON + HOUR + 1)
    assert [((each.start - midnight) / HOUR, (each.end - midnight) / HOUR) for each in shown(home).cheap] == hours


def test_a_plan_from_before_the_slots_changed_their_length_does_not_break_the_page():
    home = Street(tick_s=300, customers=with_battery())
    home.net.run(EVENING + HOUR + 1)
    install(home.net, "far", timing={"tick_seconds": 300, "lead_seconds": 300, "slot_minutes": 30})
    home.net.run(EVENING + HOUR + 301)
    assert shown(home).battery.plan is None and shown(home).prices
