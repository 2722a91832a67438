"""A network that pandapower saved as JSON. Only its tables are read, so nothing that the file names is run."""

from pathlib import Path
from typing import Any

from gridpact.errors import InputError
from gridpact.files import new_folder, parse_json, read_text
from gridpact.inputs.grids.pandapower.customers import CONSTANT, Imported, LowVoltageGrid, write_site
from gridpact.inputs.grids.pandapower.topology import Tables

_COMMENT = """\
The low-voltage grid of a pandapower network. Each power is the network's own, as a constant.
To follow a meter in its place, give the customer a profile and remove its load_kw and pv_kw.
"""


def import_pandapower(path: Path, out: Path, *, zone: str, transformer: int | None) -> Imported:
    document = parse_json(read_text(path), source=str(path))
    try:
        network = LowVoltageGrid(_tables(document, str(path)), str(path), transformer)
        customers = network.customers(lambda _, element, field: {CONSTANT: 1000 * getattr(element, field)}, None)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        cause = f"{type(error).__name__}: {str(error).splitlines()[0]}"
        raise InputError(
            f"{path}: is not a whole pandapower network ({cause}); save it with pandapower.to_json"
        ) from None

    if not customers:
        raise InputError(f"{path}: has no load, generator or storage on its low-voltage grid; add one")
    new_folder(out)
    fields: dict[str, object] = {"id": "site", "timezone": zone, "grid": network.feeder(), "customers": customers}
    return write_site(out, fields, source=str(path), comment=_COMMENT, notes=network.notes)


def _tables(document: Any, source: str) -> Tables:
    def unpacked(value: Any) -> Any:
        return parse_json(inner, source=source) if isinstance(inner := value["_object"], str) else inner

    tables = {}
    for name, value in unpacked(document).items():
        if isinstance(value, dict) and value.get("_class") == "DataFrame" and not name.startswith("res_"):
            frame = unpacked(value)
            if {"columns", "index", "data"} <= frame.keys() and not value.get("is_multiindex"):
                if {"p_kw", "sn_kva"} & set(frame["columns"]):
                    raise InputError(
                        f"{source}: is from pandapower version 1, with other units and signs; "
                        "load it with pandapower.from_json in a newer one, and save it again"
                    )
                rows = (dict(zip(frame["columns"], cells, strict=True)) for cells in frame["data"])
                tables[name] = dict(zip(frame["index"], rows, strict=True))
    return tables
