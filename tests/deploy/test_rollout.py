"""Real programs, started from copies of their bundles with no systemd, and changed only by provision and rollout."""

import shutil
import signal
import time
import tomllib
from contextlib import suppress

import psutil
import pytest

from deploy.bundles import software
from deploy.bundles.provisioning import provision_fleet
from gridpact.protocol.records import Abandoned, Committed, Settled

from helpers import needs_mosquitto, unless_silent, wait_for, write_site
from releases.installations import TODAY
from releases.live_site import HOMES, devices_of
from support.installed import ALL_METERS_W, SLOT_S, installed_site
from support.releases import later_wheel

pytestmark = [needs_mosquitto, pytest.mark.slow]


def number(site, name):
    return tomllib.loads((site.fleet / "nodes" / name / "bundle.toml").read_text())["number"]


def test_a_tariff_rises_and_a_member_joins_with_no_slot_lost_and_every_bill_right(tmp_path):
    with installed_site(tmp_path) as site:
        first = site.wait_for_trade(*HOMES)
        site.data["tariffs"]["flat"]["retail_price"] = 0.4
        site.data["customers"].append({"id": "new", "bus": "b3"} | devices_of("new", site.home_port, True))
        site.provision()
        site.install("new")

        began, processes = time.time(), {name: each.pid for name, each in site.running.items()}
        shown = site.rollout()
        ended = time.time()
        assert "sun, near, far\n    node.toml tariff.retail_price: 0.3 -> 0.4" in shown and "pcc: done" in shown
        last = site.wait_for_trade(*HOMES, "new")
        wait_for(lambda: sum(len(each.readings) for each in site.entries(Settled) if each.slot == last) == 4)

        assert "nothing to deliver" in site.rollout()
        assert {"key": "tariff.retail_price", "before": "0.3", "after": "0.4"}.items() <= site.page("near")["changes"][
            0
        ].items()
        assert all(site.log(name).count('"started"') == 1 for name in processes)

    commits = {each.slot: each for each in site.entries(Committed)}
    slots = range(first, last + 1, SLOT_S)
    assert all({*HOMES} <= commits[slot].by_party.keys() for slot in slots)
    assert not [each for each in site.entries(Abandoned) if each.slot in slots]

    bills = [(each.slot, bill) for each in site.entries(Settled) for bill in each.bills if each.slot in slots]
    prices = sorted({(slot, bill.prices.retail_micro) for slot, bill in bills})
    assert [slot for slot, _ in prices] == [*slots] and [price for _, price in prices] == sorted(p for _, p in prices)
    assert {price for slot, price in prices if slot < began} <= {300_000} and prices[0][1] == 300_000
    assert {price for slot, price in prices if slot > ended + SLOT_S} | {prices[-1][1]} == {400_000}
    for name in HOMES:
        net_wh = sum(
            it.metered.import_wh - it.metered.export_wh for _, it in bills if it.customer == name and it.metered
        )
        assert net_wh == pytest.approx(
            ALL_METERS_W[name] * len(slots) * SLOT_S / 3600, abs=abs(ALL_METERS_W[name]) / 3600
        )
    stores = [part for name in (*HOMES, "new") for part in ("--store", site.device(name) / "data/store.sqlite")]
    replayed = TODAY.json("replay", site.ledger, *stores, folder=tmp_path)
    assert (replayed["mismatches"], replayed["gaps"]) == (0, [])
    assert not any("false bill" in site.log(name) for name in HOMES)


