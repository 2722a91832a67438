"""`gridpact reconcile`: holds what a ledger has billed for one member against the grid operator's export."""

import hashlib
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path

import numpy as np
import tomli_w

from gridpact.arrays import Flags, Floats, Ints
from gridpact.errors import InputError
from gridpact.files import read_text, read_toml, write_file
from gridpact.inputs.hints import MeterFile
from gridpact.inputs.meter import MeterData, MeterFiles
from gridpact.ledger.reader import Ledger
from gridpact.protocol.records import Settled
from gridpact.schema import parse
from gridpact.site import Site
from gridpact.units import HOUR_S, WH_PER_KWH, iso

# Two meters of class B may each be off by 1 %, and each rounds.
_SHARE, _ROUNDING_WH = 0.02, 2
# A wrong zone, summer time and a stamp at the wrong end together stay within this.
_MOST_SHIFT_S, _SHIFT_STEP_S = 3 * HOUR_S, 900
# A cause counts if it leaves less than this share of the difference.
_LEFT = 0.2
# The PCC looks at each correction in each tick.
_MOST_CORRECTIONS = 1000


@dataclass(frozen=True)
class Difference:
    kind: str  # "shift", "factor", "swapped", "gap" or "other"
    text: str


@dataclass(frozen=True)
class Comparison:
    """Energies are import and export, by slot, and NaN where they are not known."""

    customer: str
    edges: Ints
    billed_wh: Floats
    export: MeterData
    has_node: Flags  # without one, a slot that is not billed waits for `gridpact submit`

    @cached_property
    def official_wh(self) -> Floats:
        return self.export.energy_wh(self.edges)

    @cached_property
    def is_compared(self) -> Flags:
        return np.asarray(np.isfinite(self.billed_wh[0] + self.official_wh[0]))

    @property
    def is_different(self) -> Flags:
        """By direction and slot. One of which the export says nothing does not differ."""
        differs = np.abs(self.billed_wh - self.official_wh) > _SHARE * self.official_wh + _ROUNDING_WH
        return np.asarray(differs & np.array(self.export.directions)[:, None])

    @property
    def differences(self) -> list[Difference]:
        return [*self._causes(), *self._gaps()]

    def corrections(self) -> list[dict[str, object]]:
        """One for each slot that differs or is not billed. Its id follows from what it says."""
        # A direction of which the export says nothing stays as it was billed.
        is_given = np.array(self.export.directions)
        missing_wh = np.rint(self.official_wh - np.nan_to_num(self.billed_wh))
        is_unbilled = self.has_node & np.isnan(self.billed_wh[0]) & np.isfinite(missing_wh[0])
        is_due = self.is_different.any(axis=0) | is_unbilled
        missing_wh[~is_given] = 0
        found: list[dict[str, object]] = []
        for at in np.flatnonzero(is_due).tolist():
            terms = {"customer": self.customer, "from": iso(self.edges[at]), "until": iso(self.edges[at + 1])}
            amounts = dict(zip(("import_kwh", "export_kwh"), (missing_wh[:, at] / WH_PER_KWH).tolist(), strict=True))
            digest = hashlib.sha256(repr((terms, amounts, self.billed_wh[:, at].tolist())).encode()).hexdigest()
            found.append({"id": f"official-{digest[:12]}", **terms, **amounts})
        return found

    def _causes(self) -> Iterator[Difference]:
        """The fewest of a shift, a swap and a factor that explain what differs."""
        if not (different := self.is_different.any(axis=0)).any():
            return
        shifts_s = sorted(range(-_MOST_SHIFT_S, _MOST_SHIFT_S + 1, _SHIFT_STEP_S), key=abs)
        tried = [
            (self._left(shift_s, is_swapped, is_scaled), shift_s, is_swapped, is_scaled)
            for shift_s in shifts_s
            for is_swapped in (False, True)
            for is_scaled in (False, True)
        ]
        (plain, _), best = tried[0][0], min(left for (left, _), *_ in tried)
        if best > _LEFT * plain:
            first, wh = (
                iso(self.edges[different.argmax()]),
                np.nansum(np.abs(self.billed_wh - self.official_wh)[:, different]),
            )
            yield Difference(
                "other", f"{different.sum()} slots differ by {wh / WH_PER_KWH:.3f} kWh, the first at {first}."
            )
            return

        good = [each for each in tried if each[0][0] <= best + 0.01 * plain]
        (_, factor), shift_s, is_swapped, is_scaled = min(good, key=lambda each: sum(map(bool, each[1:])))
        if shift_s:
            way = "later" if shift_s > 0 else "earlier"
            text = f"The node shows each value {abs(shift_s) // 60} minutes {way}; check --timezone and --stamp."
            yield Difference("shift", text)
        if is_swapped:
            yield Difference("swapped", "Import and export are swapped; check the sign of the node's meter.")
        if is_scaled:
            yield Difference(
                "factor", f"The node shows {factor:.3g} times the operator's values; check its scale or unit."
            )

    def _left(self, shift_s: int, is_swapped: bool, is_scaled: bool) -> tuple[float, float]:
        """The mean difference that these causes leave, and the factor."""
        official_wh = self.export.energy_wh(self.edges - shift_s)[:: -1 if is_swapped else 1]
        both = np.isfinite(self.billed_wh[0] + official_wh[0])
        if both.sum() <= self.is_compared.sum() / 2:
            return np.inf, 1
        billed_wh, official_wh = self.billed_wh[:, both], official_wh[:, both]
        factor = billed_wh.sum() / official_wh.sum() if is_scaled and official_wh.any() and billed_wh.any() else 1
        # On the operator's scale, so that a small factor does not make everything agree.
        return float(np.abs(billed_wh / factor - official_wh).mean()), float(factor)

    def _gaps(self) -> Iterator[Difference]:
        for whose, energy_wh in ("The ledger", self.billed_wh), ("The export", self.official_wh):
            unknown = np.isnan(energy_wh[0]).tolist()
            runs = [[*run] for is_gap, run in groupby(range(len(unknown)), unknown.__getitem__) if is_gap]
            for run in runs[:1]:
                more = f", and in {len(runs) - 1} more gaps" if len(runs) > 1 else ""
                period = f"from {iso(self.edges[run[0]])} to {iso(self.edges[run[-1] + 1])}"
                yield Difference("gap", f"{whose} has no values {period}{more}.")


