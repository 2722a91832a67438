"""Run by planning.py, in EMHASS's own venv: for each home's day on standard input, the battery's power and the time."""

import asyncio
import json
import logging
import sys
import time
from pathlib import Path

import emhass
import numpy as np
import pandas as pd
from emhass import utils
from emhass.optimization import Optimization

LOG, DATA = logging.getLogger("emhass"), Path(emhass.__file__).parent / "data"
PATHS = {"data_path": DATA, "associations_path": DATA / "associations.csv"}


def optimiser(battery: dict) -> Optimization:
    config = json.loads((DATA / "config_defaults.json").read_text()) | {
        "optimization_time_step": 60,
        "number_of_deferrable_loads": 0,
        "set_use_battery": True,
        "set_nodischarge_to_grid": False,
        "battery_nominal_energy_capacity": 1000 * battery["capacity_kwh"],
        "battery_minimum_state_of_charge": 0,
        "battery_maximum_state_of_charge": 1,
        "maximum_power_from_grid": 50_000,
        "maximum_power_to_grid": 50_000,
    }
    # EMHASS has its limits on the battery's side of the losses, and gridpact on the AC side.
    config["battery_charge_power_max"] = 1000 * battery["power_kw"] * battery["efficiency"]
    config["battery_discharge_power_max"] = 1000 * battery["power_kw"] / battery["efficiency"]
    params = asyncio.run(utils.build_params(PATHS, {"time_zone": "UTC"}, config, LOG))
    return Optimization(*utils.get_yaml_parse(params, LOG), "retail", "feed_in", "profit", PATHS, LOG, num_timesteps=24)


def main() -> None:
    solver = optimiser(json.loads(input()))
    hours = pd.date_range("2016-07-04", periods=24, freq="h", tz="UTC")
    for line in sys.stdin:
        day = json.loads(line)
        surplus_w, retail, feed_in = (np.array(day[key]) for key in ("surplus_w", "retail", "feed_in"))
        table = pd.DataFrame({"retail": retail, "feed_in": feed_in}, index=hours)
        started = time.perf_counter()
        result = solver.perform_optimization(
            table,
            surplus_w.clip(0),
            (-surplus_w).clip(0),
            retail,
            feed_in,
            soc_init=day["first"],
            soc_final=day["last"],
        )
        seconds = time.perf_counter() - started
        print(json.dumps({"battery_w": result["P_batt"].tolist(), "seconds": seconds}), flush=True)


if __name__ == "__main__":
    main()
