"""`gridpact share`, with bills that are worked out here by arithmetic."""

import csv
import io
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from helpers import write_site

SUN, ANNA, BEN = (f"AT0030000402000000000000030000{number:03}" for number in (1, 2, 3))
FLAT = {"retail_price": 0.30, "feed_in_price": 0.08}


def export(folder, name="june.csv", first="2026-06-01T00:00+02:00", hours=24, sun=4, anna=6, ben=2):
    """Each hour alike, in kWh. None leaves a member's cells empty."""
    start, cells = datetime.fromisoformat(first).astimezone(UTC), ["" if it is None else str(it) for it in (anna, ben)]
    rows = (f"{start + timedelta(hours=n):%Y-%m-%dT%H:%MZ};{sun};{';'.join(cells)}\n" for n in range(hours))
    (folder / name).write_text(f"Zeit;{SUN} Einspeisung kWh;{ANNA} Bezug kWh;{BEN} Bezug kWh\n" + "".join(rows))
    return folder / name


def site(folder, keys=(None, None, None), **changes):
    customers = [
        {"id": name, "metering_point": point, "profile": "june.csv"} | ({} if key is None else {"key": key})
        for name, point, key in zip(("sun", "anna", "ben"), (SUN, ANNA, BEN), keys, strict=True)
    ]
    data = {"id": "eeg", "timezone": "Europe/Vienna", "tariffs": {"flat": FLAT}, "customers": customers}
    return write_site(folder, data | changes)


@pytest.fixture
def share(run, tmp_path):
    """Runs it, and checks that the ledger replays."""

    def share(*arguments):
        result = run("share", tmp_path / "site.toml", *arguments, "--out", tmp_path / "books", "--json").json
        assert run("replay", tmp_path / "books", "--json").json["mismatches"] == 0
        return result | {each["id"]: each for each in result["customers"]}

    export(tmp_path)
    site(tmp_path)
    return share


# For each: the retail price, the feed-in, what stays due on a shared kWh, and what the grid operator and state forgo.
SCHEMES = {
    "at-eeg": (0.2099 * 1.2, 0.07, 0.0629 * 0.43 * 1.2, 0.0629 * 0.57, 0.007 + 0.2 * (0.2099 - 0.0629 * 0.43)),
    "ch-leg": (0.2362 * 1.081, 0.06, (0.0796 * 0.6 + 0.0355) * 1.081, 0.0796 * 0.4, 0.081 * (0.1211 + 0.0796 * 0.4)),
    "ch-vzev": (0.2362 * 1.081, 0.06, 0, 0.0796, 0.0355 + 0.081 * 0.2362),
    "fr-acc": (0.165 * 1.2, 0.04, 0.045 * 1.2, 0, 0.03 + 0.2 * 0.12),
    "it-cer": (0.24 * 1.1, 0.10, 0.24 * 1.1 - 0.10 - 0.14057, 0, 0.14057),
}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_example_tariff_gives_the_bill_of_its_rules(run, share, tmp_path, scheme):
    (tmp_path / "site.toml").unlink()
    run("init", tmp_path, "--meter", tmp_path / "june.csv", "--scheme", scheme, "--timezone", "Europe/Vienna")
    assert "An example: check each figure" in (tmp_path / "site.toml").read_text()
    result, (retail, feed_in, due, grid, state) = share(), SCHEMES[scheme]

    # 4 kWh meet 8, so the seller gets two thirds of the gain, and Anna three quarters of the energy.
    gain = retail - due - feed_in
    price = feed_in + gain * 2 / 3
    assert result["member-1"]["bill"] == pytest.approx(-96 * price, abs=2e-4)
    assert result["member-2"]["bill"] == pytest.approx(72 * (price + due) + 72 * retail, abs=2e-4)
    expected = {"supplier": 96 * (gain - grid - state), "grid_operator": 96 * grid, "state": 96 * state}
    assert result["paid_by"] == pytest.approx(expected, abs=2e-4)

    sun, *_ = csv.DictReader(io.StringIO(run("export", tmp_path / "books", "invoices").out))
    assert float(sun["amount"]) == round(-96 * (gain * 2 / 3 if scheme == "it-cer" else price), 2)


