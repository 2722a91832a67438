"""Cars and heat under `simulate`, and what its report makes of them."""

import pytest

from gridpact.customer import Customer
from gridpact.devices.readings import Command
from testbed.house import House

from helpers import PLANNING, street, write_site
from support.flexible import CAR, HEAT, NIGHT, site_with

NIGHTS = {"retail_price": [{"from": "06:00", "price": 0.4}, {"from": "22:00", "price": 0.2}], "feed_in_price": 0.08}
EVENING = CAR | {"arrives": "18:00"}


def wanting(kwh, **changes):
    return EVENING | {"needs": [{"kwh": kwh, "by": "07:00"}]} | changes


@pytest.fixture
def alone(run, tmp_path):
    """Simulates one home from noon on, where nights are cheap, and returns the report."""

    def alone(slots, *loads, **home):
        home = {"id": "home", "bus": "b1", "load_kw": 0.5, "flexible": loads} | home
        site = write_site(tmp_path, street(**PLANNING, tariffs={"nights": NIGHTS}, customers=[home]))
        period = "--start", "2026-06-01T12:00", "--slots", slots
        return run("simulate", site, *period, "--out", tmp_path / str(slots), "--json").json

    return alone


@pytest.fixture
def charging(tmp_path):
    """A profile of a car that draws 10 kW from 18:00 to 21:00."""
    rows = [f"2026-06-{1 + hour // 24:02}T{hour % 24:02}:00Z,{10 * (18 <= hour % 24 < 21)}" for hour in range(200)]
    (tmp_path / "car.csv").write_text("\n".join(["start,car kW", *rows, ""]))
    return "car.csv"


def test_a_simulation_says_what_flexible_loads_gain_and_miss(run, tmp_path):
    """The second car has one hour for 20 kWh."""
    hasty = CAR | {"id": "van", "arrives": "06:00"}
    site = write_site(tmp_path, site_with(CAR | {"arrives": "18:00"}, hasty))
    assert "van can get only 11.0 of its 20 kWh" in run("check", site).out
    (tmp_path / "strong").mkdir()
    too_strong = write_site(tmp_path / "strong", site_with(CAR | {"power_kw": 100}))
    assert "car takes 100 kW, but the connection_kw is only" in run("check", too_strong).out

    report = run("simulate", site, "--start", "2027-01-15T12:00", "--out", tmp_path / "run", "--json").json
    far = report["customers"][2]
    assert report["missed_kwh"] == report["baseline_missed_kwh"] == pytest.approx(9)
    assert far["gain"] == pytest.approx(20 * 0.15, abs=0.01) == far["baseline_bill"] - far["alone_bill"]


@pytest.mark.parametrize(
    ("load", "cause"),
    [(CAR, "or else arrives"), (HEAT, "needs use_kw"), (HEAT | {"use_kw": 5}, "between 0 and power_kw")],
)
def test_a_load_that_cannot_be_played_is_refused(refused, tmp_path, load, cause):
    assert cause in refused("simulate", write_site(tmp_path, site_with(load)), "--out", tmp_path / "run")


def test_a_car_that_runs_for_part_of_each_slot_is_done_before_the_dear_hour(alone):
    (home,) = alone(5 * 24, wanting(20))["customers"]
    assert home["bill"] == pytest.approx(5 * (20 * 0.2 + 0.5 * (16 * 0.4 + 8 * 0.2)), abs=0.1)


@pytest.mark.parametrize("kwh", [70, 75, 90])
def test_needs_beyond_the_connection_are_spread_over_the_night(alone, kwh):
    least_peak_kw = 0.5 + 2 * kwh / 13
    report = alone(24, wanting(kwh), wanting(kwh, id="van"), connection_kw=11)
    assert report["missed_kwh"] == 0 and least_peak_kw <= report["peak_import_kw"] < least_peak_kw + 1


def test_a_forecast_that_is_too_high_takes_no_home_beyond_its_connection(alone, tmp_path):
    """The house draws much for two hours as the cars arrive, and its forecast is that it will go on so."""
    rows = [f"2026-06-{1 + hour // 24:02}T{hour % 24:02}:00Z,{6 if 15 <= hour < 17 else 0.5}" for hour in range(48)]
    (tmp_path / "house.csv").write_text("\n".join(["start,house", *rows, ""]))
    report = alone(20, wanting(55), wanting(55, id="van"), connection_kw=11, profile="house.csv", load_kw="house")
    assert report["missed_kwh"] == 0 and report["peak_import_kw"] < 11.3


def test_a_need_that_falls_due_as_the_run_ends_counts(alone):
    assert alone(19, wanting(60, power_kw=3.7))["missed_kwh"] == pytest.approx(60 - 13 * 3.7)


def test_what_a_car_has_gone_without_keeps_the_price_of_its_day(alone, charging):
    """It needs 10 of the 30 kWh that it would draw. The two runs end at different prices, and with no car there."""
    car = CAR | {"use_kw": "car kW", "needs": [{"kwh": 10, "by": "05:00"}]}
    cheap, dear = (alone(slots, car, profile=charging)["customers"][0]["gain"] for slots in (66, 67))
    assert cheap == pytest.approx(dear) == pytest.approx(3 * 30 * (0.4 - 0.2), abs=0.2)


