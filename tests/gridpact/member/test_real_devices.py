"""What a home does about devices that take only modes, shift only one way, or do not obey."""

from dataclasses import replace

import pytest

from helpers import DAY, HOUR, NOON, PLANNING, network, with_battery
from support.flexible import CAR, EVENING, HEAT, MORNING, NIGHT, Street


def battery_street(**battery):
    sun, near, far = with_battery(**battery)
    site = {"tariffs": {"night": {"retail_price": NIGHT}}, "customers": [sun | {"pv_kw": 0}, near, far]}
    net = network(NOON + 12 * HOUR - 600, timing={"tick_seconds": 300, "lead_seconds": 600}, **PLANNING, **site)
    commands = []

    def note():
        commands.append(net.hosts["far"].command)
        net.at(net.now + 300, note)

    net.at(net.now + 1, note)
    return net, commands


def test_a_battery_with_modes_buys_at_night_by_them_alone():
    net, commands = battery_street(modes=["hold", "charge"])
    net.run(NOON + 17 * HOUR)
    assert net.houses["far"].stored_wh > 18_000
    net.run(NOON + DAY + 12 * HOUR)

    powers_w = {(each.battery_mode, round(each.battery_w)) for each in commands if each}
    assert {("charge", -8000), ("normal", 4000)} <= powers_w and net.houses["far"].stored_wh < 1000
    assert all(mode and (0 <= watts <= 4000 or mode == "charge") for mode, watts in powers_w)


@pytest.mark.parametrize("ignores", ["battery", "grid-charging"])
def test_the_plan_stops_counting_on_a_battery_that_does_not_obey_and_starts_again(ignores):
    net, _ = battery_street()
    house, tick = net.houses["far"], net.houses["far"].tick

    def ignoring(*arguments):
        return replace(read := tick(*arguments), inverter=replace(read.inverter, ignores=(ignores,)))

    house.tick = ignoring
    net.run(NOON + 15 * HOUR)
    offer = net.hosts["far"].machine.trader._trades[NOON + 15 * HOUR].offer
    assert house.stored_wh == 0 and offer.demand_wh == 4000 and bool(offer.flexible_w) == (ignores != "battery")

    house.tick = tick
    net.run(NOON + 17 * HOUR)
    assert house.stored_wh > 7000


def test_a_car_that_does_not_obey_is_left_to_charge_at_once():
    home = Street(CAR)
    car = home.house.appliances["car"]
    car.read = lambda *arguments, read=car.read: replace(read(*arguments), obeys=False)
    home.net.run(EVENING + 2 * HOUR)
    assert home.kwh(0, MORNING) == pytest.approx(22) and home.member.trader.offers._planner.flexible_w == 0


@pytest.mark.parametrize(("shifts", "sign"), [("early", 1), ("late", -1)])
def test_heat_that_shifts_one_way_never_goes_the_other(shifts, sign):
    home, levels_wh = Street(HEAT | {"shifts": shifts, "least_kw": 0}), []
    for hour in range(60):
        home.net.run(EVENING + hour * HOUR)
        levels_wh.append(sign * home.house.appliances["heat-pump"].ahead_wh)
    assert min(levels_wh) > -1 and max(levels_wh) > 1000 and home.missed_wh == 0
