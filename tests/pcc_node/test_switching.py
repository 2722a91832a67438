"""How the PCC steers loads that cannot take every power, with ticks as short as a real site's."""

import pytest

from testbed.appliances import SimulatedCar, Stay

from helpers import HOUR, NOON, PLANNING, network, street
from support.flexible import CAR, MORNING, NIGHT

TICK_S = 10
FULL_BATTERY = {"battery": {"capacity_kwh": 5, "power_kw": 3, "buy_to_store": False, "keep_share": 1}}


def drawn_w(homes, neighbour_w, start, moments, neighbours_phase=None, houses=None, **changes):
    """By each car at each of those seconds from the start, beside a neighbour who gives or takes that power."""

    def powers(name, time):
        watts = neighbour_w(time - start) if name == "sun" else 0
        return [max(-watts, 0), 0, max(watts, 0)]

    customers = [{"id": "sun", "bus": "b2", "inverter_kva": 30, "pv_kw": 0, "phase": neighbours_phase}]
    customers += [{"id": f"home-{number}", "bus": "b3"} | home for number, home in enumerate(homes)]
    changes |= {"customers": customers, "tariffs": {"night": {"retail_price": NIGHT, "feed_in_price": 0.08}}}
    net = network(start - 300, powers, timing={"tick_seconds": TICK_S, "lead_seconds": 300}, **PLANNING, **changes)
    houses = [] if houses is None else houses
    houses += [house for house in net.houses.values() if house.customer.flexible]
    for house in houses:
        stays = [Stay(net.now, MORNING, 60_000, 20_000)]
        house.appliances = {car.id: SimulatedCar(car, stays) for car in house.customer.flexible}
        house.stored_wh = 5000 if house.customer.battery else 0

    net.run(start)
    rows, dropped = [], [host.machine.dropped.total() for host in net.hosts.values()]
    for moment in moments:
        net.run(start + moment)
        rows.append([car.power_w for house in houses for car in house._loads.values()])
    assert dropped == [host.machine.dropped.total() for host in net.hosts.values()]
    return rows


@pytest.mark.parametrize("more", [{}, FULL_BATTERY])
def test_a_surplus_that_is_enough_for_one_of_three_chargers_goes_to_one_within_two_ticks(more):
    homes = [{"flexible": [CAR]} | more] * 3
    moments = [4795, 4821, 4900]
    before, after, later = drawn_w(homes, lambda second: 6000 if second >= 4800 else 0, NOON, moments)
    assert before == [0, 0, 0] and sorted(after)[:2] == [0, 0] and min(max(after), max(later)) >= 5900


def test_a_neighbours_brief_use_stops_no_car_that_charges_at_its_least_power():
    transformer = {"rating_kva": 14, "resistance_ohm": 0.01, "reactance_ohm": 0.03}
    rows = drawn_w(
        [{"flexible": [CAR]}] * 3,
        lambda second: -800 if 1800 <= second < 1820 else -500,
        NOON + 14 * HOUR,
        [1795, 1815, 1900],
        grid=street()["grid"] | {"transformer": transformer},
    )
    assert all(4140 <= watts < 4400 for row in rows for watts in row)


