import pytest

from gridpact.inputs.prices import read_price_files
from gridpact.protocol.records import Committed, Planned
from gridpact.site import Site
from gridpact.units import parse_time

from helpers import HOUR, PLANNING, entries, save, street, traded, with_battery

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


@pytest.mark.parametrize("terms", [{}, PLANNING, {"market": {"rule": "paper"}}], ids=["split", "plan", "paper"])
@pytest.mark.parametrize("premium", [0, 0.1])
def test_nodes_trade_on_the_true_gain_of_a_tariff_with_parts(run, tmp_path, terms, premium):
    """Half of the grid fee stays due, with its VAT. The premium is more than that."""
    parts = {"grid_fee": 0.06, "levies": 0.02, "vat_percent": 20, "on_shared": {"grid_fee": 0.5, "levies": "waived"}}
    tariff = {"retail_price": 0.17, "feed_in_price": 0.08, "premium": premium} | parts
    net = traded(2, tariffs={"parts": tariff}, **terms | {"market": terms.get("market", {}) | {"alpha": 0}})
    contracts = [signed.contract for entry in entries(net, Committed) for signed in entry.contracts]
    assert {each.fee_micro for each in contracts} == {round(1e6 * (0.036 - premium))}

    report = run("report", ledger := save(net, tmp_path / "ledger"), "--json").json
    kwh = report["traded_kwh"] + report["shared_kwh"]
    assert kwh > 4 and report["pcc_cost"] == pytest.approx(kwh * (0.30 - 0.036 + premium - 0.08))
    each_kwh = {"supplier": 0.17 - 0.08, "grid_operator": 0.03, "state": 0.02 + 0.05 - 0.006 + premium}
    assert report["paid_by"] == pytest.approx({name: kwh * price for name, price in each_kwh.items()})
    run("replay", ledger)


def test_a_plan_counts_no_gain_where_every_part_stays_due(run, tmp_path):
    tariff = {"retail_price": 0.08, "feed_in_price": 0.08, "grid_fee": [{"from": "00:00", "price": 0.2}]}
    net = traded(2, tariffs={"parts": tariff}, customers=with_battery(), **PLANNING)
    assert {price for entry in entries(net, Planned) for price in entry.day.prices_micro} == {80_000}
    assert run("report", save(net, tmp_path / "ledger"), "--json").json["pcc_cost"] == 0
