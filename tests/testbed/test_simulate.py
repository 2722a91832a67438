"""`simulate` runs the nodes' own machines, and its ledger replays."""

import pytest

from gridpact.grid.min_loss import MinLoss
from gridpact.ledger.reader import open_ledger
from gridpact.ledger.store import open_store
from gridpact.member import trader
from gridpact.protocol.machine import Effects
from gridpact.protocol.records import Committed, Configured, Planned, Settled
from gridpact.site import PCC

from helpers import PLANNING, RURAL, network, paper_terms, save, street, traded, with_battery, write_site

NOON = "--start", "2016-07-04T11:00"


@pytest.fixture
def simulated(run, tmp_path):
    run("simulate", paper_terms(tmp_path), *NOON, "--slots", 3, "--out", tmp_path / "run")
    return tmp_path / "run"


def rewritten(run_folder, path, change):
    """Nobody signs a simulated ledger, so anyone can write it again with a sound chain."""
    identity = network().hosts[PCC].identity
    with open_ledger(run_folder) as ledger, open_store(path, identity) as store:
        first, *others = [row.entry for row in ledger.rows()]
        first = first.model_copy(update={"keys": first.keys | {PCC: identity.key}})
        store.apply(Effects([each for entry in [first, *others] if (each := change(entry))]))
    return path


@pytest.mark.parametrize("flags", [(), ("--foresight",), ("--tick-minutes", 60)], ids=str)
@pytest.mark.parametrize("controller", ["min-loss", "cbsc", "peak-shaving"])
def test_its_ledger_replays_and_says_that_it_is_unsigned(run, tmp_path, controller, flags):
    report = run(
        "simulate", RURAL, *NOON, "--slots", 4, "--controller", controller, *flags, "--out", tmp_path, "--json"
    )
    assert report.json["slots_cleared"] == 4 and report.json["traded_kwh"] > 0

    replay = run("replay", tmp_path, "--json").json
    assert [replay[key] for key in ("slots", "mismatches", "signed", "contracts_recomputed")] == [4, 0, False, True]
    assert "carries no signatures" in run("replay", tmp_path).out


def test_a_signed_ledger_is_not_called_unsigned(run, tmp_path):
    path = save(traded(1), tmp_path / "ledger.sqlite")
    assert run("replay", path, "--json").json["signed"] and "no signatures" not in run("replay", path).out


def test_a_change_to_a_homes_own_step_shows_in_it(run, tmp_path, monkeypatch):
    monkeypatch.setattr(trader, "objection", lambda name, *_: "it would rather not" if name == "far" else None)
    result = run("simulate", write_site(tmp_path, street()), "--slots", 2, "--out", tmp_path / "run", "--json")
    bought_kwh = {each["id"]: each["bought_kwh"] for each in result.json["customers"]}
    assert bought_kwh == {"sun": 0, "near": 4, "far": 0} and "it would rather not" in result.err


