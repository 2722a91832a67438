"""Whether a street's cars keep a transformer within its rating, where it has little to spare for the night.

In every other pair of streets the houses' use jumps about, and the cars differ more in power and in their times.

usage: python benchmarks/tight_streets.py [FIRST-SEED [STREETS [TICK-MINUTES]]]
"""

import random
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
import tomli_w

from testbed.processes import cores

from usage import gridpact

NIGHT = [{"from": "02:00", "price": 0.2}, {"from": "05:00", "price": 0.35}]
HOUSE_KW, EVENING_KW, HOURS = 0.5, 2.5, 13
HALF_HOURS = 144


def street(seed):
    """The site and its houses' use. The cars need up to 85 % of what those leave of the transformer overnight."""
    chance, is_uneven = random.Random(seed), seed % 4 >= 2
    needs_kwh = [chance.randint(10, 30) for _ in range(chance.choice([3, 4, 6, 8, 12]))]
    houses_kwh = len(needs_kwh) * (HOUSE_KW * (HOURS - 4) + EVENING_KW * 4)
    rating_kva = round((sum(needs_kwh) / chance.choice([0.6, 0.75, 0.85]) + houses_kwh) / HOURS)

    def home(number, kwh):
        car = {"kind": "car", "power_kw": chance.choice([11, 11, 7.4]), "needs": [{"kwh": kwh, "by": "07:00"}]}
        car["arrives"] = chance.choice(["17:00", "18:00", "18:30"])
        if is_uneven:
            car["power_kw"] = chance.choice([11, 11, 7.4, 3.7])
            car["arrives"] = chance.choice(["16:15", "17:00", "18:00", "18:30", "19:45"])
            car["needs"][0]["by"] = chance.choice(["06:00", "06:30", "07:00", "07:45", "08:00"])
        return {"id": f"h{number}", "bus": "a", "profile": "houses.csv", "load_kw": f"h{number}", "flexible": [car]}

    def house_kw(half_hour):
        return (EVENING_KW if 36 <= half_hour % 48 < 44 else HOUSE_KW) * (chance.uniform(0.4, 1.3) if is_uneven else 1)

    homes = [home(*each) for each in enumerate(needs_kwh)]
    houses_kw = [[round(house_kw(half_hour), 3) for _ in homes] for half_hour in range(HALF_HOURS)]
    site = {
        "id": "tight",
        "market": {"alpha": 0, "sharing": True, "seller_share": "scarcity"},
        "control": {"controller": "plan"},
        "tariffs": {"all": {"retail_price": NIGHT if seed % 2 else 0.3}},
        "grid": {
            "busbar": "t",
            "transformer": {"rating_kva": max(rating_kva, max(map(sum, houses_kw)) + 2)},
            "lines": [{"id": "l", "from": "t", "to": "a", "length_m": 80}],
        },
        "customers": homes,
    }
    return site, houses_kw


def simulated(seed, tick_minutes):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        site, houses_kw = street(seed)
        starts = pd.date_range("2026-02-01", periods=HALF_HOURS, freq="30min", tz="UTC", name="start")
        pd.DataFrame(houses_kw, starts, [home["id"] for home in site["customers"]]).to_csv(folder / "houses.csv")
        (folder / "site.toml").write_text(tomli_w.dumps(site))
        flags = "--slots", 57, "--tick-minutes", tick_minutes, "--out", folder / "run"
        return gridpact("simulate", folder / "site.toml", *flags)


def main(first=400, streets=80, tick_minutes=3):
    with ThreadPoolExecutor(cores()) as threads:
        reports = [*threads.map(partial(simulated, tick_minutes=tick_minutes), range(first, first + streets))]
    over = sorted((each["max_loading"], each["hours_over_limit"]) for each in reports if each["max_loading"] > 1.02)
    print(f"{streets - len(over)} of {streets} streets stay within 102 % for two nights.")
    print("The others:", ", ".join(f"{loading:.0%} for {60 * hours:.0f} minutes" for loading, hours in over) or "none")
    print(f"Missed: {sum(each['missed_kwh'] for each in reports):g} kWh.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
