"""The low-voltage part of a pandapower network, as a feeder and its customers."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from gridpact.files import write_file
from gridpact.inputs.grids.pandapower.topology import Tables, Topology, is_on, number
from gridpact.inputs.grids.site_text import site_text
from gridpact.schema import parse
from gridpact.site import Site
from gridpact.wiring import NAMES, Phase, shares_of

# Gives a load's or a generator's active or reactive power, in the form that a site file has it.
Shape = Callable[[str, Any, str], dict[str, float]]
CONSTANT = ""
# Gives the settings of a load that is to be flexible.
Steer = Callable[[Any], dict[str, object] | None]

_ROLES = {
    "load": "load",
    "asymmetric_load": "load",
    "sgen": "sgen",
    "asymmetric_sgen": "sgen",
    "gen": "sgen",
    "storage": "storage",
}
_UNMODELLED = ("motor", "shunt", "ward", "xward", "impedance", "trafo3w", "dcline", "svc", "ssc", "tcsc", "vsc")


@dataclass(frozen=True)
class Imported:
    path: Path
    site: Site
    notes: list[str]

    @property
    def document(self) -> dict[str, object]:
        counts = {"buses": len(self.site.tree), "customers": len(self.site.customers)}
        return {"site": str(self.path), **counts, "ders": self._ders, "notes": self.notes}

    @property
    def lines(self) -> list[str]:
        customers = f"{len(self.site.customers)} customers, {self._ders} of them with PV or a battery"
        return [f"Wrote {self.path}: {len(self.site.tree)} buses and {customers}.", *self.notes]

    @property
    def _ders(self) -> int:
        return sum(customer.is_der for customer in self.site.customers)


def write_site(out: Path, fields: dict[str, object], *, source: str, comment: str, notes: list[str]) -> Imported:
    site = parse(Site, fields | {"tariffs": {"standard": {"retail_price": 0.3}}}, source=source)
    if not any(customer.is_der for customer in site.customers):
        notes = [*notes, "Nobody has anything to sell yet: give some customers pv_kw, a battery or a profile."]
    write_file(out / "site.toml", site_text(site, comment))
    return Imported(out / "site.toml", site, notes)


class LowVoltageGrid:
    """`tables` are pandapower's, each as its rows by index."""

    def __init__(self, tables: Tables, source: str, transformer: int | None = None) -> None:
        self._tables, self._topology = tables, Topology(tables, source, transformer)
        self.notes = self._topology.notes

    def feeder(self) -> dict[str, object]:
        return self._topology.feeder

    def customers(self, shape: Shape, profile: str | None, steer: Steer = lambda _: None) -> list[dict[str, object]]:
        """Everything on one bus is one customer."""
        elements: dict[int, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for table, role in _ROLES.items():
            rows = self._tables.get(table, {})
            kept = {i for i, row in rows.items() if is_on(row) and row["bus"] in self._topology.supplied}
            self._topology.leave_out(table, rows.keys() - kept, "out of service or not on this low-voltage grid")
            for element in (each for index in sorted(kept) for each in _by_phase(rows[index])):
                # A load that only gives power is a generator, and the other way round.
                if element.p_mw < 0 and role != "storage":
                    element.p_mw, element.q_mvar = -element.p_mw, -element.q_mvar
                    elements[element.bus]["sgen" if role == "load" else "load"].append(element)
                else:
                    elements[element.bus][role].append(element)
            if table.startswith("asymmetric") and any(rows[index].get("type") == "delta" for index in kept):
                self.notes.append(f"An {table} in delta is taken to lie between each phase and the neutral.")

        for table in _UNMODELLED:
            self._topology.leave_out(table, self._tables.get(table, {}), "not modelled")
        return [
            _customer(bus, self._topology.supplied[bus], elements[bus], shape, profile, steer)
            for bus in sorted(elements)
        ]


def _by_phase(row: dict[str, Any]) -> list[SimpleNamespace]:
    """An asymmetric element is one for each phase that it is on."""

    def part(phase: str, infix: str, rating_share: float = 1) -> SimpleNamespace:
        powers = {f"{kind}_{unit}": number(row, f"{kind}{infix}_{unit}") for kind, unit in (("p", "mw"), ("q", "mvar"))}
        powers = {name: power * number(row, "scaling", 1) for name, power in powers.items()}
        sizes = {name: rating_share * number(row, name) for name in ("sn_mva", "max_e_mwh")}
        return SimpleNamespace(**row | sizes | powers | {"phase": phase})

    used = [name for name in NAMES if number(row, f"p_{name}_mw") or number(row, f"q_{name}_mvar")]
    return [part(name, f"_{name}", 1 / len(used)) for name in used] or [part("abc", "")]


def _phase(elements: list[Any]) -> Phase | None:
    """In proportion to their active power."""
    if len(names := {each.phase for each in elements}) < 2:
        return next(iter(names - {"abc"}), None)
    weights = [each.p_mw for each in elements] if any(each.p_mw for each in elements) else [1] * len(elements)
    parts = np.average([shares_of(each.phase) for each in elements], axis=0, weights=weights)
    return {name: part for name, part in zip(NAMES, parts.tolist(), strict=True) if part}


def _customer(
    bus: int, at: str, own: dict[str, list[Any]], shape: Shape, profile: str | None, steer: Steer
) -> dict[str, object]:
    flexible = [(element, settings) for element in own["load"] if (settings := steer(element))]
    steered = {id(element) for element, _ in flexible}

    def power(table: str, field: str) -> object:
        mix: dict[str, float] = defaultdict(float)
        for element in (each for each in own[table] if field != "p_mw" or id(each) not in steered):
            for column, factor in shape(table, element, field).items():
                mix[column] += factor
        return mix.get(CONSTANT) or {column: factor for column, factor in mix.items() if factor} or None

    def rating_kva(table: str) -> float:
        return sum(1000 * max(abs(each.p_mw), each.sn_mva) for each in own[table])

    inverter_kva = rating_kva("sgen") + rating_kva("storage")
    fields: dict[str, object] = {
        "id": f"home-{bus}",
        "bus": at,
        "connection_kw": max(30, 10 * math.ceil((rating_kva("load") + inverter_kva) * 1.1 / 10)),
        "inverter_kva": inverter_kva or None,
        "profile": profile,
        "load_kw": power("load", "p_mw"),
        "load_kvar": power("load", "q_mvar"),
        "pv_kw": power("sgen", "p_mw"),
    }
    fields["phase"] = phase = _phase(own["load"])
    if own["sgen"] and (pv_phase := _phase(own["sgen"])) != phase:
        fields["pv_phase"] = pv_phase or "abc"
    if capacity_kwh := sum(1000 * each.max_e_mwh for each in own["storage"]):
        battery = {"capacity_kwh": capacity_kwh, "power_kw": rating_kva("storage") or capacity_kwh / 2}
        fields["battery"] = battery | ({"phase": "abc"} if phase else {})
    kinds = [settings["kind"] for _, settings in flexible]
    fields["flexible"] = [
        {"id": f"{kind}-{kinds[: place + 1].count(kind)}" if kinds.count(kind) > 1 else kind}
        | settings
        | {"power_kw": 1000 * element.p_mw, "use_kw": shape("load", element, "p_mw")}
        for place, (kind, (element, settings)) in enumerate(zip(kinds, flexible, strict=True))
    ] or None
    return {key: value for key, value in fields.items() if value is not None}
