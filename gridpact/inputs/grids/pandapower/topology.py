"""The lines, switches and transformers of a pandapower network, as one radial feeder."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from gridpact.errors import InputError
from gridpact.grid.feeder import Line, Transformer, closing_loops

Tables = dict[str, dict[int, dict[str, Any]]]
# Where low voltage ends.
_HIGHEST_KV = 1
_NEXT_TO_NOTHING = 1e-6  # ohm per km


def is_on(row: dict[str, Any]) -> bool:
    return bool(row.get("in_service", True))


def number(row: dict[str, Any], key: str, otherwise: float = 0) -> float:
    value = row.get(key)
    return otherwise if value is None or not math.isfinite(value) else float(value)


class Topology:
    def __init__(self, tables: Tables, source: str, transformer: int | None) -> None:
        self._tables, self._source, self.notes = defaultdict(dict, tables), source, list[str]()
        self._name = self._merged_buses()
        lines, trafos = self._in_use("line", "l", "from_bus", "to_bus"), self._in_use("trafo", "t", "hv_bus", "lv_bus")
        trafos = {index: row for index, row in trafos.items() if self._kv(row["lv_bus"]) <= _HIGHEST_KV}
        if transformer is not None:
            if transformer not in trafos:
                raise InputError(f"{source}: has no low-voltage transformer {transformer}; choose from {list(trafos)}")
            trafos = {transformer: trafos[transformer]}

        infeeds = [row for row in self._tables["ext_grid"].values() if is_on(row) and row["bus"] in self._name]
        if not infeeds or not (trafos or self._kv(infeeds[0]["bus"]) <= _HIGHEST_KV):
            raise InputError(f"{source}: has no low-voltage grid with an ext_grid in service; add or switch on one")

        # One transformer is the site's. Several are branches of one site, whose busbar is the external grid.
        sole = next(iter(trafos.values())) if len(trafos) == 1 else None
        root = sole["lv_bus"] if sole else infeeds[0]["bus"]
        self._base_kv = self._kv(next((row["lv_bus"] for row in trafos.values()), root))
        if len(trafos) > 1:
            self._join_infeeds(infeeds, root, [*lines.values(), *trafos.values()])
        branches = [self._line(index, row) for index, row in lines.items()]
        if len(trafos) > 1:
            branches += [self._transformer_as_line(index, row) for index, row in trafos.items()]
            self.notes.append(
                f"The {len(trafos)} transformers are lines of the same impedance from one busbar, "
                f"at their neutral taps. --transformer takes one of them alone: {', '.join(map(str, trafos))}."
            )

        reached = _reach(self._name[root], branches)
        if transformer is None:
            self._refuse_another_grid([row["bus"] for row in infeeds if self._name[row["bus"]] not in reached], sole)
        self._refuse_loops(connected := [each for each in branches if each.start in reached])
        self.leave_out(
            "line", (i for i in lines if self._name[lines[i]["from_bus"]] not in reached), "not fed from here"
        )
        if sum(self._name[row["bus"]] in reached for row in infeeds) > (0 if sole else 1):
            self.notes.append("A further ext_grid on this grid is left out, since a site has one connection.")

        self.supplied = {
            bus: name for bus, name in self._name.items() if name in reached and self._kv(bus) <= _HIGHEST_KV
        }
        self.feeder: dict[str, object] = {
            "busbar": self._name[root],
            "voltage_v": 1000 * self._base_kv,
            "source_pu": number(infeeds[0], "vm_pu", 1) * (self._ratio(sole) if sole else 1),
            **({"transformer": self._transformer(sole)} if sole else {}),
            "lines": connected,
        }

    def leave_out(self, table: str, indices: Iterable[int], why: str) -> None:
        if labels := [self._label(table, index) for index in sorted(indices)]:
            more = f" and {len(labels) - 10} more" if len(labels) > 10 else ""
            self.notes.append(f"Left out, as {why}: {', '.join(labels[:10])}{more}.")

    def _join_infeeds(self, infeeds: list[dict[str, Any]], root: int, branches: list[dict[str, Any]]) -> None:
        """Transformers that each have an external grid of their own hang from one, as if it were the same."""
        for bus in (row["bus"] for row in infeeds if self._kv(row["bus"]) == self._kv(root) > _HIGHEST_KV):
            ends = ([row[key] for key in ("from_bus", "to_bus", "hv_bus", "lv_bus") if key in row] for row in branches)
            links = [self._branch("link", one, other, 1, 1, 0) for one, other in ends]
            if (old := self._name[bus]) not in _reach(self._name[root], links):
                self._name = {index: self._name[root] if name == old else name for index, name in self._name.items()}
                self.notes.append(f"The ext_grid at {self._label('bus', bus)} is taken for the same as the first.")

    def _refuse_another_grid(self, buses: list[int], sole: dict[str, Any] | None) -> None:
        if others := [bus for bus in buses if self._kv(bus) <= _HIGHEST_KV]:
            fix = "take it out of service" + (", or give --transformer" if sole else "")
            place = self._label("bus", others[0])
            raise InputError(f"{self._source}: the ext_grid at {place} feeds a second grid, and a site is one; {fix}")

    def _label(self, table: str, index: int) -> str:
        name = self._tables[table][index].get("name")
        return f'{table} {index} "{name}"' if isinstance(name, str) and name else f"{table} {index}"

    def _kv(self, bus: int) -> float:
        return float(self._tables["bus"][bus]["vn_kv"])

    def _merged_buses(self) -> dict[int, str]:
        """Name the buses in service. Those that closed switches join are one."""
        buses = self._tables["bus"]
        self.leave_out("bus", (index for index, row in buses.items() if not is_on(row)), "out of service")
        groups = {index: {index} for index, row in buses.items() if is_on(row)}
        for switch in self._tables["switch"].values():
            if switch["et"] == "b" and switch["closed"] and {switch["bus"], switch["element"]} <= groups.keys():
                smaller, larger = sorted((groups[switch["bus"]], groups[switch["element"]]), key=len)
                larger |= smaller
                groups |= dict.fromkeys(smaller, larger)
        return {index: f"bus-{min(group)}" for index, group in groups.items()}

    def _in_use(self, table: str, switch_type: str, *ends: str) -> dict[int, dict[str, Any]]:
        rows, switches = self._tables[table], self._tables["switch"].values()
        off = {i for i, row in rows.items() if not (is_on(row) and all(row[end] in self._name for end in ends))}
        opened = {
            each["element"] for each in switches if each["et"] == switch_type and not each["closed"]
        } & rows.keys()
        self.leave_out(table, off, "out of service")
        self.leave_out(table, opened - off, "behind an open switch")
        return {index: row for index, row in rows.items() if index not in off and index not in opened}

    def _branch(self, name: str, start: int, end: int, length_m: float, ohm_per_km: complex, rating_a: float) -> Line:
        return Line.model_validate(
            {
                "id": name,
                "from": self._name[start],
                "to": self._name[end],
                "length_m": max(length_m, 0.001),
                "resistance_ohm_per_km": max(ohm_per_km.real, 1e-6),
                "reactance_ohm_per_km": max(ohm_per_km.imag, 0.0),
                "rating_a": rating_a if 0 < rating_a < 1e6 else None,
            }
        )

    def _line(self, index: int, row: dict[str, Any]) -> Line:
        """A line at another voltage is seen from the low-voltage side."""
        parallel, ratio = number(row, "parallel", 1), self._base_kv / self._kv(row["from_bus"])
        ohm_per_km = complex(row["r_ohm_per_km"], row["x_ohm_per_km"]) / parallel * ratio**2
        rating_a = 1000 * number(row, "max_i_ka") * number(row, "df", 1) * parallel / ratio
        length_m = 1000 * row["length_km"]
        line = self._branch(f"line-{index}", row["from_bus"], row["to_bus"], length_m, ohm_per_km, rating_a)
        zero = complex(number(row, "r0_ohm_per_km"), number(row, "x0_ohm_per_km")) / parallel
        # No zero-sequence current passes a transformer's delta winding.
        return _with_zero_sequence(line, zero if self._kv(row["from_bus"]) <= _HIGHEST_KV else _NEXT_TO_NOTHING)

    def _transformer(self, row: dict[str, Any]) -> dict[str, float]:
        rating_mva = row["sn_mva"] * number(row, "parallel", 1)
        ohm_per_percent = (row["vn_lv_kv"] * self._base_kv / self._kv(row["lv_bus"])) ** 2 / rating_mva / 100

        def ohm(whole_percent: float, real_percent: float) -> tuple[float, float]:
            imaginary_percent = math.sqrt(max(whole_percent**2 - real_percent**2, 0))
            return ohm_per_percent * real_percent, ohm_per_percent * imaginary_percent

        own = {"rating_kva": 1000 * rating_mva}
        own["resistance_ohm"], own["reactance_ohm"] = ohm(row["vk_percent"], row["vkr_percent"])
        if zero_percent := number(row, "vk0_percent"):
            own["zero_resistance_ohm"], own["zero_reactance_ohm"] = ohm(zero_percent, number(row, "vkr0_percent"))
        if (group := row.get("vector_group")) and not str(group).lower().startswith("dyn"):
            self.notes.append(f"A transformer is {group}, but is read as Dyn; check its zero-sequence impedance.")
        return own

    def _transformer_as_line(self, index: int, row: dict[str, Any]) -> Line:
        own = self._transformer(row)
        ohm_per_km = 1000 * complex(own["resistance_ohm"], own["reactance_ohm"])
        rating_a = own["rating_kva"] / math.sqrt(3) / self._base_kv
        line = self._branch(f"trafo-{index}", row["hv_bus"], row["lv_bus"], 1, ohm_per_km, rating_a)
        return _with_zero_sequence(line, 1000 * Transformer(**own).zero_sequence_ohm)

    def _ratio(self, row: dict[str, Any]) -> float:
        """The low side's voltage with no load, per unit of the high side's."""
        has_taps = row.get("tap_changer_type", "Ratio") in ("Ratio", "Symmetrical")
        neutral = number(row, "tap_neutral")
        steps = number(row, "tap_pos", neutral) - neutral if has_taps else 0
        tap = 1 + steps * number(row, "tap_step_percent") / 100
        rated: float = row["vn_lv_kv"] / self._kv(row["lv_bus"]) * self._kv(row["hv_bus"]) / row["vn_hv_kv"]
        return rated * (tap if row.get("tap_side") == "lv" else 1 / tap if row.get("tap_side") == "hv" else 1)

    def _refuse_loops(self, branches: list[Line]) -> None:
        closing = [each.id.split("-") for each in closing_loops(branches)]
        if labels := [self._label(table, int(index)) for table, index in closing]:
            raise InputError(
                f"{self._source}: is not radial, since a loop is closed by {', '.join(labels[:20])}; "
                "open a switch in each loop, or take one of its lines out of service"
            )


def _with_zero_sequence(line: Line, ohm_per_km: complex) -> Line:
    if ohm_per_km.real <= 0:
        return line
    update = {"zero_resistance_ohm_per_km": ohm_per_km.real, "zero_reactance_ohm_per_km": max(ohm_per_km.imag, 0.0)}
    return line.model_copy(update=update)


def _reach(root: str, branches: list[Line]) -> set[str]:
    neighbours = defaultdict(list)
    for each in branches:
        neighbours[each.start].append(each.end)
        neighbours[each.end].append(each.start)
    reached, waiting = {root}, [root]
    while waiting:
        new = set(neighbours[waiting.pop()]) - reached
        reached |= new
        waiting += new
    return reached