def test_an_error_in_a_controller_ends_it_and_is_shown_to_its_author(run, tmp_path, monkeypatch):
    monkeypatch.setattr(MinLoss, "dispatch", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run("simulate", write_site(tmp_path, street()), "--out", tmp_path / "run")


def less_energy(entry):
    if not isinstance(entry, Committed):
        return entry
    data = entry.model_dump()
    max(data["contracts"], key=lambda each: each["contract"]["energy_wh"])["contract"]["energy_wh"] -= 50
    return Committed.model_validate(data)


def dearer_tariff(entry):
    if not isinstance(entry, Settled):
        return entry
    data = entry.model_dump()
    data["bills"][0]["prices"]["retail_micro"] += 1
    return Settled.model_validate(data)


@pytest.mark.parametrize(
    ("change", "field"),
    [
        (less_energy, "energy_wh"),
        (dearer_tariff, "retail_micro"),
        (lambda entry: None if isinstance(entry, Planned) else entry, "planned"),
    ],
)
def test_replay_finds_a_figure_that_does_not_follow(run, simulated, tmp_path, change, field):
    run("replay", rewritten(simulated, tmp_path / "same.sqlite", lambda entry: entry))
    assert field in run("replay", rewritten(simulated, tmp_path / "changed.sqlite", change), expect=1).err


def test_other_terms_can_be_tried_on_it(run, simulated):
    result = run("replay", simulated, "--alpha", 0, "--json").json
    assert result["logged"]["pcc_discounts"] > 0 == result["what_if"]["pcc_discounts"]


def test_it_cannot_pass_for_a_signed_one(refused, simulated):
    with open_ledger(simulated) as ledger:
        key = ledger.configuration().keys[PCC]
    assert "no signatures" in refused("replay", simulated, "--pcc-key", key)
    assert "no signatures" in refused("replay", simulated, "--store", simulated / "ledger.sqlite")


def test_a_pcc_cannot_stop_signing_midway(run, tmp_path):
    net = traded(2)
    first, *others = net.hosts[PCC].entries
    assert isinstance(first, Configured)
    stored = [first, *others[:2], first.model_copy(update={"is_simulated": True}), *others[2:]]
    assert "is_simulated" in run("replay", save(net, tmp_path / "ledger.sqlite", stored=stored), expect=1).err


def test_slots_with_no_price_stay_on_the_tariffs_and_are_named(run, tmp_path):
    rows = [f"2016-07-04T{hour:02}:00Z,{200 + hour}" for hour in (0, 1, 3)]
    (tmp_path / "prices.csv").write_text("\n".join(["start,EUR/MWh", *rows, ""]))
    site = write_site(tmp_path, street(tariffs={"spot": {"retail_price": {"file": "prices.csv"}}}))
    result = run("simulate", site, "--start", "2016-07-04", "--slots", 4, "--out", tmp_path / "run", "--json")
    assert (result.json["slots_cleared"], result.json["traded_kwh"]) == (3, 15) and "no price" in result.err
    run("replay", tmp_path / "run")


def planned_run(run, folder, *, sun_from_hour_30=1.0, price_from_hour_48=100):
    """Two days of a street that plans. Return its entries' texts, by the hour of their slot."""
    folder.mkdir()
    hours = [(hour, f"2016-07-{4 + hour // 24:02}T{hour % 24:02}:00Z") for hour in range(72)]
    sun = [f"{at},{(9 <= hour % 24 < 16) * (sun_from_hour_30 if hour >= 30 else 1):.4f}" for hour, at in hours]
    prices = [f"{at},{price_from_hour_48 if hour >= 48 else 200 + 10 * (hour % 24)}" for hour, at in hours]
    (folder / "sun.csv").write_text("\n".join(["start,sun", *sun, ""]))
    (folder / "prices.csv").write_text("\n".join(["start,EUR/MWh", *prices, ""]))

    roof, *others = with_battery()
    customers = [roof | {"profile": "sun.csv", "pv_kw": {"sun": 11}}, *others]
    site = write_site(
        folder, street(**PLANNING, customers=customers, tariffs={"spot": {"retail_price": {"file": "prices.csv"}}})
    )
    report = run("simulate", site, "--slots", 44, "--tick-minutes", 30, "--out", folder / "run", "--json").json
    with open_ledger(folder / "run") as ledger:
        rows = list(ledger.rows(["planned", "committed", "settled"]))
    return report, [((row.slot - rows[0].slot) // 3600, row.body) for row in rows]


def test_no_decision_depends_on_the_future(run, tmp_path):
    _, usual = planned_run(run, tmp_path / "usual")

    def first_difference(name, **future):
        _, other = planned_run(run, tmp_path / name, **future)
        return min(hour for (hour, body), (_, same) in zip(usual, other, strict=True) if body != same)

    # The sun rises at hour 33. The third day's prices are published at hour 37, in time for the slot after it.
    assert first_difference("cloudy", sun_from_hour_30=0.2) == 33
    assert first_difference("dear", price_from_hour_48=900) == 38


def test_planning_together_beats_planning_alone_for_everyone_and_replays(run, tmp_path):
    report, _ = planned_run(run, tmp_path / "street")
    for each in report["customers"]:
        assert each["bill"] < each["alone_bill"] <= each["baseline_bill"]
    assert report["shared_kwh"] > 0 and 0 < report["median_plan_rounds"] <= 10

    what_if = run("replay", tmp_path / "street/run", "--alpha", 0, "--json").json
    assert what_if["logged"]["bills"] == pytest.approx(sum(each["bill"] for each in report["customers"]))
    assert what_if["what_if"] == pytest.approx(what_if["logged"])


def test_a_gain_counts_what_the_period_has_left_in_a_battery(run, tmp_path):
    sun, near, far = with_battery()
    site = write_site(tmp_path, street(**PLANNING, customers=[sun | {"pv_kw": 11}, near, far]))
    run("simulate", site, "--start", "2016-07-04", "--slots", 4, "--out", tmp_path / "run")

    def far_home(*period):
        report = run("report", tmp_path / "run", *period, "--json").json
        home = report["customers"][2]
        return report["stored_kwh"], home["gain"] - (home["baseline_bill"] - home["bill"])

    (stored_kwh, credit), (half_kwh, _) = far_home(), far_home("--until", "2016-07-04T02:00")
    assert 0 < stored_kwh != half_kwh > 0 and credit == pytest.approx(0.95 * stored_kwh * 0.19)
    assert far_home("--from", "2016-07-04T02:00")[1] == pytest.approx(0.95 * (stored_kwh - half_kwh) * 0.19)


@pytest.mark.parametrize("curtail", [False, True])
def test_the_report_says_how_much_pv_the_limits_would_shed(run, tmp_path, curtail):
    sun = {"id": "sun", "bus": "b1", "inverter_kva": 30, "pv_kw": 30}
    grid = street()["grid"] | {"transformer": {"rating_kva": 20}}
    site = write_site(tmp_path, street(customers=[sun], grid=grid, control={"curtail": curtail}))
    report = run("simulate", site, "--slots", 2, "--out", tmp_path / "run", "--json").json

    # The voltage rises by a few per cent, so the same current carries that much more.
    assert report["baseline_to_shed_kwh"] == pytest.approx(2 * (30 - 20), abs=2)
    assert report["curtailed_kwh"] + report["to_shed_kwh"] == pytest.approx(report["baseline_to_shed_kwh"], abs=0.5)
    hours = "-2.0" if curtail else "+0.0"
    assert f"the time over a limit by {hours} hours" in run("report", tmp_path / "run").out


@pytest.mark.parametrize("phase", [{}, {"pv_phase": "a"}], ids=["balanced", "on one phase"])
@pytest.mark.parametrize("feed_in_price", [-0.1, 0.1])
def test_pv_that_is_shed_for_a_price_is_not_put_down_to_the_limits(run, tmp_path, feed_in_price, phase):
    sun = {"id": "sun", "bus": "b1", "inverter_kva": 12, "pv_kw": 12} | phase
    grid = street()["grid"] | {"transformer": {"rating_kva": 24 if phase else 8}}
    tariffs = {"flat": {"retail_price": 0.3, "feed_in_price": feed_in_price}}
    site = write_site(tmp_path, street(customers=[sun], grid=grid, tariffs=tariffs, control={"curtail": True}))
    report = run("simulate", site, "--slots", 2, "--out", tmp_path / "run", "--json").json

    # The transformer has room for about 8 of the 12 kW, at any price.
    is_negative = feed_in_price < 0
    assert report["curtailed_kwh"] == pytest.approx(2 * 12 if is_negative else 2 * 4, abs=1)
    assert report["curtailed_for_price_kwh"] == (pytest.approx(2 * 8, abs=1) if is_negative else 0)
    text = run("report", tmp_path / "run").out
    assert float(text.split("the PV to shed for limits by ")[1].split()[0]) == pytest.approx(0, abs=0.5)
    assert ("only for a negative price" in text) == is_negative


def test_alone_a_home_that_may_shed_pays_nothing_to_export(run, tmp_path):
    tariffs = {"flat": {"retail_price": 0.3, "feed_in_price": -0.1}}
    site = write_site(tmp_path, street(tariffs=tariffs, control={"controller": "plan", "curtail": True}))
    sun, *_ = run("simulate", site, "--slots", 2, "--out", tmp_path / "run", "--json").json["customers"]
    assert (sun["baseline_bill"], sun["alone_bill"]) == (pytest.approx(1), 0)


def test_a_gain_counts_the_wear_that_a_plan_avoids(run, tmp_path):
    rows = [f"2016-07-04T{hour:02}:00Z,{5 * (hour < 2)},{5 * (hour >= 2)}" for hour in range(5)]
    (tmp_path / "sun.csv").write_text("\n".join(["start,sun,load", *rows, ""]))
    battery = {"capacity_kwh": 10, "power_kw": 5, "efficiency": 1, "wear_price": 0.5}
    home = {"id": "sun", "bus": "b1", "profile": "sun.csv", "pv_kw": "sun", "load_kw": "load", "battery": battery}
    site = write_site(tmp_path, street(**PLANNING, customers=[home]))
    (sun,) = run("simulate", site, "--slots", 4, "--foresight", "--out", tmp_path / "run", "--json").json["customers"]
    # The plan leaves idle the 1.25 kWh that came in before the first slot. With no market, 10 kWh are cycled.
    assert sun["gain"] == pytest.approx(10 * (0.5 - 0.3) + 8.75 * 0.08 + 1.25 * 0.19, abs=0.001)
    assert sun["gain_over_alone"] == pytest.approx(0, abs=0.001)

    text = run("report", tmp_path / "run").out
    assert "gained 2.94 EUR: -2.30 on their bills, and 5.24 in avoided battery wear" in text and "their wear" in text


def test_the_report_says_that_the_grid_carries_those_who_are_not_members(run, tmp_path):
    sun, near, far = street()["customers"]
    site = write_site(tmp_path, street(customers=[sun, near, far | {"joins": "2026-06-02"}]))
    for day, is_said in ("01", True), ("02", False):
        report = run("simulate", site, "--start", f"2026-06-{day}", "--slots", 2, "--out", tmp_path / day).out
        assert ("carries far all the time" in report) == is_said


def test_a_correction_from_before_the_run_leaves_no_gap(run, tmp_path):
    period = {"from": "2026-05-01T02:00", "until": "2026-05-01T04:00"}
    site = write_site(tmp_path, street(corrections=[{"id": "c", "customer": "far", "import_kwh": 1} | period]))
    report = run("simulate", site, "--start", "2026-06-01", "--slots", 3, "--out", tmp_path / "run", "--json").json
    assert [home["gaps"] for home in report["customers"]] == [0, 0, 0]
    run("status", tmp_path / "run")
