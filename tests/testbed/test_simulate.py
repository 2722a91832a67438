"""`simulate` runs the nodes' own machines, and its ledger replays."""

import pytest

from gridpact.ledger.reader import open_ledger
from gridpact.ledger.store import open_store
from gridpact.member import trader
from gridpact.protocol.machine import Effects
from gridpact.protocol.records import Committed, Configured, Planned, Settled
from gridpact.site import PCC

from helpers import RURAL, network, save, street, traded, write_site

NOON = "--start", "2016-07-04T11:00"


@pytest.fixture
def simulated(run, tmp_path):
    run("simulate", RURAL, *NOON, "--slots", 3, "--out", tmp_path / "run")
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
