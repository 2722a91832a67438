"""The day's plan: one home's beside EMHASS, its rounds with 100 and 1,000 homes, and what it adds to `simulate`.

usage: python benchmarks/planning.py [emhass|rounds|simulating]
"""

import json
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tomli_w

from gridpact.battery_model import Battery
from gridpact.inputs.profiles import LOAD, PV
from gridpact.market.settlement import Prices
from gridpact.planning.home import HomeDay
from testbed.scenario import example, load_scenario

from district import district
from usage import TODAY, cpu_s_side_by_side, gridpact

HERE = Path(__file__).parent
BATTERY = Battery(capacity_kwh=10, power_kw=5)
# The first three were profiled while making the plan faster.
SIMULATED_WEEKS = [
    *((feeder, "07-04") for feeder in ("rural1", "semiurb4", "rural3")),
    *(("rural1", "02-08"), ("rural1", "10-17"), ("rural2", "04-04"), ("semiurb5", "01-11")),
]


def home_days():
    """Each day of the demo's two weeks, for a house with 6 kW of PV, on prices with two peaks and some noise."""
    chance, hour = np.random.default_rng(1), np.arange(24)
    for week in "2016-07-04", "2016-12-05":
        scenario = load_scenario(example("rural1"), slots=168, start=week)
        power_w = scenario.profiles.means_w(scenario.start, 3600, 168)
        load_w, sun_w = power_w[LOAD].sum(axis=0), power_w[PV].sum(axis=0)
        for surplus_w in (6000 * sun_w / 470_000 - 900 * load_w / load_w.mean()).reshape(7, 24):
            for _ in range(3):
                spot = 0.09 + chance.uniform(0.01, 0.07) * np.cos((hour - 7.5) * np.pi / 6) + chance.normal(0, 0.01, 24)
                yield surplus_w, spot.round(6) + 0.2, spot.round(6), chance.uniform()


def bill(exchange_w, retail, feed_in) -> float:
    return float((-exchange_w).clip(0) @ retail - exchange_w.clip(0) @ feed_in) / 1000


def emhass(folder: Path) -> None:
    """EMHASS must end with the charge that gridpact chose. It keeps its problem, and gridpact sets each up anew."""
    venv = HERE.parent / ".venv" / "emhass"
    if not (venv / "bin" / "emhass").exists():
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        subprocess.run([venv / "bin" / "pip", "install", "--quiet", "emhass==0.18.7"], check=True)

    rows, pipes = [], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([venv / "bin" / "python", "-P", HERE / "emhass_side.py"], **pipes) as other:
        print(BATTERY.model_dump_json(), file=other.stdin)
        for surplus_w, retail, feed_in, first in home_days():
            prices = [Prices(round(1e6 * buy), round(1e6 * sell)) for buy, sell in zip(retail, feed_in, strict=True)]
            stored_wh, started = first * BATTERY.capacity_wh, time.perf_counter()
            own_w = (
                HomeDay(
                    BATTERY,
                    stored_wh=stored_wh,
                    surplus_w=surplus_w,
                    connection_w=50_000,
                    hours=(1.0,) * 24,
                    prices=prices,
                )
                .alone()
                .battery_w
            )
            seconds = time.perf_counter() - started
            for watts in own_w:
                stored_wh = BATTERY.stored_after(watts, stored_wh, 1)

            day = {"surplus_w": surplus_w.tolist(), "retail": retail.tolist(), "feed_in": feed_in.tolist()}
            day |= {"first": first, "last": stored_wh / BATTERY.capacity_wh}
            print(json.dumps(day), file=other.stdin, flush=True)
            theirs = json.loads(other.stdout.readline())
            bills = [bill(surplus_w + each, retail, feed_in) for each in (own_w, theirs["battery_w"])]
            rows.append((*bills, 1000 * seconds, 1000 * theirs["seconds"]))
        other.stdin.close()

    own, theirs, own_ms, their_ms = np.array(rows).T
    print(f"| {len(rows)} days of one home | gridpact | EMHASS |\n|---|--:|--:|")
    print(f"| All bills | {own.sum():.2f} | {theirs.sum():.2f} |")
    print(f"| Median ms for a plan | {np.median(own_ms):.1f} | {np.median(their_ms):.1f} |")
    gaps = np.abs(own - theirs)
    print(
        f"\nThe bills differ by {gaps.sum() / np.abs(theirs).sum():.2%} of their size, and by {gaps.max():.3f} at most."
    )


def planning_district(homes: int) -> dict:
    """The district on the demo's profiles, with a battery under every other roof that has PV."""
    chance, data = random.Random(2), district(homes, "regional")
    for home in data["customers"]:
        home |= {"profile": "profiles.csv", "load_kw": {f"H0-{chance.choice('ABC')}_pload": 6 * home["load_kw"]}}
        if "pv_kw" in home:
            home["pv_kw"] = {f"PV{chance.choice('568')}": 4 * home["pv_kw"]}
            if chance.random() < 0.5:
                home["battery"] = {"capacity_kwh": (kwh := chance.randint(5, 15)), "power_kw": kwh / 2}
    data["market"] |= {"alpha": 0, "sharing": True, "seller_share": "scarcity"}
    return data | {"control": {"controller": "plan"}, "network": {"bridged": True}}


def rounds(folder: Path) -> None:
    shutil.copy(example("rural1").parent / "profiles.csv", folder)
    print("\n| Homes | Slots cleared | `median_plan_rounds` |\n|--:|--:|--:|")
    for homes in 100, 1000:
        (site := folder / "site.toml").write_text(tomli_w.dumps(planning_district(homes)))
        report = gridpact("testbed", site, "--tick-minutes", 30, "--out", folder / str(homes))
        print(f"| {homes:,} | {report['slots_cleared']} of 24 | {report['median_plan_rounds']:g} |", flush=True)


def simulating(folder: Path) -> None:
    print("\n| A week, CPU seconds | `min-loss` | `plan` | Ratio |\n|---|--:|--:|--:|")
    for feeder, day in SIMULATED_WEEKS:
        out = folder / f"{feeder}-{day}"
        gridpact("import", "simbench", f"1-LV-{feeder}--2-sw", "--week", f"2016-{day}", "--out", out)
        week = *TODAY, "simulate", out / "site.toml", "--slots", 168, "--controller"
        without, with_ = cpu_s_side_by_side([*week, "min-loss"], [*week, "plan"])
        print(f"| `{feeder}`, {day} | {without:.1f} | {with_:.1f} | {with_ / without:.2f} |", flush=True)


if __name__ == "__main__":
    for part in emhass, rounds, simulating:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
