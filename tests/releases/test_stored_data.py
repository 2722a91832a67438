"""What a release has stored opens, replays and bills the same today."""

import csv
import hashlib
import shutil
import tomllib

import pytest

from helpers import street, write_site
from releases.documents import changes
from releases.workspace import add_community, add_flexible_site, add_phased_site

NOON = "--start", "2016-07-04T11:00"
DISTRICT = street(
    market={"method": "regional", "grid_fee": 0.02, "discount_budget": 0.1},
    control={"controller": "peak-shaving"},
    network={"bridged": True},
)
# The command that makes each run folder. Words in capitals stand for site files.
RUNS = {
    "feeder": ("testbed", "RURAL", *NOON, "--slots", 3, "--broker", "mosquitto"),
    "paper": ("testbed", "PAPER", *NOON, "--slots", 2, "--broker", "mosquitto"),
    "district": ("testbed", "DISTRICT", *NOON, "--slots", 2),
    "simulated": ("simulate", "RURAL", "--slots", 48),
}
RUNS_FROM_0_2 = {
    "flexible": ("testbed", "FLEXIBLE", "--start", "2027-01-15T17:00", "--slots", 3, "--tick-minutes", 30),
    "phased": ("simulate", "PHASED", "--slots", 3),
    "community": ("share", "COMMUNITY"),
}


@pytest.fixture(scope="module")
def stored(release, tmp_path_factory):
    """Gives a run folder as the release wrote it."""
    folder, examples = tmp_path_factory.mktemp("runs"), release.source / "testbed" / "examples"
    sites = {"RURAL": examples / "rural1/site.toml", "PAPER": examples / "paper/site.toml"}
    sites["DISTRICT"] = write_site(folder, DISTRICT)
    runs = RUNS
    if release.is_from("0.2"):
        runs = RUNS | RUNS_FROM_0_2
        sites |= {"FLEXIBLE": add_flexible_site(folder), "PHASED": add_phased_site(folder)}
        sites["COMMUNITY"] = add_community(release, folder)

    def stored(name):
        if name not in runs:
            pytest.skip("that release made no such run")
        if not (run := folder / f"{name}-run").exists():
            release.gridpact(*(sites.get(word, word) for word in runs[name]), "--out", run, folder=folder)
        return run

    return stored


def accounts(installation, run):
    def table(*arguments):
        return list(csv.DictReader(installation.gridpact(*arguments, folder=run).splitlines()))

    documents = {name: installation.json(name, run, folder=run) for name in ("report", "bill", "status")}
    tables = {name: table("export", run, name) for name in ("contracts", "bills", "readings")}
    return documents | tables | {"statements": table("bill", run, "--csv")}


def replayed(installation, run):
    stores = [part for store in sorted(run.glob("fleet/nodes/*/store.sqlite")) for part in ("--store", store)]
    return installation.json("replay", run, *stores, folder=run)


def digests(folder, *patterns):
    paths = (path for pattern in patterns for path in folder.rglob(pattern) if path.is_file())
    return {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


@pytest.mark.parametrize("name", RUNS | RUNS_FROM_0_2)
def test_a_run_folder_gives_the_same_reports_and_bills_and_is_left_as_it_is(release, today, stored, name):
    run = stored(name)
    before, files = accounts(release, run), digests(run, "*")
    assert before["report"]["traded_kwh"] + before["report"].get("shared_kwh", 0) > 0
    assert list(changes(before, accounts(today, run))) == []
    assert digests(run, "*") == files


@pytest.mark.parametrize("name", ["feeder", "paper", "district", "flexible"])
def test_a_ledger_replays_the_same_against_its_homes_stores(release, today, stored, name):
    before = replayed(release, stored(name))
    assert before["notices"] > 0 and before["mismatches"] == 0
    assert list(changes(before, replayed(today, stored(name)))) == []


def test_a_simulated_ledger_replays_as_far_as_it_can(today, stored):
    replay = replayed(today, stored("simulated"))
    assert (replay["slots"], replay["mismatches"], replay["signed"]) == (48, 0, False)


def lost_on_provisioning(release, today, folder):
    """Provision a bridged fleet with the release, shut one home out, and provision it again with today's code."""
    network = {"bridged": True, "dashboard_listen": "0.0.0.0"}
    command = "provision", write_site(folder, DISTRICT | {"network": network}), "--out", "fleet"

    def secrets():
        configs = {path.parent.name: tomllib.loads(path.read_text()) for path in folder.glob("fleet/nodes/*/node.toml")}
        trusted = {name: config.get("pcc_key") or config["dashboard"]["token"] for name, config in configs.items()}
        return digests(folder, "*.key", "*.crt") | trusted

    release.gridpact(*command, folder=folder)
    before = {"answer": release.json(*command, "--revoke", "far", folder=folder), "secrets": secrets()}
    assert before["answer"]["revoked"] == ["far"] and "fleet/nodes/sun/signing.key" in before["secrets"]
    return list(changes(before, {"answer": today.json(*command, folder=folder), "secrets": secrets()}))


def test_a_fleet_provisions_again_with_the_same_keys_and_revocations(release, today, tmp_path):
    assert lost_on_provisioning(release, today, tmp_path) == []


def test_the_guard_notices_a_changed_bill(release, broken, stored):
    today, run = broken("self.fees - self.earned", "self.fees"), stored("feeder")
    assert any(".bill was" in change for change in changes(accounts(release, run), accounts(today, run)))


def test_the_guard_notices_a_ledger_that_no_longer_replays(broken, stored, tmp_path):
    run = shutil.copytree(stored("feeder"), tmp_path / "run")
    with pytest.raises(AssertionError, match="did not sign this contract"):
        replayed(broken("gridpact-contract-1", "gridpact-contract-2"), run)


def test_the_guard_notices_new_certificates(release, broken, tmp_path):
    lost = lost_on_provisioning(release, broken("afresh=name in renew", "afresh=True"), tmp_path)
    assert any("sun/tls.crt was" in change for change in lost)
