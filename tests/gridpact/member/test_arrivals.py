"""A car across a restart of its node, at a charger that does not tell since when it is plugged in."""

import pytest

from gridpact.devices.loads.stored_energy import CarLevel
from gridpact.devices.readings import LoadReading
from gridpact.load_model import Car
from gridpact.member.loads.car_needs import CarNeeds
from gridpact.protocol.state import Arrival
from testbed.appliances import Stay

from helpers import DAY, HOUR, restart
from support.flexible import CAR, EVENING, MORNING, Street


class Driven(Street):
    """Its car is read as a real driver reads one."""

    def __init__(self, stay, *, counts=True):
        super().__init__(CAR, start=stay.arrives - HOUR, tick_s=60, stay=stay)
        self.car, self.level = self.house.appliances["car"], CarLevel(DAY)
        read = self.car.read

        def through_the_driver(time, command_w, hours):
            true = read(time, command_w, hours)
            values = {"power_w": true.power_w, "connected": true.connected_s is not None}
            return self.level.observe(time, values | {"charged_wh": true.level_wh if counts else None}, is_offered=True)

        self.car.read = through_the_driver

    def restart(self):
        restart(self.net, "far")
        self.level = CarLevel(DAY)

    @property
    def needs(self):
        return self.member.household.loads.all["car"].needs


@pytest.mark.parametrize("clock_error_s", [0, -9 * HOUR, 9 * HOUR])
def test_charge_now_outlasts_restarts(clock_error_s):
    home = Driven(Stay(EVENING, MORNING, 60_000, 20_000))
    home.net.run(EVENING + 90)
    home.choose(charges_from=home.net.now)
    for minutes in 10, 30:
        home.net.run(EVENING + 60 * minutes + 1)
        home.net.hosts["far"].clock_error_s = clock_error_s
        home.restart()
    home.net.run(EVENING + 2 * HOUR)
    assert home.needs.visit.is_urgent and home.car.drawn_wh == pytest.approx(20_000, abs=200)


@pytest.mark.parametrize("counts", [True, False])
def test_a_late_car_charges_on_after_a_restart(counts):
    home = Driven(Stay(MORNING - HOUR, MORNING + DAY, 60_000, 20_000), counts=counts)
    home.net.run(MORNING + 601)
    home.restart()
    home.net.run(MORNING + 2 * HOUR)
    assert home.needs.visit.due == MORNING and 20_000 <= home.car.drawn_wh < 21_200


@pytest.mark.parametrize("new_driver", [True, False])
def test_what_the_node_has_added_up_counts_once_after_a_restart(new_driver):
    """New prices start the machine again, and leave the driver running."""
    home = Driven(Stay(MORNING - 2 * HOUR, MORNING + DAY, 60_000, 20_000), counts=False)
    home.net.run(MORNING - HOUR / 2 + 1)
    home.restart() if new_driver else restart(home.net, "far")
    home.net.run(MORNING + 2 * HOUR)
    assert home.needs.level_wh == pytest.approx(20_000, abs=600) and home.car.drawn_wh < 20_600


def test_an_arrival_is_forgotten_when_the_car_leaves():
    home = Driven(Stay(EVENING, EVENING + 600, 60_000, 0))
    home.net.run(EVENING + 1)
    assert home.net.hosts["far"].state["arrival/car"].time == EVENING
    home.net.run(EVENING + 601)
    assert "arrival/car" not in home.net.hosts["far"].state


def restored():
    needs = CarNeeds(Car(**CAR), "UTC")
    needs.restore(Arrival(load="car", time=EVENING, seen_at=EVENING + HOUR, charged_wh=5000))
    return needs


@pytest.mark.parametrize(
    ("stop_s", "told", "has_stayed", "level_wh"),
    [
        (600, {}, True, 5000),
        (3 * HOUR, {}, True, 0),
        (11 * HOUR, {}, False, 0),
        (3 * HOUR, {"charged_wh": 9000}, True, 9000),
        (600, {"charged_wh": 300}, False, 300),
        (600, {"connected_s": 1, "charged_wh": 5000}, False, 5000),
        (600, {"connected_s": HOUR + 580}, True, 5000),
        (DAY, {"connected_s": HOUR + DAY - 20, "charged_wh": 9000}, True, 9000),
    ],
)
def test_a_car_has_stayed_unless_its_charger_or_a_long_stop_says_otherwise(stop_s, told, has_stayed, level_wh):
    needs, now = restored(), EVENING + HOUR + stop_s
    needs.observe(now, CarLevel(DAY).observe(0, {"power_w": 0, "connected": 1} | told, is_offered=False))
    assert needs.visit.arrives == (EVENING if has_stayed else pytest.approx(now, abs=1)) and needs.level_wh == level_wh


def test_a_car_that_comes_to_a_charger_that_was_found_empty_is_a_new_one():
    needs, now = restored(), EVENING + HOUR + 60
    needs.observe(now, LoadReading(0, 0, is_summed=True))
    needs.observe(now + 60, LoadReading(0, 0, connected_s=0, was_found=True, is_summed=True))
    assert (needs.visit.arrives, needs.level_wh) == (now + 60, 0)


@pytest.mark.parametrize("stops_at", [MORNING - 900, MORNING + HOUR])
def test_a_car_that_is_found_after_the_last_was_due_has_a_need_of_its_own(stops_at):
    home = Driven(Stay(MORNING - 4 * HOUR, MORNING + DAY, 60_000, 20_000), counts=False)
    home.net.run(stops_at + 1)
    home.net.crash("far")
    home.net.run(stops_at + 1500)
    home.restart()
    home.net.run(stops_at + 1800)
    assert home.needs.visit.due == MORNING + DAY and home.needs.level_wh < 2000