@pytest.mark.parametrize(
    ("keys", "market", "anna_kwh", "ben_kwh", "price"),
    [
        ((None, None, None), {}, 3, 1, 0.19),
        ((None, 0.25, 0.75), {}, 1, 2, 0.19),
        ((None, None, None), {"shared_price": 0.11}, 3, 1, 0.11),
        ((None, None, None), {"shared_price": 0.31}, 0, 0, 0),
    ],
    ids=["pro rata at the mid-market price", "fixed keys", "a fixed price", "a price at which a buyer would lose"],
)
def test_keys_and_prices(share, tmp_path, keys, market, anna_kwh, ben_kwh, price):
    site(tmp_path, keys, market=market)
    result = share()
    assert (result["anna"]["bought_kwh"], result["ben"]["bought_kwh"]) == (24 * anna_kwh, 24 * ben_kwh)
    assert any("nothing is shared" in note for note in result["notes"]) == (not price)
    assert result["ben"]["bill"] == pytest.approx(24 * (ben_kwh * price + (2 - ben_kwh) * 0.30))


def test_each_buyer_pays_the_parts_of_its_own_tariff_at_their_time(share, run, tmp_path):
    by_night = [{"from": "06:00", "price": 0.10}, {"from": "22:00", "price": 0.04}]
    tariffs = {"flat": FLAT, "shop": FLAT | {"retail_price": 0.2, "grid_fee": by_night, "on_shared": {"grid_fee": 0.5}}}
    changes = [{"from": "2026-01-01", "customers": {"ben": {"tariff": "shop"}}}]
    customers = [
        {"id": name, "metering_point": point, "profile": "june.csv", "tariff": "flat"}
        for name, point in (("sun", SUN), ("anna", ANNA), ("ben", BEN))
    ]
    site(tmp_path, tariffs=tariffs, customers=customers, changes=changes)
    share()
    _, anna, ben = run("bill", tmp_path / "books", "--json").json["statements"]
    assert (anna["grid_fees"], ben["grid_fees"]) == (0, pytest.approx(16 * 0.05 + 8 * 0.02))


def test_running_it_again_adds_only_what_is_new_and_says_what_changes(share, run, tmp_path):
    def entries():
        return run("replay", tmp_path / "books", "--json").json["entries"]

    first = share()
    assert (first["new_days"], share()["new_days"], entries()) == (1, 0, 2)

    both = share(export(tmp_path, "more.csv", hours=48))
    assert (both["new_days"], both["revised_days"], entries()) == (1, 0, 3)
    assert both["anna"]["bill"] == pytest.approx(2 * first["anna"]["bill"])

    fixed = share(export(tmp_path, "fixed.csv", "2026-06-01T10:00+02:00", hours=2, ben=6))
    assert (fixed["revised_days"], entries()) == (1, 4)
    # In two hours, Anna gets 2 kWh where she got 3, and Ben 2 of 6 where he got 1 of 2.
    assert fixed["revised_bills"] == pytest.approx({"anna": 2 * 0.11, "ben": 2 * (0.19 + 3 * 0.30)})
    assert fixed["anna"]["bill"] == pytest.approx(both["anna"]["bill"] + 0.22)
    again = share("--revise")
    assert again["anna"] == fixed["anna"] and "june.csv has been read before" in again["notes"][0]


def long_file(folder, point, label, rows):
    lines = (f"{point};2026-06-01T{start:02}:00+02:00;2026-06-01T{end:02}:00+02:00;{kwh}\n" for start, end, kwh in rows)
    (path := folder / f"{label}.csv").write_text(f"Zählpunkt;von;bis;{label} kWh\n" + "".join(lines))
    return path


def test_a_file_of_one_direction_leaves_the_other_as_it_is(share, tmp_path):
    share()
    result = share(long_file(tmp_path, SUN, "Bezug", [(hour, hour + 1, 8) for hour in range(3)]))
    assert (result["sun"]["sold_kwh"], result["sun"]["bought_kwh"]) == (96, 3 * 2)


def test_a_coarse_value_does_not_replace_finer_ones(share, tmp_path):
    before = share()
    result = share(long_file(tmp_path, BEN, "Bezug", [(0, 6, 60), (6, 12, 30), (12, 18, 9)]))
    assert result["ben"] == before["ben"] and "do not replace" in result["notes"][-1]


def test_a_flat_passes_to_its_next_tenant_and_keys_change_on_a_date(share, run, refused, tmp_path):
    share(export(tmp_path, "two.csv", hours=48))
    customers = [
        {"id": "sun", "metering_point": SUN},
        {"id": "anna", "metering_point": ANNA},
        {"id": "ben", "metering_point": BEN, "leaves": "2026-06-03"},
        {"id": "cleo", "metering_point": BEN, "joins": "2026-06-03"},
    ]

    def from_the_third(key):
        change = {"from": "2026-06-03", "customers": {"anna": {"key": 0.75}, "cleo": {"key": key}}}
        return site(tmp_path, customers=customers, changes=[change])

    assert "add up to 1.25 from 2026-06-02T22" in refused("check", from_the_third(0.5))
    from_the_third(0.125)
    result = share(export(tmp_path, "three.csv", hours=72))
    assert (result["ben"]["bought_kwh"], result["cleo"]["bought_kwh"], result["revised_bills"]) == (48, 12, {})
    assert run("export", tmp_path / "books", "spain").out.count(BEN) == 1


