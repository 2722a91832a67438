"""A site that is upgraded a part at a time goes on trading, from the release's bundles and on its data."""

import json
import re
import tomllib
from datetime import datetime
from itertools import pairwise

import pytest

from helpers import PLANNING, write_site
from releases.documents import fields
from releases.live_site import HOMES, TIMING, live_site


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
