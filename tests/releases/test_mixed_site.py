"""A site that is upgraded a part at a time goes on trading, from the release's bundles and on its data."""

import json
import re
import subprocess
import time
import tomllib
from datetime import datetime
from itertools import pairwise
from urllib.request import Request, urlopen

import pytest

from gridpact.units import iso

from helpers import PLANNING, write_site
from releases.documents import fields
from releases.live_site import HOMES, TIMING, live_site
from releases.workspace import add_flexible_site


@pytest.mark.parametrize("first", ["pcc", "others"])
@pytest.mark.parametrize("method", ["admm", "regional"])
def test_a_site_trades_at_every_stage_of_an_upgrade(release, today, tmp_path, method, first):
    with live_site(release, tmp_path, method) as site:
        others = [name for name in site.programs if name != "pcc"]
        early, late = (["pcc"], others) if first == "pcc" else (others, ["pcc"])
        for installation, names in (release, site.programs), (today, early), (today, late):
            site.start(installation, names)
            site.wait_for_trade(method)

    replayed = site.replay(today)
    assert replayed["mismatches"] == 0 and replayed["notices"] >= 3 * len(HOMES)
    # Today's nodes went on from the release's stores, so no slot was skipped or billed twice.
    for slots in site.billed_slots(today).values():
        steps = {datetime.fromisoformat(later) - datetime.fromisoformat(earlier) for earlier, later in pairwise(slots)}
        assert {step.seconds for step in steps} == {round(60 * TIMING["slot_minutes"])}


def served(site, installation):
    """What a running PCC offers: the fields of its routes and of `gridpact status`, its metrics and its files."""
    site.start(installation, ["pcc"])
    slot = site.wait_for_trade("admm")
    routes = {"live": "/api/v1/live", "slots": "/api/v1/slots", "slot": f"/api/v1/slots/{slot}"}
    documents = {name: json.loads(site.get(route)) for name, route in routes.items()}
    documents["earlier"] = json.loads(site.get(f"/api/v1/slots?until={slot + 1}"))
    documents["status"] = installation.json("status", site.url, folder=site.folder)
    assert site.get("/healthz") == "ok\n" and "<html" in site.get("/")

    # What these hold depends on the moment at which they are asked for.
    fleeting = re.compile(r"\.(live|status)\.(dropped\.|stale\[|residuals_wh\[)")
    metrics = re.findall(r"^# TYPE (.*)", site.get("/metrics"), re.MULTILINE)
    return {field for field in fields(documents) if not fleeting.match(field)} | {*metrics}


def test_every_route_is_still_served_and_the_guard_notices_a_lost_field(release, today, broken, tmp_path):
    with live_site(release, tmp_path) as site:
        site.start(release, HOMES)
        before = served(site, release)
        assert before - served(site, today) == set()
        assert "gridpact_nodes_online gauge" in before - served(site, broken('"nodes_online"', '"homes_online"'))


def test_the_guard_notices_homes_that_no_longer_trade(release, broken, tmp_path):
    with live_site(release, tmp_path) as site:
        site.start(release, site.programs)
        site.wait_for_trade("admm")
        site.start(broken("gridpact-contract-1", "gridpact-contract-2"), ["near"])
        with pytest.raises(AssertionError, match="never came true"):
            site.wait_for_trade("admm", seconds=25)
    assert "wrongly signed" in (tmp_path / "logs/pcc.log").read_text()


def test_its_homes_trade_with_a_pcc_that_plans_and_shares(release, today, tmp_path):
    with live_site(release, tmp_path) as site:
        path = tmp_path / "fleet/nodes/pcc/site.toml"
        settings = tomllib.loads(path.read_text())
        write_site(path.parent, settings | {table: settings[table] | keys for table, keys in PLANNING.items()})
        site.start(release, HOMES)
        site.start(today, ["pcc"])
        site.wait_for_trade("admm")
    assert site.replay(today)["mismatches"] == 0


@pytest.fixture
def release_from_0_2(release):
    if not release.is_from("0.2"):
        pytest.skip("that release had none of this")
    return release


def test_todays_commands_steer_its_running_site(release_from_0_2, today, tmp_path):
    release, shop = release_from_0_2, {"id": "shop", "bus": "b3", "node": False, "profile": "shop.csv"}

    def answers(installation, quarter):
        rows = "".join(f"{iso(quarter + 900 * number)},9\n" for number in range(4))
        (tmp_path / "shop.csv").write_text(f"start,import kW\n{rows}")
        installation.gridpact("cap", "fleet", "--home", "sun", "--import-kw", 99, folder=tmp_path)
        commands = "submit site.toml --fleet fleet", "rollout fleet --dry-run"
        return fields({command: installation.json(*command.split(), folder=tmp_path) for command in commands})

    with live_site(release, tmp_path, "central", others=[shop], sharing=True) as site:
        site.start(release, site.programs)
        quarter = int(time.time()) // 900 * 900 - 900
        site.wait_for_trade("central")
        before = answers(release, quarter)
        site.wait_for_trade("central")
        assert before - answers(today, quarter) == set()


def household(installation, folder):
    """The fields of a household's routes, at 20:00 of a run in which its car came at 18:00."""
    folder.mkdir()
    period = "--start", "2027-01-15T17:00", "--slots", "3", "--tick-minutes", "30"
    command = [installation.programs / "gridpact", "testbed", add_flexible_site(folder), *period, "--watch"]
    environment = installation.environment | {"BROWSER": "true"}
    with subprocess.Popen([*command, "--out", folder / "run"], env=environment, stdout=subprocess.PIPE) as process:
        try:
            url = next(line for line in process.stdout if line.startswith(b"The page of far")).split()[-1].decode()
            next(line for line in process.stdout if line.startswith(b"Ctrl-C"))
            wishes = {"paused": False, "reserve_percent": 20, "cars": {"car": {"by": "06:30", "kwh": 25}}}
            headers = {"Content-Type": "application/json"}
            change = Request(f"{url}/api/v1/choices", json.dumps(wishes).encode(), headers, method="PATCH")
            requests = {"choices": change, "home": f"{url}/api/v1/home"}
            documents = {name: json.loads(read(request)) for name, request in requests.items()}
            columns = read(f"{url}/api/v1/statements/2027-01.csv").splitlines()[0].split(",")
        finally:
            process.terminate()
    return fields(documents) | {*columns}


def read(request):
    with urlopen(request, timeout=30) as response:
        return response.read().decode()


def test_a_households_routes_are_still_served_and_the_guard_notices_a_lost_field(
    release_from_0_2, today, broken, tmp_path
):
    before = household(release_from_0_2, tmp_path / "release")
    assert before - household(today, tmp_path / "today") == set()
    assert ".home.flows.house_kw" in before - household(broken("house_kw", "home_kw"), tmp_path / "broken")
