"""The forecaster's error on a site's profiles, beside persistence and the same hour yesterday.

usage: python benchmarks/forecast.py SITE.toml [DAYS]
"""

import sys
from pathlib import Path

import numpy as np

from gridpact.arrays import Floats
from gridpact.inputs.profiles import LOAD, PV
from gridpact.planning.forecast import STEP_S, History
from testbed.scenario import load_scenario


def errors_w(load_w: Floats, sun_w: Floats, start: int) -> Floats:
    """Return one home's errors by horizon (next hour, next day), method and hour."""
    history, quarters_w = History(), sun_w - load_w
    hours_w = quarters_w.reshape(-1, 4).mean(axis=1)
    next_hour, next_day = [], []

    for step in range(len(quarters_w) - 100):
        history.observe(start + step * STEP_S, load_w[step], sun_w[step])
        # The market opens in an hour's last quarter. Yesterday exists from the second day on.
        if step % 4 == 3 and (hour := step // 4 + 1) >= 24:
            ours = np.reshape(history.surplus_w(start + (step + 1) * STEP_S, 96), (24, 4)).mean(axis=1)
            guesses = np.array([ours, np.full(24, hours_w[hour - 1]), hours_w[hour - 24 : hour]])
            misses = guesses - hours_w[hour : hour + 24]
            next_hour.append(misses[:, 0])
            next_day.append(misses[:, hour // 24 % 24])
    return np.array([next_hour, next_day]).transpose(0, 2, 1)


def main(path: str, days: str = "366") -> None:
    scenario = load_scenario(Path(path), slots=24 * int(days), tick_minutes=15)
    power_w = scenario.profiles.means_w(scenario.start, STEP_S, 96 * int(days))
    errors = np.array([errors_w(*home, scenario.start) for home in zip(power_w[LOAD], power_w[PV], strict=True)])
    mean, root_mean_square = np.abs(errors).mean(axis=(0, 3)), np.sqrt((errors**2).mean(axis=(0, 3)))

    print("| Site | Horizon | gridpact | Persistence | Same hour yesterday |\n|---|---|--:|--:|--:|")
    for horizon, name in enumerate(("next hour", "next day")):
        cells = [f"{a:.0f} / {b:.0f}" for a, b in zip(mean[horizon], root_mean_square[horizon], strict=True)]
        print(f"| {scenario.site.id} | {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
