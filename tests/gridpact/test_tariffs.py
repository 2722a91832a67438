import pytest

from gridpact.inputs.prices import read_price_files
from gridpact.site import Site
from gridpact.units import parse_time

from helpers import HOUR, street

NIGHT_AND_DAY = [{"from": "07:00", "price": 0.4}, {"from": "22:30", "price": -0.1}]


def site(retail_price, minutes=60):
    tariffs = {"own": {"retail_price": retail_price}}
    return Site.model_validate(street(timezone="Europe/Berlin", tariffs=tariffs, timing={"slot_minutes": minutes}))


def retail(site, time, files=None):
    prices = site.prices(parse_time(time, "Europe/Berlin") if isinstance(time, str) else time, files or {})
    return prices["near"].retail_micro / 1e6 if prices else None


def test_a_period_runs_past_midnight_and_a_slot_that_straddles_a_change_pays_the_mean():
    assert retail(site(NIGHT_AND_DAY), "2026-01-05T03:00") == -0.1
    assert retail(site(NIGHT_AND_DAY), "2026-01-05T22:00") == 0.15
    assert [retail(site(NIGHT_AND_DAY, 15), f"2026-01-05T22:{minute}") for minute in (15, 30)] == [0.4, -0.1]


def test_periods_may_hold_on_some_days_only():
    weekdays = [{"from": "07:00", "price": 0.4, "days": ["mon", "tue", "wed", "thu", "fri"]}, NIGHT_AND_DAY[1]]
    assert [retail(site(weekdays), f"2026-01-{day}T12:00") for day in (16, 17, 18, 19)] == [0.4, -0.1, -0.1, 0.4]


@pytest.mark.parametrize(("day", "night_hours"), [("2026-03-29", 6), ("2026-06-01", 7), ("2026-10-25", 8)])
def test_the_night_is_an_hour_shorter_or_longer_when_the_clocks_change(day, night_hours):
    midnight = parse_time(day, "Europe/Berlin")
    prices = [retail(site(NIGHT_AND_DAY), midnight + hour * HOUR) for hour in range(10)]
    assert prices == [-0.1] * night_hours + [0.4] * (10 - night_hours)


def test_a_dynamic_tariff_has_no_price_where_its_file_has_none(tmp_path):
    rows = [f"2026-01-05T{12 + n // 4}:{15 * (n % 4):02}+01:00,{(n - 1) / 10}" for n in range(7)]
    (tmp_path / "prices.csv").write_text("\n".join(["start,price_per_kwh", *rows]))
    hourly, quarterly = site({"file": "prices.csv"}), site({"file": "prices.csv"}, 15)
    files = read_price_files(hourly, tmp_path)

    assert [retail(hourly, f"2026-01-05T{hour}:00", files) for hour in (11, 12, 13)] == [None, 0.05, None]
    assert [retail(quarterly, f"2026-01-05T{time}", files) for time in ("12:00", "13:30")] == [-0.1, 0.5]
