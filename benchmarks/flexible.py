"""What steering cars and heat pumps gains against the most that is possible, and what it does to a street's peak.

usage: python benchmarks/flexible.py PRICES.csv [FEEDER:TARIFF:FIRST-DAY[:bare] | peak:FEEDER:FIRST-DAY]...

PRICES.csv has a column `start` and a spot price per kWh for each hour of 2016. TARIFF is flat or spot.
A bare street has no batteries.
"""

import copy
import random
import shutil
import sys
import tempfile
import tomllib
from datetime import date, timedelta
from pathlib import Path

import pandas as pd
import tomli_w

from least_bill import least_bill
from usage import gridpact

DAYS, GRID_FEE, MARKUP = 7, 0.05, 0.2
WEEKS = [f"{feeder}:spot:2016-{day}" for feeder in ("rural1", "rural2", "semiurb4") for day in ("01-25", "07-18")]
RUNS = [
    *WEEKS,
    *(f"{week}:bare" for week in WEEKS),
    *(f"peak:{feeder}:2016-02-01" for feeder in ("rural2", "rural3")),
]
TARIFFS = {
    "flat": {"retail_price": 0.30, "feed_in_price": 0.08},
    "spot": {"retail_price": {"file": "spot.csv", "markup": MARKUP}, "feed_in_price": {"file": "spot.csv"}},
}


def imported(feeder, tariff, start, prices, scratch):
    if not (folder := scratch / f"{feeder}-{start}").exists():
        weeks = [f"--week={date.fromisoformat(start) + timedelta(days)}" for days in range(0, DAYS, 7)]
        gridpact("import", "simbench", f"1-LV-{feeder}--2-sw", "--flexible", *weeks, "--out", folder)
        shutil.copyfile(prices, folder / "spot.csv")
    site = tomllib.loads((folder / "site.toml").read_text())
    site["market"]["grid_fee"], site["tariffs"] = GRID_FEE, {"standard": TARIFFS[tariff]}
    return folder, site


def simulated(folder, site, start, days):
    (folder / "variant.toml").write_text(tomli_w.dumps(site))
    with tempfile.TemporaryDirectory() as run:
        return gridpact("simulate", folder / "variant.toml", "--start", start, "--slots", 24 * days, "--out", run)


def unsteered(site):
    site = copy.deepcopy(site)
    for load in (load for home in site["customers"] for load in home.get("flexible", ())):
        load |= {"at_once_kwh": 1000} if load["kind"] == "car" else {"shift_hours": 0}
    return site


def period(path, start, zone):
    table = pd.read_csv(path, index_col="start", parse_dates=True).tz_convert(zone)
    first = pd.Timestamp(start, tz=zone)
    return table.reindex(pd.date_range(first, periods=96 * DAYS, freq="15min"), method="ffill")


def gain(folder, site, tariff, start):
    """Over no market, and over the same market with the same devices unsteered."""
    reports = [simulated(folder, each, start, DAYS) for each in (unsteered(site), site)]
    before, after = (sum(home["gain"] for home in report["customers"]) for report in reports)

    spot = period(folder / "spot.csv", start, site["timezone"]).iloc[:, 0].to_numpy()
    prices = (spot + MARKUP, spot) if tariff == "spot" else (0 * spot + 0.30, 0 * spot + 0.08)
    table = period(folder / "profiles.csv", start, site["timezone"])
    fixed, steered = (least_bill(site, table, *prices, steers=steers) for steers in (False, True))

    # With no market, less what its batteries hold at the end.
    report, middle = reports[1], (prices[0][-1] + prices[1][-1]) / 2
    no_market = (
        sum(home["baseline_bill"] for home in report["customers"]) - 0.95 * report["baseline_stored_kwh"] * middle
    )
    return (
        f"in all {after:.2f} of {no_market - steered:.2f}, {after / (no_market - steered):.1%}; "
        f"by the loads {after - before:.2f} of {fixed - steered:.2f}, {(after - before) / (fixed - steered):.1%}; "
        f"{report['missed_kwh']:g} kWh missed"
    )


def peak(folder, site, start):
    """Half of the homes get a car that comes in the evening and wants 10 to 30 kWh by the morning."""
    chance = random.Random(start)
    for home in chance.sample(site["customers"], len(site["customers"]) // 2):
        need = {"kwh": chance.randint(10, 30), "by": chance.choice(["06:00", "07:00", "08:00"])}
        arrives = f"{chance.randint(16, 20)}:{chance.choice(['00', '15', '30', '45'])}"
        home.setdefault("flexible", []).append({"id": "new", "kind": "car", "power_kw": 11, "needs": [need]})
        home["flexible"][-1]["arrives"] = arrives
    report, rating = simulated(folder, site, start, 3), site["grid"]["transformer"]["rating_kva"]
    peaks = [f"{report[f'{world}peak_import_kw']:.0f} kW" for world in ("", "alone_", "baseline_")]
    together = f"{peaks[0]} (highest loading {report['max_loading']:.1%})"
    return f"{rating:g} kVA; {together}, alone {peaks[1]}, unsteered {peaks[2]}; {report['missed_kwh']:g} kWh missed"


def main(prices, *runs):
    with tempfile.TemporaryDirectory() as scratch:
        for run in runs or RUNS:
            first, second, start, *is_bare = run.split(":")
            if first == "peak":
                print(run, peak(*imported(second, "spot", start, prices, Path(scratch)), start), flush=True)
            else:
                folder, site = imported(first, second, start, prices, Path(scratch))
                for home in site["customers"] if is_bare else ():
                    home.pop("battery", None)
                print(run, gain(folder, site, second, start), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
