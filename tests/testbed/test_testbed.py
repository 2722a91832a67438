"""Real node processes through real brokers."""

import csv
import io
import signal
import subprocess
import sys
from decimal import Decimal
from functools import partial

import psutil
import pytest

from gridpact import clear
from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import Committed, Planned, RoundTrace
from testbed.processes import Children, free_port, is_listening, python_module

from helpers import (
    PAPER,
    PLANNING,
    ROOT,
    RURAL,
    command,
    energies_wh,
    gridpact,
    gridpact_json,
    largest_gap_wh,
    needs_mosquitto,
    paper_terms,
    street,
    wait_for,
    with_battery,
    write_site,
)


def cleared_slots(run):
    with open_ledger(run) as ledger:
        cases = {(plan.slot, plan.attempt): plan.case for plan in ledger.entries(Planned)}
        return [
            (commit, cases[commit.slot, commit.attempt], [signed.contract for signed in commit.contracts])
            for commit in ledger.entries(Committed)
        ]


@pytest.mark.parametrize("broker", [pytest.param("mosquitto", marks=needs_mosquitto), "embedded"])
def test_node_processes_reach_the_central_contracts(testbed, tmp_path, broker):
    run, output = testbed(paper_terms(tmp_path), "--slots", 2, "--start", "2016-07-04T10:00", "--broker", broker)
    assert broker in output.lower() and "14 in 14 processes" in output

    slots = cleared_slots(run)
    assert len(slots) == 2
    for commit, case, contracts in slots:
        assert commit.method == "admm" and commit.rounds > 1 and len(contracts) > 5
        assert largest_gap_wh(contracts, clear(case).contracts) <= 2
    with open_ledger(run) as ledger:
        assert len(list(ledger.traces(RoundTrace))) == sum(commit.rounds for commit, _, _ in slots)

    report = gridpact_json("report", run)
    assert (report["slots"], report["slots_cleared"], report["worse_off"]) == (2, 2, 0)
    assert report["traded_kwh"] > 10 and 0 < report["loss_kwh"] < report["baseline_loss_kwh"]


def test_the_papers_site_trades_its_target_under_its_own_rule(testbed):
    run, _ = testbed(PAPER, "--slots", 1)
    ((commit, _, contracts),) = cleared_slots(run)
    assert (commit.rule, commit.method) == ("paper", "admm")
    assert energies_wh(contracts) == pytest.approx({("G1", "L1"): 50_000, ("G2", "L2"): 100_000}, abs=2)


def test_regional_coordinators_on_a_broker_that_is_already_running(testbed, tmp_path):
    port = free_port()
    with Children(tmp_path / "logs") as children:
        children.start("broker", python_module("broker.embedded", port))
        wait_for(lambda: is_listening(port))
        site = write_site(tmp_path, street(market={"method": "regional"}))
        run, _ = testbed(site, "--slots", 1, "--broker-url", f"mqtt://127.0.0.1:{port}")
    ((commit, case, contracts),) = cleared_slots(run)
    assert commit.method == "regional" and largest_gap_wh(contracts, clear(case).contracts) <= 2


def test_statements_add_up_and_keep_names_as_text(testbed, tmp_path):
    data = street(market={"grid_fee": 0.02})
    data["customers"][1]["name"] = "=1+1 [bold]"
    run, _ = testbed(write_site(tmp_path, data), "--slots", 2, "--start", "2026-03-01")

    sun, near, _ = csv.DictReader(io.StringIO(gridpact("bill", run, "--csv").stdout))
    assert (near["name"], near["local_bought_kwh"], near["bill_on_tariffs"]) == ("'=1+1 [bold]", "4", "1.2")
    for row in sun, near:
        lines = "local_purchases", "discount", "grid_fees", "local_sales", "tariff_charges"
        assert sum(Decimal(row[line]) for line in lines) == Decimal(row["bill"]) < Decimal(row["bill_on_tariffs"])

    assert "=1+1 [bold]" in gridpact("bill", run, "--customer", "near").stdout
    (half,) = gridpact_json("bill", run, "--customer", "near", "--from", "2026-03-01T01:00")["statements"]
    assert half["local_bought_kwh"] == 2


def test_simulate_gives_the_testbeds_figures(testbed, tmp_path):
    arguments = RURAL, "--slots", 4, "--start", "2016-07-04T08:00", "--tick-minutes", 15, "--controller", "cbsc"
    real = gridpact_json("report", testbed(*arguments)[0])
    direct = gridpact_json("simulate", *arguments, "--out", tmp_path / "direct")
    for figure in "traded_kwh", "loss_kwh", "baseline_loss_kwh", "pcc_cost":
        assert direct[figure] == pytest.approx(real[figure], rel=0.005)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL, "the PCC dies"])
def test_nothing_listens_beyond_loopback_and_nothing_is_left_behind(tmp_path, how):
    arguments = "testbed", write_site(tmp_path, street()), "--slots", 5000, "--out", tmp_path / "run"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell's background job ignores Ctrl-C, and so would its children.
    hear_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command(*arguments), preexec_fn=hear_ctrl_c, **pipes) as process:
        try:
            assert any("contracts" in line for line in process.stdout)
            children = psutil.Process(process.pid).children(recursive=True)
            sockets = [each for child in [psutil.Process(process.pid), *children] for each in child.net_connections()]
            assert len(children) == 5 and {each.laddr.ip for each in sockets} == {"127.0.0.1"}

            if how == "the PCC dies":
                next(child for child in children if "pcc_node" in child.cmdline()).kill()
            else:
                process.send_signal(how)
            _, errors = process.communicate(timeout=60)
        finally:
            process.kill()

    assert process.returncode != 0 and "Traceback" not in errors

    def is_gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(is_gone, children)), 20)


@pytest.mark.parametrize("program", ["der_node", "load_node"])
def test_a_customers_node_starts_without_the_heavy_libraries(program):
    code = f"import sys, {program}.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "scipy", "pandas", "matplotlib", "piqp", "power_grid_model", "typer"} & set(loaded)


def test_the_documented_third_party_controller_runs(testbed, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "control.md").read_text()
    (tmp_path / "local_reactive.py").write_text(page.split("```python\n")[1].split("```")[0])
    (info := tmp_path / "local_reactive-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: local-reactive\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[gridpact.controllers]\nlocal-reactive = local_reactive:LocalReactive\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    data = street(control={"controller": "local-reactive"})
    data["customers"][0]["load_kvar"] = 3
    report = gridpact_json("report", testbed(write_site(tmp_path, data), "--slots", 1)[0])
    assert report["traded_kwh"] > 0 and report["loss_kwh"] < 0.9 * report["baseline_loss_kwh"]


@needs_mosquitto
def test_node_processes_plan_and_share_as_simulate_does(testbed, tmp_path):
    site = write_site(tmp_path, street(**PLANNING, customers=with_battery()))
    arguments = site, "--start", "2016-07-04T10:00", "--slots", 3, "--tick-minutes", 15
    run, _ = testbed(*arguments)
    real, direct = gridpact_json("report", run), gridpact_json("simulate", *arguments, "--out", tmp_path / "direct")

    assert real["median_plan_rounds"] == direct["median_plan_rounds"] > 0
    for ours, theirs in zip(real["customers"], direct["customers"], strict=True):
        assert ours == pytest.approx(theirs, abs=0.01) and "alone_bill" in ours