@pytest.mark.parametrize("cars", [[CAR], [CAR | {"id": "a"}, CAR | {"id": "b"}]], ids=["one a home", "two a home"])
def test_cars_that_run_for_part_of_the_time_never_start_into_a_full_transformer(cars):
    """It carries two of them at their least power. With ticks this short, homes report only what changes.

    As their nodes boot, the cars run by themselves, and those that are stopped then rest.
    """
    rows = drawn_w(
        [{"flexible": cars}] * (4 // len(cars)),
        lambda second: 0,
        NOON + 8 * HOUR,
        range(905, 7200, 30),
        grid=street()["grid"] | {"transformer": {"rating_kva": 10}},
    )
    assert max(map(sum, rows)) < 10_100 and all(max(column) > 0 for column in zip(*rows, strict=True))


def oven_w(watts):
    return lambda second: -watts if 200 <= second < 400 else 0


ON_OR_OFF = {"flexible": [CAR | {"power_kw": 4.14, "least_kw": 4.14, "needs": [{"kwh": 12.5, "by": "07:00"}]}]}
ON_ONE_PHASE = {"phase": "a", "flexible": [CAR | {"phase": "abc"}]}


@pytest.mark.parametrize(
    "home",
    [{"flexible": [CAR]}, ON_OR_OFF, ON_ONE_PHASE],
    ids=["any power", "on or off", "mixed phases"],
)
def test_one_of_three_cars_that_have_just_started_stops_for_a_neighbours_oven_and_then_rests(home):
    rows = drawn_w(
        [home] * 3,
        oven_w(3000),
        NOON + 14 * HOUR,
        [195, 225, 395, 500],
        grid=street()["grid"] | {"transformer": {"rating_kva": 14}},
    )
    assert [sum(watts > 0 for watts in row) for row in rows] == [3, 2, 2, 2]
    assert max(sum(rows[1]), sum(rows[2])) < 11_050


def test_one_of_a_homes_two_cars_stops_where_that_is_enough():
    cars = [CAR | {"id": name, "needs": [{"kwh": 12.5, "by": "07:00"}]} for name in "ab"]
    grid = street()["grid"] | {"transformer": {"rating_kva": 18}}
    rows = drawn_w([{"flexible": cars}] * 2, oven_w(3500), NOON + 14 * HOUR, [195, 225, 395], grid=grid)
    assert [sum(watts > 0 for watts in row) for row in rows] == [4, 3, 3]


@pytest.mark.parametrize("at", [0, 1200], ids=["just started", "free to stop"])
def test_a_limit_that_nobody_can_hold_stops_no_car_on_another_line(at):
    grid = street()["grid"]
    grid["lines"][1]["rating_a"] = 10
    homes = [{"flexible": [CAR | {"needs": [{"kwh": 12.5, "by": "07:00"}]}]}] * 3
    rows = drawn_w(homes, lambda second: oven_w(9000)(second - at), NOON + 14 * HOUR, [at + 195, at + 395], grid=grid)
    assert min(map(min, rows)) >= 4140


@pytest.mark.parametrize(("ovens_phase", "car_w"), [("a", 3700), ("b", 0)])
def test_a_charger_that_is_on_or_off_stops_only_for_its_own_phase(ovens_phase, car_w):
    car = CAR | {"power_kw": 3.7, "least_kw": 3.7, "phase": "b", "needs": [{"kwh": 11, "by": "07:00"}]}
    grid = street()["grid"] | {"transformer": {"rating_kva": 15}}
    rows = drawn_w(
        [{"phase": "a", "flexible": [car]}], oven_w(5500), NOON + 14 * HOUR, [195, 395], ovens_phase, grid=grid
    )
    assert rows == [[3700], [car_w]]


@pytest.mark.parametrize(("ovens_phase", "watts", "running"), [("a", 1500, 3), ("abc", 3500, 2)])
@pytest.mark.parametrize("at", [0, 1200], ids=["just started", "free to stop"])
def test_batteries_on_one_phase_serve_that_one_and_a_single_car_stops_for_the_others(at, ovens_phase, watts, running):
    home = ON_ONE_PHASE | FULL_BATTERY
    grid = street()["grid"] | {"transformer": {"rating_kva": 14}}
    rows = drawn_w(
        [home] * 3, lambda second: oven_w(watts)(second - at), NOON + 14 * HOUR, [at + 395], ovens_phase, grid=grid
    )
    assert sum(each > 0 for each in rows[0]) == running


def test_a_car_that_is_held_back_on_its_phase_takes_nothing_from_the_battery_on_another():
    car = CAR | {"power_kw": 3.7, "phase": "b", "needs": [{"kwh": 10, "by": "07:00"}]}
    home, houses = {"phase": "a", "flexible": [car]} | FULL_BATTERY, []
    grid = street()["grid"] | {"transformer": {"rating_kva": 18}}
    rows = drawn_w([home], lambda second: -5000, NOON + 14 * HOUR, [1800], "b", houses, grid=grid)
    assert rows == [[0]] and houses[0].stored_wh > 4700


@pytest.mark.parametrize("wiring", [{}, ON_ONE_PHASE], ids=["balanced", "mixed phases"])
def test_a_reserve_that_feeds_a_car_is_not_sold_when_the_car_gives_way(wiring):
    home, houses = {"flexible": [CAR]} | wiring | FULL_BATTERY, []
    grid = street()["grid"] | {"transformer": {"rating_kva": 14}}
    rows = drawn_w([home], oven_w(15_000), NOON + 14 * HOUR, [190, 395], houses=houses, grid=grid)
    assert rows[0][0] > 4000 > rows[1][0] and houses[0].export_wh == pytest.approx(0, abs=0.1)