def test_what_is_not_billed_is_named(share, run, tmp_path):
    share(tmp_path / "june.csv", export(tmp_path, "later.csv", "2026-06-05T00:00+02:00", hours=20))
    for said in run("export", tmp_path / "books", "invoices").err, run("report", tmp_path / "books").out:
        assert "12 meter readings of 3" in said and "from 2026-06-02 00:00 CEST to 2026-06-05 00:00" in said
    assert "No export has been given" in run("bill", tmp_path / "books").err

    waiting, hole, tariffs = share()["warnings"]
    assert "12 meter readings of 3" in waiting and "No export" in hole and "no grid_fee or levies" in tariffs
    assert {waiting, hole, tariffs} <= {*run("report", tmp_path / "books").out.splitlines()}


def test_a_member_whose_values_come_later_waits_and_is_then_settled(share, run, tmp_path):
    share(export(tmp_path, "early.csv", "2026-06-02T00:00+02:00"))
    (tmp_path / "part.csv").write_text(export(tmp_path).read_text().replace(";2\n", ";\n", 6))
    share(tmp_path / "part.csv")
    assert "6 of 48 slots wait" in run("bill", tmp_path / "books", "--customer", "ben").out
    assert share()["ben"]["bought_kwh"] == 48


def test_a_new_price_changes_settled_days_only_on_request(share, refused, tmp_path):
    before = share()
    site(tmp_path, changes=[{"from": "2026-06-02", "tariffs": {"flat": {"retail_price": 0.4}}}])
    assert share()["revised_days"] == 0

    site(tmp_path, tariffs={"flat": FLAT | {"retail_price": 0.4}})
    assert "--revise" in refused("share", tmp_path / "site.toml", "--out", tmp_path / "books")
    assert share("--revise")["ben"]["bill"] == pytest.approx(before["ben"]["bill"] + 24 * (0.1 + 0.05))


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29T00:00+01:00", 23), ("2026-10-25T00:00+02:00", 25)])
def test_a_day_on_which_the_clocks_change_is_one_day(share, tmp_path, day, hours):
    result = share(export(tmp_path, "day.csv", day, hours))
    assert (result["new_days"], result["slots"], result["sun"]["sold_kwh"]) == (1, hours, 4 * hours)


def test_prices_from_a_file_stay_when_it_rolls_on(share, tmp_path):
    def prices(day, price):
        rows = (f"2026-06-{day:02}T{hour:02}:00+02:00,{price}\n" for hour in range(24))
        (tmp_path / "spot.csv").write_text("start,EUR/MWh\n" + "".join(rows))

    site(tmp_path, tariffs={"spot": FLAT | {"retail_price": {"file": "spot.csv"}, "levies": 0.1}})
    prices(1, 200)
    share()
    assert "spot.csv lacks prices" in share(export(tmp_path, "more.csv", hours=48))["notes"][-1]
    prices(2, 400)
    result = share()
    assert result["revised_days"] == 1
    assert result["ben"]["bill"] == pytest.approx(24 * (0.14 + 0.1 + 0.3) + 24 * (0.24 + 0.1 + 0.5))


def test_any_period_adds_up_and_every_reader_takes_the_ledger(share, run, tmp_path):
    whole, books = share(export(tmp_path, "two.csv", hours=48))["anna"]["bill"], tmp_path / "books"
    halves = [run("bill", books, flag, "2026-06-01T13:00", "--json").json for flag in ("--until", "--from")]
    assert [each["slots"] for each in halves] == [13, 35]
    assert sum(each["statements"][1]["bill"] for each in halves) == pytest.approx(whole)
    assert len(run("export", books, "readings").out.splitlines()) == 1 + 3 * 48
    assert run("replay", books, "--slot", "2026-06-01T13:00", "--json").json["slots"] == 1
    run("report", books, "--html", tmp_path / "page.html")


def test_the_report_bounds_what_planning_could_add(share, tmp_path):
    lines = export(tmp_path).read_text().splitlines(keepends=True)
    by_day = [line.replace(";4;", ";10;" if 8 <= hour < 16 else ";0;") for hour, line in enumerate(lines[1:])]
    (tmp_path / "june.csv").write_text("".join(lines[:1] + by_day))
    result = share()
    assert (result["planning_most_kwh"], result["planning_most_gain"]) == (16, pytest.approx(16 * 0.22))


