"""`gridpact submit` and `gridpact cap` to a real PCC, over Mosquitto, beside real nodes."""

import time

import pytest

from gridpact.units import iso

from helpers import needs_mosquitto, street, wait_for, write_site
from releases.installations import TODAY
from releases.live_site import live_site

SHOP = {"id": "shop", "bus": street()["customers"][-1]["bus"], "node": False, "profile": "shop.csv"}


@pytest.mark.slow
@needs_mosquitto
def test_a_member_with_no_node_buys_what_the_nodes_left(tmp_path):
    with live_site(TODAY, tmp_path, "central", others=[SHOP], sharing=True) as site:
        assert "shop" not in site.programs
        site.start(TODAY, ["pcc", "sun", "near"])
        began = time.time()
        wait_for(lambda: site.ledger.exists() and len(site.billed_slots(TODAY)["sun"]) >= 4)
        hour = int(began) // 900 * 900 - 900
        rows = "".join(f"{iso(hour + 900 * n)},9\n" for n in range(4))
        (tmp_path / "shop.csv").write_text(f"start,import kW\n{rows}")

        arguments = "submit", tmp_path / "site.toml", "--fleet", tmp_path / "fleet"
        billed = TODAY.json(*arguments, folder=tmp_path)["billed_slots"]["shop"]
        assert "Passed over" in TODAY.gridpact(*arguments, folder=tmp_path)

    (shop,) = TODAY.json("bill", site.ledger, "--customer", "shop", folder=tmp_path)["statements"]
    assert billed >= 4 and shop["local_bought_kwh"] >= 0.03
    assert TODAY.json("replay", site.ledger, folder=tmp_path)["mismatches"] == 0


def test_it_names_what_is_missing(refused, run, tmp_path):
    (tmp_path / "shop.csv").write_text("start,import kW\n2026-06-01T00:00Z,1\n2026-06-01T01:00Z,1\n")
    site = write_site(tmp_path, street(customers=[*street()["customers"], SHOP]))
    assert "run gridpact provision" in refused("submit", site, "--fleet", tmp_path)
    write_site(tmp_path, street(customers=[*street()["customers"], SHOP | {"pv_kw": 5}]))
    assert "no file gives its feed-in" in refused("submit", site, "--fleet", tmp_path)


@needs_mosquitto
def test_a_cap_reaches_a_real_inverter_and_the_ledger(run, tmp_path):
    with live_site(TODAY, tmp_path, "central") as site:
        site.start(TODAY, ["pcc", "sun"])
        wait_for(lambda: site.setpoints)
        assert "curtail = true" in run("cap", tmp_path / "fleet", "--home", "sun", "--export-kw", 20).err
        wait_for(lambda: site.setpoints[-1].get("pv_limit_w") == pytest.approx(20_000, abs=1))
        TODAY.gridpact("cap", tmp_path / "fleet", "--home", "sun", "--lift", folder=tmp_path)
        wait_for(lambda: site.setpoints[-1].get("pv_limit_w") is None)
    report = TODAY.gridpact("report", site.ledger, folder=tmp_path)
    assert "sun is capped at 20 kW of export" in report and "the cap on sun is lifted" in report
