"""Time and memory to read one year and ten years of quarter-hourly meter data.

usage: python benchmarks/reader.py
"""

import random
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from usage import usage_of


def write_export(path: Path, years: int) -> None:
    first, zone = datetime(2015, 1, 1, tzinfo=UTC), ZoneInfo("Europe/Berlin")
    chance = random.Random(1)
    with path.open("w") as file:
        file.write("Von;Bezug (kWh);Einspeisung (kWh)\n")
        for step in range(years * 365 * 96):
            start = (first + timedelta(minutes=15 * step)).astimezone(zone)
            file.write(f"{start:%d.%m.%Y %H:%M};0,{chance.randrange(999):03};0,{chance.randrange(499):03}\n")


def main() -> None:
    print("| Years | MB | Seconds | Peak memory, MB |\n|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for years in 1, 10:
            write_export(path := Path(folder, "export.csv"), years)
            used = usage_of("import", "meter", path, "--timezone", "Europe/Berlin")
            print(f"| {years} | {path.stat().st_size / 1e6:.1f} | {used.seconds:.1f} | {used.peak_mb:.0f} |")


if __name__ == "__main__":
    main()