def test_a_profile_that_is_named_only_for_a_load_is_no_meter_export(alone, charging):
    report = alone(24, HEAT | {"power_kw": 11, "use_kw": "car kW"}, profile=charging)
    assert report["customers"][0]["baseline_bill"] == pytest.approx(30 * 0.4 + 0.5 * (16 * 0.4 + 8 * 0.2))


@pytest.mark.parametrize(
    ("home", "use_kw", "cause"),
    [
        ({"profile": "car.csv", "load_kw": 1}, "typo", 'has no column "typo"'),
        ({"profile": "none.csv", "load_kw": 1}, "car kW", "does not exist"),
        ({"profile": "car.csv"}, "car kW", "give load_kw for the rest of the house"),
        ({}, 5, "use_kw is 5; it must"),
    ],
)
def test_check_says_what_is_wrong_with_a_loads_use(run, tmp_path, charging, home, use_kw, cause):
    home = {"id": "home", "bus": "b1", "flexible": [HEAT | {"use_kw": use_kw}]} | home
    assert cause in run("check", write_site(tmp_path, street(customers=[home])), expect=2).err


def test_energy_that_is_on_no_bill_is_named_by_every_command(run, alone, tmp_path):
    """The car needs more than twice the connection's power, which the node takes for a fault of its meter."""
    assert alone(24, wanting(100), connection_kw=2)["customers"][0]["gaps"] > 0
    folder, gap = tmp_path / "24", "home is not billed in full"
    report = run("report", folder).out
    assert gap in report and "some energy of home is on no bill" in report
    warnings = run("report", folder, "--json").json["warnings"]
    assert gap in warnings[0] and any("some energy of home is on no bill" in each for each in warnings)
    assert gap in run("replay", folder, expect=1).out and gap in run("status", folder, expect=1).err
    assert "A correction is needed" in run("bill", folder).out


def test_a_battery_in_a_mode_follows_its_meter_when_a_load_takes_less_than_it_was_told():
    house = House(Customer(id="home", bus="b1", battery={"capacity_kwh": 10, "power_kw": 5, "modes": ["hold"]}))
    house.stored_wh = 5000
    meter, inverter = house.sense([500, 0, 0], Command(4640, None, 0, battery_mode="normal"), hours=0.1)
    assert (meter.active_w, inverter.battery_w) == (0, 500)


def test_alone_only_a_home_that_can_shed_is_spared_a_negative_price(run, tmp_path):
    sun, near, far = street()["customers"]
    homes = [sun, near | {"pv_kw": 6, "controllable": False}, far | {"flexible": [EVENING]}]
    tariffs, control = {"flat": {"retail_price": 0.3, "feed_in_price": -0.1}}, {"controller": "plan", "curtail": True}
    site = write_site(tmp_path, street(customers=homes, tariffs=tariffs, control=control))
    sun, near, _ = run("simulate", site, "--slots", 2, "--out", tmp_path / "run", "--json").json["customers"]
    assert (sun["alone_bill"], near["alone_bill"]) == (0, pytest.approx(2 * 4 * 0.1))


@pytest.mark.parametrize("tick_minutes", [3, 15])
@pytest.mark.parametrize("retail_price", [0.3, NIGHT])
def test_cars_share_a_transformer_that_carries_only_some_of_them(run, tmp_path, retail_price, tick_minutes):
    homes = [{"id": f"h{kwh}", "bus": "b1", "load_kw": 0.5, "flexible": [wanting(kwh)]} for kwh in (20, 24, 26, 30)]
    grid, tariffs = street()["grid"] | {"transformer": {"rating_kva": 15}}, {"all": {"retail_price": retail_price}}
    site = write_site(tmp_path, street(**PLANNING, customers=homes, grid=grid, tariffs=tariffs))
    flags = "--start", "2026-06-01T12:00", "--slots", 20, "--tick-minutes", tick_minutes
    report = run("simulate", site, *flags, "--out", tmp_path / "run", "--json").json
    assert report["missed_kwh"] == 0 and report["max_loading"] < 1.02


@pytest.mark.parametrize("tick_minutes", [3, 15])
@pytest.mark.parametrize("loads", [[], [HEAT | {"use_kw": 0.7, "power_kw": 2}]], ids=["cars", "and heat"])
def test_a_battery_that_charges_only_at_full_power_shares_the_transformer(run, tmp_path, loads, tick_minutes):
    battery = {"capacity_kwh": 10, "power_kw": 5, "modes": ["hold", "charge"]}
    homes = [{"id": name, "bus": "b1", "load_kw": 1, "flexible": [wanting(20)]} for name in "ab"]
    homes[0] |= {"battery": battery, "flexible": [wanting(20), *loads]}
    grid, tariffs = street()["grid"] | {"transformer": {"rating_kva": 15}}, {"all": {"retail_price": NIGHT}}
    site = write_site(tmp_path, street(**PLANNING, customers=homes, grid=grid, tariffs=tariffs))
    flags = "--start", "2026-06-01T12:00", "--slots", 18, "--tick-minutes", tick_minutes
    report = run("simulate", site, *flags, "--out", tmp_path / "run", "--json").json
    assert report["missed_kwh"] == 0 and report["max_loading"] < 1.02
    # The three cheap hours have room for about 36 kWh, each 0.15 cheaper.
    assert sum(home["gain"] for home in report["customers"]) > 4.8
