"""Whether a street's cars keep a transformer within its rating, where it has little to spare for the night.

usage: python benchmarks/tight_streets.py [FIRST-SEED [STREETS [TICK-MINUTES]]]
"""

import json
import random
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import tomli_w

from testbed.processes import cores, python_module

NIGHT = [{"from": "02:00", "price": 0.2}, {"from": "05:00", "price": 0.35}]
HOUSE_KW, EVENING_KW, HOURS = 0.5, 2.5, 13


def street(seed):
    """The cars need 60 to 85 % of what the houses leave of the transformer, from 18:00 to 07:00."""
    chance = random.Random(seed)
    needs_kwh = [chance.randint(10, 30) for _ in range(chance.choice([3, 4, 6, 8, 12]))]
    houses_kwh = len(needs_kwh) * (HOUSE_KW * (HOURS - 4) + EVENING_KW * 4)
    rating_kva = round((sum(needs_kwh) / chance.choice([0.6, 0.75, 0.85]) + houses_kwh) / HOURS)

    def home(number, kwh):
        car = {"kind": "car", "power_kw": chance.choice([11, 11, 7.4]), "needs": [{"kwh": kwh, "by": "07:00"}]}
        car["arrives"] = chance.choice(["17:00", "18:00", "18:30"])
        return {"id": f"h{number}", "bus": "a", "profile": "house.csv", "load_kw": "house", "flexible": [car]}

    return {
        "id": "tight",
        "market": {"alpha": 0, "sharing": True, "seller_share": "scarcity"},
        "control": {"controller": "plan"},
        "tariffs": {"all": {"retail_price": NIGHT if seed % 2 else 0.3}},
        "grid": {
            "busbar": "t",
            "transformer": {"rating_kva": max(rating_kva, EVENING_KW * len(needs_kwh) + 2)},
            "lines": [{"id": "l", "from": "t", "to": "a", "length_m": 80}],
        },
        "customers": [home(*each) for each in enumerate(needs_kwh)],
    }


def simulated(seed, tick_minutes):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        powers_kw = [EVENING_KW if 18 <= hour % 24 < 22 else HOUSE_KW for hour in range(72)]
        rows = [f"2026-02-{1 + hour // 24:02}T{hour % 24:02}:00Z,{kw}\n" for hour, kw in enumerate(powers_kw)]
        (folder / "house.csv").write_text("start,house\n" + "".join(rows))
        (folder / "site.toml").write_text(tomli_w.dumps(street(seed)))
        flags = "--slots", 56, "--tick-minutes", tick_minutes, "--out", folder / "run", "--json"
        command = python_module("gridpact_cli", "simulate", folder / "site.toml", *flags)
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def main(first=200, streets=40, tick_minutes=3):
    with ThreadPoolExecutor(cores()) as threads:
        reports = [*threads.map(partial(simulated, tick_minutes=tick_minutes), range(first, first + streets))]
    over = sorted((each["max_loading"], each["hours_over_limit"]) for each in reports if each["max_loading"] > 1.02)
    print(f"{streets - len(over)} of {streets} streets stay within 102 % for two nights.")
    print("The others:", ", ".join(f"{loading:.0%} for {60 * hours:.0f} minutes" for loading, hours in over) or "none")
    print(f"Missed: {sum(each['missed_kwh'] for each in reports):g} kWh.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