def test_certificates_and_revocations_arrive_also_on_return_and_a_change_that_cuts_off_is_undone(tmp_path):
    with installed_site(tmp_path) as site:
        site.stop("near")
        site.provision("--renew", "near", "--renew", "pcc", "--revoke", "far")
        assert "near: is off" in (shown := site.rollout()) and "pcc.keeper: done" in shown and "pcc: done" in shown
        site.start("near")
        wait_for(lambda: site.status("near")["number"] == number(site, "near") and not site.status("near")["stage"])
        assert "far" not in {each for entry in site.entries(Committed)[-1:] for each in entry.by_party}
        site.wait_for_trade("near", "sun")
        assert "tls.crt" in {each["key"] for each in site.page("near")["changes"]}

        def doctor(name, expect):
            arguments = "doctor", "--config", site.device(name) / "node.toml", "--wait", 1
            return TODAY.gridpact(*arguments, folder=tmp_path, expect=expect)

        assert "updates/settings" in unless_silent(lambda: doctor("near", 0))
        assert "no connection to the broker" in doctor("far", 1)

        backup = shutil.copytree(site.fleet, tmp_path / "backup")
        site.data["customers"][1]["meter"]["power_w"] = "nowhere"
        site.provision()
        assert "near: has undone the change, because it lost its meter" in site.rollout(expect=1)
        site.wait_for_trade("near", "sun")

        # What its trial has left unbilled is soon made up for, so the PCC has a problem only while it stays away.
        site.stop("near")
        wait_for(lambda: "near is not billed" in site.get("/api/v1/live"))
        status = TODAY.gridpact("status", site.url, folder=tmp_path, expect=1)
        assert (
            "has undone a change" in status
            and time.strftime("%Y-%m-%d %H:%M", time.gmtime(site.status("pcc")["number"])) in status
        )
        assert 'gridpact_node_change_undone{node="near"} 1' in site.get("/metrics")
        site.start("near")
        site.wait_for_trade("near", "sun")
        assert not TODAY.gridpact("rollout", backup, "--yes", folder=tmp_path, expect=1)

        # A PCC that has lost what it knew of the nodes asks them again.
        site.stop("pcc")
        shutil.rmtree(site.device("pcc") / "data/depot")
        site.start("pcc")
        site.wait_for_trade("near", "sun")
        assert "last install" not in (shown := site.rollout("--dry-run")) and "meter.power_w" in shown


def test_software_is_tried_on_a_few_undone_if_it_fails_and_refused_by_a_household(tmp_path, monkeypatch):
    def provision(version, **changes):
        monkeypatch.setattr(software, "own_wheel", lambda: wheel)
        wheel = later_wheel(version, **changes)
        provision_fleet(tmp_path / "site.toml", site.fleet)
        monkeypatch.undo()

    with installed_site(tmp_path) as site:
        provision("9.0.0", broken="load_node")
        shown = site.rollout(expect=1)
        assert "near: has undone the change, because its program ended" in shown and "pcc:" not in shown
        assert [site.status(name)["version"] for name in ("near", "far", "pcc")] == ["0.2.0"] * 3

        site.data["tariffs"]["flat"]["retail_price"] = 0.4
        write_site(tmp_path, site.data)
        provision("9.0.0", broken="trader")
        site.wait_for_trade("near")  # new software must trade only where the old does
        assert "near: has undone" in site.rollout("--first", "near", expect=1)

        assert not site.page("far", upgrades=False)["upgrades"]
        provision("9.0.1")
        assert "far: done; its household has turned upgrades off" in site.rollout()
        versions = {name: site.status(name)["version"] for name in ("sun", "near", "far", "pcc", "pcc.keeper")}
        assert versions == dict.fromkeys(versions, "9.0.1") | {"far": "0.2.0"}

        # Once allowed it goes ahead by itself, and the power fails in the midst of its trial.
        site.page("far", upgrades=True)
        wait_for(lambda: site.status("far")["stage"] == "trying")
        for process in [parent := psutil.Process(site.running["far"].pid), *parent.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):  # a child may end with its launcher
                process.kill()
        site.stop("far", signal.SIGKILL)
        site.start("far")
        wait_for(lambda: (site.status("far")["version"], site.status("far")["stage"]) == ("9.0.1", ""))
        site.wait_for_trade(*HOMES)
        assert not psutil.Process(site.running["far"].pid).children() and site.page("far")["version"] == "9.0.1"
    assert TODAY.json("replay", site.ledger, folder=tmp_path)["mismatches"] == 0
