"""The low-voltage part of a pandapower network, as a feeder and its customers."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from console.grids.site_text import site_text
from gridpact.errors import InputError
from gridpact.files import write_file
from gridpact.schema import parse
from gridpact.site import Site

# Gives a load's or a generator's active or reactive power, in the form that a site file has it.
Shape = Callable[[str, Any, str], dict[str, float]]
CONSTANT = ""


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
    write_file(out / "site.toml", site_text(site, comment))
    return Imported(out / "site.toml", site, notes)


class Network:
    def __init__(self, net: Any, source: str) -> None:
        self._net, self._source = net, source
        self.notes: list[str] = []
        if len(net.trafo) != 1:
            raise InputError(f"{source}: has {len(net.trafo)} transformers; a site has one")
        self._trafo = net.trafo.iloc[0]

    def feeder(self) -> dict[str, object]:
        net, trafo = self._net, self._trafo
        base_ohm = trafo.vn_lv_kv**2 / trafo.sn_mva
        reactance_percent = math.sqrt(trafo.vk_percent**2 - trafo.vkr_percent**2)
        return {
            "busbar": f"bus-{trafo.lv_bus}",
            "voltage_v": 1000 * float(net.bus.vn_kv[trafo.lv_bus]),
            "source_pu": float(net.ext_grid.vm_pu.iloc[0]),
            "transformer": {
                "rating_kva": 1000 * float(trafo.sn_mva),
                "resistance_ohm": float(base_ohm * trafo.vkr_percent / 100),
                "reactance_ohm": float(base_ohm * reactance_percent / 100),
            },
            "lines": [
                {
                    "id": f"line-{line.Index}",
                    "from": f"bus-{line.from_bus}",
                    "to": f"bus-{line.to_bus}",
                    "length_m": 1000 * line.length_km,
                    "resistance_ohm_per_km": line.r_ohm_per_km / line.parallel,
                    "reactance_ohm_per_km": line.x_ohm_per_km / line.parallel,
                    "rating_a": 1000 * line.max_i_ka * line.parallel,
                }
                for line in net.line.itertuples()
            ],
        }

    def customers(self, shape: Shape, profile: str | None) -> list[dict[str, object]]:
        """Everything on one bus is one customer."""
        elements: dict[int, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for table in ("load", "sgen", "storage"):
            for element in self._net[table].itertuples():
                elements[element.bus][table].append(element)
        return [_customer(bus, elements[bus], shape, profile) for bus in sorted(elements)]


def _customer(bus: int, own: dict[str, list[Any]], shape: Shape, profile: str | None) -> dict[str, object]:
    def power(table: str, field: str) -> object:
        mix: dict[str, float] = defaultdict(float)
        for element in own[table]:
            for column, factor in shape(table, element, field).items():
                mix[column] += factor
        return mix.get(CONSTANT) or {column: factor for column, factor in mix.items() if factor} or None

    def rating_kva(table: str) -> float:
        return sum(1000 * max(abs(each.p_mw), 0 if math.isnan(each.sn_mva) else each.sn_mva) for each in own[table])

    inverter_kva = rating_kva("sgen") + rating_kva("storage")
    fields: dict[str, object] = {
        "id": f"home-{bus}",
        "bus": f"bus-{bus}",
        "connection_kw": max(30, 10 * math.ceil((rating_kva("load") + inverter_kva) * 1.1 / 10)),
        "inverter_kva": inverter_kva or None,
        "profile": profile,
        "load_kw": power("load", "p_mw"),
        "load_kvar": power("load", "q_mvar"),
        "pv_kw": power("sgen", "p_mw"),
    }
    if capacity_kwh := sum(1000 * each.max_e_mwh for each in own["storage"]):
        fields["battery"] = {"capacity_kwh": capacity_kwh, "power_kw": rating_kva("storage")}
    return {key: value for key, value in fields.items() if value is not None}
