"""A SimBench low-voltage grid with its profiles for 2016."""

from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from gridpact.arrays import Flags, Ints
from gridpact.errors import InputError
from gridpact.files import new_folder, write_file
from gridpact.inputs.grids.pandapower.customers import Imported, LowVoltageGrid, write_site
from gridpact.units import iso, parse_time

_ZONE = "Europe/Berlin"
_CREDIT = """\
The grid and the profiles are {code} of SimBench (simbench.de), by the University
of Kassel, TU Dortmund, RWTH Aachen and Fraunhofer IEE. They are under the Open Database License
1.0 (opendatacommons.org/licenses/odbl/1-0), and so are this file and profiles.csv.
"""
# By the start of a profile's name: chargers at home and at work, and heat pumps on air and on soil.
_FLEXIBLE: dict[str, dict[str, object]] = {
    "HLS": {"kind": "car", "needs": [{"by": "07:00"}]},
    "APLS": {"kind": "car", "needs": [{"by": "17:00"}]},
    "Air": {"kind": "heat-pump", "shift_hours": 3},
    "Soil": {"kind": "heat-pump", "shift_hours": 3},
}


def import_simbench(code: str, out: Path, weeks: list[str], *, flexible: bool = False) -> Imported:
    try:
        import simbench
    except ImportError:
        raise InputError("import simbench needs the extra \"grids\"; install it with pip install '.[grids]'") from None
    if code not in simbench.collect_all_simbench_codes(hv_level="LV"):
        kinds = "rural1, rural2, rural3, semiurb4, semiurb5 or urban6"
        raise InputError(f'"{code}" is not a SimBench low-voltage grid; write 1-LV-rural1--2-sw, with {kinds}')

    # The year's rows are in local time, without gaps, so their count gives each one's moment.
    starts = parse_time("2016-01-01", _ZONE) + 900 * np.arange(366 * 96)
    kept = _rows_of(weeks, starts)
    new_folder(out)

    net = simbench.get_simbench_net(code)
    tables = {name: table.to_dict("index") for name, table in net.items() if hasattr(table, "columns")}
    network, columns = LowVoltageGrid(tables, code), {}

    def shape(table: str, element: Any, field: str) -> dict[str, float]:
        source, name = "renewables", element.profile
        if table == "load":
            source, name = "load", name + ("_pload" if field == "p_mw" else "_qload")
        values = net.profiles[source][name].to_numpy()[kept]
        columns[name] = values if field == "q_mvar" else values.clip(0)
        return {name: 1000 * getattr(element, field)}

    def steer(element: Any) -> dict[str, object] | None:
        return _FLEXIBLE.get(element.profile.partition("_")[0]) if flexible else None

    fields: dict[str, object] = {
        "id": code.split("-")[2],
        "name": f"SimBench {code}",
        "timezone": _ZONE,
        "grid": network.feeder(),
        "customers": network.customers(shape, "profiles.csv", steer),
    }
    names = sorted(columns)
    table = np.column_stack([columns[name] for name in names]).round(4).tolist()
    rows = [
        ",".join([iso(start), *(f"{value:zg}" for value in row)])
        for start, row in zip(starts[kept], table, strict=True)
    ]
    write_file(out / "profiles.csv", "\n".join([",".join(["start", *names]), *rows, ""]))
    return write_site(out, fields, source=code, comment=_CREDIT.format(code=code), notes=network.notes)


def _rows_of(weeks: list[str], starts: Ints) -> Flags:
    kept = np.full(len(starts), not weeks)
    for text in weeks:
        try:
            first = date.fromisoformat(text)
        except ValueError:
            first = date.min
        if first.year != 2016:
            raise InputError(f'--week is "{text}"; write a day of 2016, such as 2016-06-20')
        start, end = (parse_time(str(day), _ZONE) for day in (first, first + timedelta(days=7)))
        kept |= (start <= starts) & (starts < end)
    return kept
