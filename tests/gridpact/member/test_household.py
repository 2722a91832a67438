import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridpact.battery_model import Battery
from gridpact.customer import Customer
from gridpact.devices.readings import Command, LoadReading
from gridpact.equipment import Home
from gridpact.load_model import Car
from gridpact.member.battery_policy import PlannedPower
from gridpact.member.household import Household, Position
from gridpact.member.loads.switching import Loads
from gridpact.member.sample import Sample
from testbed.house import House

from helpers import HOUR, NOON
from support.flexible import CAR

BATTERY = Battery(capacity_kwh=10, power_kw=5, efficiency=1)


class Known:
    """A forecast of `first_w` for the noon hour, and `later_w` after it."""

    def __init__(self, first_w, later_w):
        self.first_w, self.later_w = first_w, later_w

    def surplus_w(self, start, steps):
        return np.where(start + 900 * np.arange(steps) < NOON + HOUR, self.first_w, self.later_w).tolist()


def household(first_w, later_w, stored_wh=None, may_curtail=False, **home):
    home = Home(**{"battery": None if stored_wh is None else BATTERY} | home)
    result = Household(home, may_curtail=may_curtail, forecaster=Known(first_w, later_w))
    result.observe(NOON, Sample(max(-first_w, 0), max(first_w, 0), 0, stored_wh=stored_wh))
    return result


@pytest.mark.parametrize(
    ("home", "lowest_natural_highest"),
    [
        pytest.param(household(3000, -500), (3000, 3000, 3000), id="no battery exports its surplus"),
        pytest.param(household(3000, -250, 3000), (0, 0, 0), id="keeps what the house needs"),
        pytest.param(household(3000, -250, 5000), (0, 0, 2000), id="offers the rest"),
        pytest.param(household(3000, -1000, 9000), (2000, 2000, 2000), id="exports what it cannot store"),
        pytest.param(household(-1000, -250, 4000), (-3000, 0, 0), id="would buy to fill its reserve"),
        pytest.param(household(-7000, 0, 9000), (-2000, -2000, -2000), id="is short beyond the battery's power"),
        pytest.param(household(3000, 0, 5000, controllable=False), (0, 0, 0), id="cannot be controlled"),
        pytest.param(household(0, 0, 5000, battery=BATTERY.replace(keep_share=0.4)), (0, 0, 1000), id="keeps a share"),
        pytest.param(household(0, -250, 0, battery=BATTERY.replace(buy_to_store=False)), (0, 0, 0), id="never buys"),
    ],
)
def test_storage_policy(home, lowest_natural_highest):
    span = home.forecast(NOON, NOON, HOUR).span
    assert (span.lowest_w, span.natural_w, span.highest_w) == pytest.approx(lowest_natural_highest)


@pytest.mark.parametrize(("seconds", "lasting_w"), [(0, -2000), (900, 1000)])
def test_a_setpoint_for_the_last_slot_is_not_taken_to_last_through_this_one(seconds, lasting_w):
    home = household(0, 0, 3000)
    home.observe(NOON + seconds, Sample(0, 0, 0, battery_w=1000, stored_wh=3000))
    plan = PlannedPower(-2000, -2000, serves_limits=True, serves_street=True)
    home.span(NOON + seconds, NOON, HOUR, 900, Position(plan=plan))
    assert home.lasting_battery_w == lasting_w


def steer(home, aim_w, position):
    return home.command(home.span(NOON, NOON, HOUR, 1, position), aim_w, 0, position)


def test_a_setpoint_is_shifted_by_the_contracts_and_clipped_to_what_the_battery_can_do():
    home = household(0, 0, 3000)
    assert steer(home, 1000, Position(contracted_w=1500, target_w=1200)).battery_w == 1300
    assert steer(home, 9000, Position()).battery_w == 3000


def charging_from_its_battery(**home):
    loads = Loads([Car(**CAR)], "UTC", 1, 0)
    home = Household(Home(**{"battery": BATTERY.replace(power_kw=10)} | home), may_curtail=False, loads=loads)
    loads.observe(NOON, {"car": LoadReading(4500, 0, connected_s=HOUR)})
    home.observe(NOON, Sample(0, 0, 0, stored_wh=9000), 4500)
    plan = PlannedPower(4500, 0, 4500, serves_limits=True, serves_street=True)
    return home, Position(plan=plan, loads_w={"car": 4500})


@pytest.mark.parametrize(
    ("home", "running_w"), [({}, 6500), ({"controllable": False}, 0), ({"battery": BATTERY.replace(modes=["hold"])}, 0)]
)
def test_a_car_takes_up_nothing_beside_a_battery_that_would_feed_it(home, running_w):
    home, position = charging_from_its_battery(**home)
    assert home.switching(home.span(NOON, NOON, HOUR, 1, position), position).running_w == running_w


@pytest.mark.parametrize(("aim_w", "mode"), [(0, "normal"), (-1500, None)])
def test_a_battery_that_serves_its_car_does_not_feed_what_the_car_takes_up_from_the_grid(aim_w, mode):
    home, position = charging_from_its_battery()
    command = steer(home, aim_w, position)
    assert (command.loads_w["car"], command.battery_w, command.battery_mode) == (4500 - aim_w, 4500, mode)


def test_a_battery_charges_from_the_grid_only_under_contract():
    home = household(0, -250, 0)
    assert steer(home, -4000, Position()).battery_w == 0
    assert steer(home, -4000, Position(contracted_w=-1500, target_w=-1500)).battery_w == -1500


def test_nothing_is_exported_at_a_negative_price_that_could_be_kept_or_shed():
    assert steer(household(0, 0, 3000), 2000, Position(export_pays=False)).battery_w == 0
    position = Position(contracted_w=1000, target_w=1000, export_pays=False)
    assert steer(household(4000, 0, may_curtail=True, inverter_kva=5), 4000, position).pv_limit_w == 1000


def test_pv_is_curtailed_only_where_the_site_allows_it():
    assert steer(household(4000, 0, inverter_kva=5), 1000, Position()).pv_limit_w is None
    assert steer(household(4000, 0, may_curtail=True, inverter_kva=5), 1000, Position()).pv_limit_w == 1000


@given(st.lists(st.tuples(st.floats(0, 9e3), st.floats(0, 9e3), st.none() | st.floats(-9e3, 9e3)), max_size=40))
def test_energy_is_conserved_whatever_the_battery_is_told(ticks):
    house = House(Customer(id="h", bus="b", battery=BATTERY.replace(efficiency=0.9)))
    surplus_wh = heat_wh = 0
    for load_w, sun_w, battery_w in ticks:
        meter, inverter = house.sense(
            [load_w, 0, sun_w], None if battery_w is None else Command(battery_w, None, 0), 0.5
        )
        house.advance(meter, inverter, 0.5)
        surplus_wh += (sun_w - load_w) / 2
        heat_wh += max(inverter.battery_w / 0.9 - inverter.battery_w, -0.1 * inverter.battery_w) / 2
        assert 0 <= house.stored_wh <= 10_000 and abs(inverter.battery_w) <= 5000
    assert surplus_wh == pytest.approx(house.export_wh - house.import_wh + house.stored_wh + heat_wh, abs=1e-6)