def compare(ledger: Ledger, name: str, hints: MeterFile, start: int, end: int) -> Comparison:
    """Over the member's slots that both reach."""
    calendar = ledger.calendar()
    site = calendar.latest.site
    if name not in calendar.names:
        raise InputError(f'{ledger.path}: has no customer "{name}"; gridpact report lists them')
    point = site.customer[name].metering_point if name in site.customer else None
    export = MeterFiles(site.timezone, in_a_site=False).read(Path(), hints, point)

    joins, leaves = calendar.membership(name)
    start, end = max(start, joins, int(export.import_kw.starts[0])), min(end, leaves, int(export.import_kw.ends[-1]))
    billed: dict[int, Floats] = {}
    for entry in ledger.entries(Settled, start=start, end=end):
        for energy in (bill.metered for bill in entry.bills if bill.customer == name and bill.metered):
            billed[entry.slot] = np.add(billed.get(entry.slot, 0.0), [energy.import_wh, energy.export_wh])

    edges = [min(billed, default=end)]
    while edges[-1] <= max(billed, default=0) and (after := calendar.slot_at(edges[-1])[1]) <= end:
        edges.append(after)
    if len(edges) < 2:
        raise InputError(f"{hints.file}: covers no slot that the ledger has billed for {name}; check its period")
    billed_wh = np.array([billed.get(slot, [np.nan, np.nan]) for slot in edges[:-1]], dtype=float).T
    has_node = np.array([calendar.has_node(name, slot) for slot in edges[:-1]])
    return Comparison(name, np.array(edges), billed_wh, export, has_node)


def add_corrections(path: Path, comparison: Comparison) -> int:
    """Append them to a site file, whose PCC then books and signs them. Return how many it did not have yet."""
    text, known = read_text(path), {each.id for each in read_toml(path, Site).corrections}
    new = [each for each in comparison.corrections() if each["id"] not in known]
    if len(new) > _MOST_CORRECTIONS:
        raise InputError(f"{len(new)} slots differ, and {_MOST_CORRECTIONS} can be corrected at once; give --until")

    reason = {"reason": "The grid operator's value."}
    text += "".join(f"\n[[corrections]]\n{tomli_w.dumps(each | reason)}" for each in new)
    try:
        parse(Site, tomllib.loads(text), source=str(path))
    except tomllib.TOMLDecodeError:
        raise InputError(f"{path}: lists its corrections in one line; write each as a [[corrections]] table") from None
    write_file(path, text, private=not path.stat().st_mode & 0o077)
    return len(new)