def test_replay_finds_a_total_that_was_altered(share, run, tmp_path):
    share()
    with closing(sqlite3.connect(tmp_path / "books/ledger.sqlite")) as database, database:
        database.execute("""UPDATE entries SET body = replace(body, '"bought_wh":24000', '"bought_wh":25000')""")
    found = run("replay", tmp_path / "books", "--json", expect=1).json["details"]
    assert any("bought_wh" in each["field"] for each in found)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"keys": (None, 0.6, 0.6)}, "add up to 1.2"),
        ({"timezone": "UTC"}, "has the timezone"),
        ({"timing": {"slot_minutes": 15}}, "another length"),
        ({"tariffs": {"flat": FLAT | {"on_shared": {"levies": "cut"}}}}, '"waived", "kept"'),
        ({"customers": [{"id": "sun", "metering_point": SUN}]}, "no customer has as its metering_point"),
        ({"customers": [{"id": name, "metering_point": SUN} for name in "ab"]}, "used twice"),
        (
            {"customers": [{"id": f"new-{n}", "metering_point": it} for n, it in enumerate((SUN, ANNA, BEN))]},
            'lacks "anna"',
        ),
    ],
)
def test_what_is_wrong_is_named_and_nothing_is_lost(share, refused, tmp_path, changes, cause):
    before = share()["customers"]
    site(tmp_path, **changes)
    export(tmp_path, "new.csv", hours=25)
    assert cause in refused(
        "share", tmp_path / "site.toml", tmp_path / "new.csv", "--out", tmp_path / "books", "--revise"
    )
    site(tmp_path)
    assert share()["customers"] == before


def test_what_operators_and_invoicing_programs_take(share, run, refused, tmp_path):
    share()
    books = tmp_path / "books"
    enedis = run("export", books, "enedis", "--producer", "sun").out.splitlines()
    assert (len(enedis), enedis[0], enedis[2]) == (97, f"Horodate;{ANNA};{BEN}", "01/06/2026 00:15;75,00;25,00")
    assert "--producer" in refused("export", books, "enedis")

    assert run("export", books, "spain").out == f"{ANNA};0,750000\n{BEN};0,250000\n"
    share(export(tmp_path, "hour.csv", "2026-06-01T10:00+02:00", hours=2, anna=4))
    hourly = dict(line.rsplit(";", 1) for line in run("export", books, "spain-hourly").out.splitlines())
    # 151 days and 10 hours, less the one that summer time skips, lie before it.
    assert (len(hourly), hourly[f"{ANNA};3633"], hourly[f"{ANNA};3634"]) == (2 * 8760, "0,750000", "0,666750")
    assert {sum(int(hourly[f"{it};{hour}"][2:]) for it in (ANNA, BEN)) for hour in range(1, 8761)} == {10**6}

    rows = csv.DictReader(io.StringIO(run("export", books, "invoices", "--until", "2026-06-01T10:00").out))
    assert [(it["customer"], it["item"], it["kwh"], it["mean_price"], it["amount"]) for it in rows] == [
        ("sun", "local_sales", "40", "-0.19", "-7.6"),
        ("anna", "local_purchases", "30", "0.19", "5.7"),
        ("ben", "local_purchases", "10", "0.19", "1.9"),
    ]


@pytest.mark.parametrize("hint", [{"direction": "export"}, {"import_column": "none"}])
def test_one_members_direction_does_not_turn_the_others_in_silence(share, tmp_path, hint):
    customers = [{"id": "sun", "metering_point": SUN, "profile": {"file": "june.csv", **hint}}]
    others = [{"id": "anna", "metering_point": ANNA}, {"id": "ben", "metering_point": BEN}]
    site(tmp_path, customers=customers + others)
    june = tmp_path / "june.csv"
    june.write_text(june.read_text().replace("Bezug", "Einspeisung"))
    assert "anna, ben: Warning: another's profile decides its direction" in share(june)["notes"][0]


def test_following_a_warning_moves_the_energy_and_does_not_add_it(share, tmp_path):
    rows = (f"2026-06-0{1 + n // 24} {n % 24:02}:00;{2 if 9 <= n % 24 < 17 else 0}\n" for n in range(48))
    (tmp_path / "roof.csv").write_text("Zeit;Verbrauch kWh\n" + "".join(rows))
    anna = {"id": "anna", "metering_point": ANNA, "profile": export(tmp_path, hours=48).name}
    site(tmp_path, customers=[{"id": "roof", "profile": "roof.csv"}, anna])
    assert "or give direction in the profile" in share()["notes"][0]

    site(tmp_path, customers=[{"id": "roof", "profile": {"file": "roof.csv", "direction": "export"}}, anna])
    result = share()
    assert (result["roof"]["bought_kwh"], result["anna"]["bought_kwh"]) == (0, 32)
    assert result["roof"]["bill"] == pytest.approx(-32 * 0.19)
