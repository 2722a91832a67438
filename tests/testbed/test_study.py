import csv

import pytest

from helpers import CASES, RURAL, gridpact, gridpact_json


def test_the_study_writes_its_figures_and_stays_at_the_least_distance(tmp_path):
    gridpact("study", "--out", tmp_path)
    rows = list(csv.DictReader((tmp_path / "study.csv").read_text().splitlines()))
    assert len(rows) == 3 * 81 and len(list(tmp_path.glob("*.png"))) == 9

    for row in rows:
        alpha = float(row["alpha"])
        assert float(row["distance_kwh"]) == pytest.approx(10 if row["scenario"] == "unbalanced" else 0, abs=0.01)
        # Each kWh costs the PCC its margin of 50 − 20, and α times a price from 50 to 50(1+α).
        price = (float(row["pcc_cost"]) / float(row["traded_kwh"]) - 30) / alpha
        assert 49.99 <= price <= (50.01 if alpha <= 0.5 else 50 * (1 + alpha) + 0.01)


@pytest.mark.parametrize(
    "source",
    [
        [CASES / "split-rural1-noon.case.json"],
        [CASES / "paper-tight-no-floor.case.json"],
        [RURAL, "--slots", 2, "--start", "2016-07-04T10:00"],
    ],
)
def test_a_sweep_trades_each_objective_against_the_others(tmp_path, source):
    options = "--alphas", "0.1,0.3", "--shares", "0.2,0.8", "--grid-factors", "0.001,1"
    points = gridpact_json("sweep", *source, *options, "--out", tmp_path)["points"]
    at = {(each["alpha"], each["seller_share"], each["grid_factor"]): each for each in points}

    assert len(at) == 8 and (tmp_path / "frontier.png").exists()
    assert at[0.1, 0.8, 1]["seller_gain"] > at[0.1, 0.2, 1]["seller_gain"]
    assert at[0.1, 0.8, 1]["buyer_gain"] < at[0.1, 0.2, 1]["buyer_gain"]
    assert at[0.3, 0.8, 1]["pcc_cost"] > at[0.1, 0.8, 1]["pcc_cost"]
    assert at[0.1, 0.8, 1]["distance_kwh"] <= at[0.1, 0.8, 0.001]["distance_kwh"]
