"""The site file that `gridpact init` writes."""

import json
import os
import re
import tomllib
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

from gridpact.errors import InputError
from gridpact.inputs.hints import MeterFile
from gridpact.inputs.meter import MeterFiles
from gridpact.inputs.recommended import RECOMMENDED_TERMS
from gridpact.inputs.tables.words import fold

_HEAD = """\
# A gridpact site. "gridpact check" on this file lists whatever is wrong with it.
version = 1
id = "street"               # letters, digits, - and _
name = "Our street"
timezone = {zone}
currency = "{currency}"

{terms}
{tariff}
{grid}\
# Each customer follows a meter export (profile), or has a steady load_kw and pv_kw.
# Where an export does not say everything: profile = {{ file = "house.csv", unit = "kWh", fill_gaps = true }}
# To add a battery:                        battery = {{ capacity_kwh = 10, power_kw = 5 }}
# For a real device:                       meter = {{ driver = "p1", address = "/dev/ttyUSB0" }}
"""
_TARIFF = """\
# Prices are per kWh. These are examples: put in your own.
# With more than one tariff, each customer names its own.
[tariffs.standard]
retail_price = 0.30
feed_in_price = 0.08
# retail_price = [{ from = "07:00", price = 0.34 }, { from = "22:00", price = 0.24 }]
# retail_price = { file = "day-ahead.csv", markup = 0.15, vat_percent = 19 }
"""
_GRID = """\
# One cable along the street. Real lengths make the losses real; the bills hardly depend on them.
[grid]
busbar = "transformer"
lines = [
{lines}
]

"""
_EXAMPLES = {
    "solar-home": "load_kw = 0.5\npv_kw = 4.0\ninverter_kva = 5",
    "house": "load_kw = 1.2",
    "shop": "load_kw = 3.5",
}


def starter_site(folder: Path, exports: list[Path], zone: str, scheme: str | None = None) -> str:
    """The members in an operator's file may live anywhere, so they get no grid."""
    schemes = tomllib.loads(files("gridpact.inputs").joinpath("schemes.toml").read_text("utf-8"))
    if scheme is not None and scheme not in schemes:
        raise InputError(f'--scheme is "{scheme}"; choose from {", ".join(schemes)}')
    chosen = schemes[scheme] if scheme else {"currency": "EUR", "tariff": _TARIFF, "slot_minutes": 60}

    homes, grid = dict[str, str](), ""
    for number, (name, settings) in enumerate(_homes(folder, exports, zone), 1):
        if not name or name in homes or name == "pcc" or name.startswith("region-"):
            name = f"home-{number}-{name}"[:48].strip("-")
        homes[name] = settings
    if not any(settings.startswith("metering_point") for settings in homes.values()):
        homes, grid = _along_a_cable(homes or _EXAMPLES)

    terms = RECOMMENDED_TERMS.replace("slot_minutes = 60", f"slot_minutes = {chosen['slot_minutes']}")
    terms = terms.replace("# or 30 or 15", "# 60, 30 or 15")
    head = _HEAD.format(zone=json.dumps(zone), terms=terms, grid=grid, **chosen)
    return head + "\n".join(f'[[customers]]\nid = "{name}"\n{settings}\n' for name, settings in homes.items())


def _homes(folder: Path, exports: list[Path], zone: str) -> Iterator[tuple[str, str]]:
    def slug(text: str) -> str:
        return re.sub(r"[^a-z0-9]+", "-", fold(text))[:40].strip("-")

    for export in exports:
        profile = f"profile = {json.dumps(os.path.relpath(export, folder), ensure_ascii=False)}"
        try:
            points = MeterFiles(zone).members(Path(), MeterFile(file=str(export)))
        except InputError:  # which `check` names, with the hint that settles it
            points = []
        if len(points) < 2:
            yield slug(export.stem), profile
            continue
        for number, point in enumerate(points, 1):
            yield f"member-{number}", f"metering_point = {json.dumps(point, ensure_ascii=False)}\n{profile}"


def _along_a_cable(homes: dict[str, str]) -> tuple[dict[str, str], str]:
    buses = ["transformer", *(f"bus-{number}" for number in range(1, len(homes) + 1))]
    lines = [
        f'  {{ id = "line-{number}", from = "{buses[number - 1]}", to = "{buses[number]}", length_m = 30 }},'
        for number in range(1, len(buses))
    ]
    placed = {name: f'bus = "{bus}"\n{homes[name]}' for name, bus in zip(homes, buses[1:], strict=True)}
    return placed, _GRID.format(lines="\n".join(lines))
