"""Checks that each real sample file gives its answer. usage: python .ci/samples.py SAMPLES"""

import json
import math
import re
import subprocess
import sys
from pathlib import Path


def imported(path, answer):
    zone = re.search(r"Europe/\w+", answer["timezone"])
    command = ["gridpact", "import", answer["kind"], path, "--timezone", zone[0] if zone else "UTC", "--json"]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode == 2 and "--unit" in result.stderr:
        result = subprocess.run([*command, "--unit", "kWh"], capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)

    got = json.loads(result.stdout)
    yield "first_start", got["first_start"], answer.get("first_interval_start_utc") or answer["first_reading_utc"]
    yield "last_end", got["last_end"], answer.get("last_interval_end_utc") or answer["last_reading_utc"]
    for name in "intervals", "missing_intervals", "import_kwh", "export_kwh":
        if name in answer:
            yield name, got[name], answer[name] or 0
    if answer["kind"] == "tariff":
        yield "mean", 1000 * got["mean_price"], answer["mean"]


CHECKS = {"meter": imported, "tariff": imported}


def main(folder):
    wrong = 0
    for name, answer in json.loads((folder / "answers.json").read_text()).items():
        if answer["kind"] not in CHECKS:
            continue
        faults = [
            f"{field} is {got}, not {wanted}"
            for field, got, wanted in CHECKS[answer["kind"]](folder / name, answer)
            if not (math.isclose(got, wanted, abs_tol=5e-4) if isinstance(wanted, float) else got == wanted)
        ]
        print(f"{name}: {'; '.join(faults) or 'right'}")
        wrong += bool(faults)
    return wrong


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
