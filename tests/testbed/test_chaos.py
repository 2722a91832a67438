import json

import pytest

from testbed.run_folder import FaultFreeTotals, RunInfo, write_info

from helpers import PAPER, PLANNING, gridpact, gridpact_json, needs_mosquitto, street, with_battery, write_site


@pytest.mark.parametrize(("broker", "seed"), [pytest.param("mosquitto", 1, marks=needs_mosquitto), ("embedded", 2)])
@pytest.mark.slow
def test_killing_and_cutting_off_real_processes_breaks_no_promise(testbed, tmp_path, broker, seed):
    run, output = testbed(write_site(tmp_path, street()), "--slots", 8, "--chaos", seed, "--broker", broker)
    assert "broke no promise" in output

    report = gridpact_json("report", run)
    assert {fault["kind"] for fault in report["faults"]} == {"killed", "cut off"}
    assert {"pcc", "mqtt.broker"} <= {fault["target"] for fault in report["faults"]}
    assert 0 < report["traded_kwh"] <= report["traded_kwh_without_faults"] == 40 and report["worse_off"] == 0
    assert f"Chaos seed {seed}" in gridpact("report", run).stdout

    keys = list(run.glob("fleet/**/*.key"))
    # Two for each of the four nodes, the admin and the keeper; one each for the broker and the authority.
    assert len(keys) == 14 and {key.stat().st_mode & 0o777 for key in keys} == {0o600}
    for name in "pcc", "sun", "near":
        log = (run / "logs" / f"{name}.log").read_text()
        assert [json.loads(line)["event"] for line in log.splitlines()][-1] == "stopped"
        assert not any(key.read_text().splitlines()[1] in log for key in keys)


@needs_mosquitto
@pytest.mark.slow
def test_a_fault_may_begin_in_the_tick_in_which_another_ends(testbed, tmp_path):
    site = tmp_path / "site.toml"
    site.write_text(PAPER.read_text() + "\n[timing]\nanswer_seconds = 2\n")
    run, output = testbed(site, "--slots", 8, "--chaos", 1)
    assert "broke no promise" in output

    faults = gridpact_json("report", run)["faults"]
    assert {fault["time"] for fault in faults} & {fault["until"] for fault in faults}


@needs_mosquitto
def test_a_bridged_street_that_plans_and_shares_keeps_every_promise(testbed, tmp_path):
    data = street(**PLANNING, customers=with_battery(), network={"bridged": True}, timing={"answer_seconds": 2})
    data["market"] = data["market"] | {"method": "regional"}
    run, output = testbed(write_site(tmp_path, data), "--slots", 5, "--tick-minutes", 15, "--chaos", 1)
    report = gridpact_json("report", run)
    assert "broke no promise" in output and report["median_plan_rounds"] > 0 and report["shared_kwh"] > 0


@pytest.mark.parametrize("sharing", [True, False])
def test_the_report_says_that_the_energy_with_no_faults_leaves_out_what_is_shared(run, tmp_path, sharing):
    run("simulate", write_site(tmp_path, street(market={"sharing": sharing})), "--slots", 1, "--out", tmp_path / "run")
    calm = FaultFreeTotals(traded_wh=5000, saving=10**9)
    write_info(tmp_path / "run", RunInfo(broker="embedded", chaos_seed=1, calm=calm))

    said = "under contracts, not counting what is shared" if sharing else "and gains 1.00 EUR"
    assert f"With no faults, the whole run trades 5.0 kWh {said}." in run("report", tmp_path / "run").out
