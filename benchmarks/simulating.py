"""What `simulate` takes, beside release 0.1.0, which did not run the nodes' own machines.

usage: python benchmarks/simulating.py [year]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from usage import TODAY, cpu_s_side_by_side

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from releases.installations import RELEASED, install

WEEK, MONTH, YEAR = 168, 720, 8760
# Feeder, first day, slots and controller. The first three were profiled while making it faster.
RUNS = [
    ("rural1", "07-04", WEEK, "min-loss"),
    ("rural3", "01-01", WEEK, "min-loss"),
    ("rural3", "01-01", MONTH, "min-loss"),
    ("rural1", "04-04", MONTH, "min-loss"),
    ("rural2", "06-06", MONTH, "min-loss"),
    ("semiurb4", "10-17", MONTH, "min-loss"),
    ("semiurb5", "07-04", WEEK, "min-loss"),
    ("urban6", "02-08", WEEK, "min-loss"),
    ("rural2", "04-04", WEEK, "cbsc"),
    ("semiurb5", "04-04", WEEK, "peak-shaving"),
]


def main(folder: Path) -> None:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or the release would compile its libraries in every run
    release = [str(install(RELEASED[0]).programs / "gridpact")]
    runs = [("rural3", "01-01", YEAR, "min-loss")] if "year" in sys.argv[1:] else RUNS
    print("| CPU seconds | Slots | Controller | 0.1.0 | Today | Ratio |\n|---|--:|---|--:|--:|--:|")
    for feeder, day, slots, controller in runs:
        if not (site := folder / feeder).exists():
            importing = "import", "simbench", f"1-LV-{feeder}--2-sw", "--out", site
            subprocess.run([*release, *importing], check=True, stdout=subprocess.DEVNULL)
        arguments = "simulate", site / "site.toml", f"--start=2016-{day}", f"--controller={controller}"
        for program in release, TODAY:  # so that neither is timed while it compiles its source
            with tempfile.TemporaryDirectory() as out:
                subprocess.run([*program, *arguments, "--slots=1", "--out", out], check=True, stdout=subprocess.DEVNULL)
        then_s, today_s = cpu_s_side_by_side(*([*each, *arguments, f"--slots={slots}"] for each in (release, TODAY)))
        figures = f"{then_s:.1f} | {today_s:.1f} | {today_s / then_s:.2f}"
        print(f"| `{feeder}`, {day} | {slots} | `{controller}` | {figures} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
