"""How long `gridpact share` takes for a year of quarter-hours, and how much memory.

usage: python benchmarks/community.py [MEMBERS [DAYS [FOLDER]]]

Given a folder, it only writes the operator's made-up file there.
"""

import sys
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from usage import usage_of

ZONE = ZoneInfo("Europe/Vienna")


def write_export(path, members, days, first=datetime(2026, 1, 1, tzinfo=ZONE)):
    """One in five has a solar roof, and so a column each way."""
    chance, hours = np.random.default_rng(0), np.arange(96 * days) / 4
    sun = np.sin((hours % 24 - 6) * np.pi / 13).clip(0) * np.repeat(chance.uniform(0.2, 1, days), 96)
    columns = {}
    for number in range(members):
        point = f"AT00300004020000000000000{30_000_001 + number}"
        use_kwh = chance.gamma(2, chance.uniform(0.03, 0.09), len(hours)) * (
            1 + 0.5 * np.sin((hours - 13) * np.pi / 12)
        )
        net_kwh = use_kwh - sun * chance.uniform(1, 2.5) * (number % 5 == 0)
        columns[f"{point} Bezug [kWh]"] = net_kwh.clip(0)
        if number % 5 == 0:
            columns[f"{point} Einspeisung [kWh]"] = (-net_kwh).clip(0)
    with path.open("w") as file:
        print("Zeitpunkt", *columns, sep=";", file=file)
        for step, row in enumerate(np.array([*columns.values()]).T):
            moment = (first.astimezone(UTC) + timedelta(minutes=15 * step)).astimezone(ZONE)
            print(f"{moment:%d.%m.%Y %H:%M}", *(f"{kwh:z.3f}".replace(".", ",") for kwh in row), sep=";", file=file)


def measured(label, *arguments):
    used = usage_of(*arguments)
    print(f"{label}: {used.seconds:.1f} s, {used.peak_mb:.0f} MB", flush=True)


def main(members=100, days=365, folder=None):
    if folder:
        return write_export(Path(folder, "community.csv"), int(members), int(days), datetime(2026, 6, 1, tzinfo=ZONE))
    with tempfile.TemporaryDirectory() as scratch:
        export, site, out = (Path(scratch, name) for name in ("export.csv", "site.toml", "out"))
        write_export(export, int(members), int(days))
        measured("init", "init", site, "--meter", export, "--scheme", "at-eeg", "--timezone", ZONE)
        measured("share", "share", site, "--out", out)
        measured("share again", "share", site, "--out", out)
        measured("bill", "bill", out)
        measured("replay", "replay", out)
        return print(f"ledger: {(out / 'ledger.sqlite').stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main(*sys.argv[1:])
