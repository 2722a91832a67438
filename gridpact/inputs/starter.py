"""The site file that `gridpact init` writes."""

import json
import os
import re
from pathlib import Path

from gridpact.inputs.recommended import RECOMMENDED_TERMS
from gridpact.inputs.words import fold

_HEAD = """\
# A gridpact site. "gridpact check" on this file lists whatever is wrong with it.
version = 1
id = "street"               # letters, digits, - and _
name = "Our street"
timezone = {zone}
currency = "EUR"

{terms}
# Prices are per kWh. These are examples: put in your own.
# With more than one tariff, each customer names its own.
[tariffs.standard]
retail_price = 0.30
feed_in_price = 0.08
# retail_price = [{{ from = "07:00", price = 0.34 }}, {{ from = "22:00", price = 0.24 }}]
# retail_price = {{ file = "day-ahead.csv", markup = 0.15, vat_percent = 19 }}

# One cable along the street. Real lengths make the losses real; the bills hardly depend on them.
[grid]
busbar = "transformer"
lines = [
{lines}
]

# Each customer follows a meter export (profile), or has a steady load_kw and pv_kw.
# Where an export does not say everything: profile = {{ file = "house.csv", unit = "kWh", fill_gaps = true }}
# To add a battery:                        battery = {{ capacity_kwh = 10, power_kw = 5 }}
# For a real device:                       meter = {{ driver = "p1", address = "/dev/ttyUSB0" }}
"""
_EXAMPLES = {
    "solar-home": "load_kw = 0.5\npv_kw = 4.0\ninverter_kva = 5",
    "house": "load_kw = 1.2",
    "shop": "load_kw = 3.5",
}


def starter_site(folder: Path, exports: list[Path], zone: str) -> str:
    homes = {}
    for number, export in enumerate(exports, 1):
        name = re.sub(r"[^a-z0-9]+", "-", fold(export.stem))[:40].strip("-")
        if not name or name in homes or name == "pcc" or name.startswith("region-"):
            name = f"home-{number}-{name}"[:48].strip("-")
        homes[name] = f"profile = {json.dumps(os.path.relpath(export, folder), ensure_ascii=False)}"

    homes = homes or _EXAMPLES
    buses = ["transformer", *(f"bus-{number}" for number in range(1, len(homes) + 1))]
    lines = [
        f'  {{ id = "line-{number}", from = "{buses[number - 1]}", to = "{buses[number]}", length_m = 30 }},'
        for number in range(1, len(buses))
    ]
    customers = [
        f'[[customers]]\nid = "{name}"\nbus = "{bus}"\n{homes[name]}\n'
        for name, bus in zip(homes, buses[1:], strict=True)
    ]
    return _HEAD.format(zone=json.dumps(zone), terms=RECOMMENDED_TERMS, lines="\n".join(lines)) + "\n".join(customers)
