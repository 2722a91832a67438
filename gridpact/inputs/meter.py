"""A meter export as a home's mean import and export over time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridpact.arrays import Floats, Ints
from gridpact.errors import InputError
from gridpact.files import decode
from gridpact.inputs.daylight import against_the_sun
from gridpact.inputs.flows import Flow, find_flows
from gridpact.inputs.formats.green_button import green_button_flows
from gridpact.inputs.formats.nem12 import is_nem12, nem12_flows
from gridpact.inputs.formats.xml_tree import is_xml
from gridpact.inputs.hints import Hints, MeterFile, as_keys, flag
from gridpact.inputs.members import members_of
from gridpact.inputs.sheets import Parsed, parse_sheets, sheets_of
from gridpact.inputs.source import naming, opened
from gridpact.inputs.times.intervals import as_intervals
from gridpact.series import Series
from gridpact.units import DAY_S, HOUR_S, WH_PER_KWH, iso

# Intervals. It is as many as a file may have rows.
_MOST_FILLED = 2_000_000
_ROW = {"import": 0, "export": 1}


def is_warning(note: str) -> bool:
    """Such a note is shown even where nobody has asked what was understood."""
    return note.startswith(("Warning", "Nothing says", "Negative values"))


@dataclass(frozen=True)
class MeterData:
    import_kw: Series
    export_kw: Series  # over the same intervals
    notes: list[str]
    directions: tuple[bool, bool] = True, True  # whether the file says anything of import, and of export

    @property
    def warnings(self) -> list[str]:
        return [*filter(is_warning, self.notes)]

    def energy_wh(self, edges: Ints) -> Floats:
        """Import and export between each two edges; NaN where any of that time has no value."""
        kw = np.array([self.import_kw.means(edges), self.export_kw.means(edges)])
        return np.asarray(kw * np.diff(edges) * WH_PER_KWH / HOUR_S)


class MeterFiles:
    """Reads a file of many members only once, for all of them that are asked for in a row."""

    def __init__(self, zone: str, *, in_a_site: bool = True) -> None:
        self._zone, self._in_a_site = zone, in_a_site
        self._latest: tuple[object, Parsed | list[Flow], list[str]] | None = None

    def members(self, folder: Path, hints: MeterFile) -> list[str]:
        """Their metering points, as far as the file names any."""
        content, _ = self._content(folder, hints)
        return members_of(content.channels) if isinstance(content, Parsed) else []

    def read(self, folder: Path, hints: MeterFile, metering_point: str | None = None) -> MeterData:
        content, notes = self._content(folder, hints)
        if metering_point and not hints.member and self.members(folder, hints):
            hints = hints.replace(member=metering_point)
        with naming(folder / hints.file, in_a_site=self._in_a_site):
            flows = find_flows(content, hints, notes) if isinstance(content, Parsed) else content
            if not (flows := [flow for flow in flows if len(flow.energy_kwh.starts)]):
                raise InputError("holds no interval with a value; give a longer export")
            starts, ends, power_kw = _combine(flows, notes)
            if hints.fill_gaps:
                starts, ends, power_kw = _fill(starts, ends, power_kw, notes)

        described = [f"{flow.direction.capitalize()}: {flow.description}." for flow in flows]
        import_kw, export_kw = (Series(starts, ends, each) for each in power_kw)
        said = {flow.direction for flow in flows}
        # The other formats have a code for each direction.
        if isinstance(content, Parsed) and (doubt := against_the_sun(import_kw, export_kw, self._zone)):
            notes += _unless_settled(doubt, hints, is_one_way=len(said) == 1)
        directions = "import" in said or bool(power_kw[0].any()), "export" in said or bool(power_kw[1].any())
        notes = [*map(as_keys, notes)] if self._in_a_site else notes
        return MeterData(import_kw, export_kw, [*dict.fromkeys(described + notes)], directions)

    def _content(self, folder: Path, hints: MeterFile) -> tuple[Parsed | list[Flow], list[str]]:
        key = folder, hints.model_dump(include=set(Hints.model_fields))
        if not self._latest or self._latest[0] != key:
            self._latest, notes = None, list[str]()
            with opened(folder / hints.file, in_a_site=self._in_a_site) as data:
                self._latest = key, _content(data, hints, self._zone, notes), notes
        return self._latest[1], [*self._latest[2]]


def read_meter(folder: Path, hints: MeterFile, zone: str, *, in_a_site: bool = False) -> MeterData:
    return MeterFiles(zone, in_a_site=in_a_site).read(folder, hints)


def read_columns(folder: Path, hints: Hints, zone: str, names: set[str]) -> dict[str, Series | None]:
    """Return every column of numbers, but read only those named, each as it stands."""
    with opened(folder / hints.file, in_a_site=True) as data:
        parsed = parse_sheets(sheets_of(data), hints, zone)
        return {
            each.name: as_intervals(each, each.timeline, []) if each.name in names else None for each in parsed.channels
        }


def _unless_settled(doubt: str, hints: MeterFile, *, is_one_way: bool) -> list[str]:
    turns_all = is_one_way and not (hints.import_column or hints.export_column)
    keys = ["direction"] if turns_all else ["import_column", "export_column"]
    if all(getattr(hints, key) for key in keys):
        return []
    return [f"Warning: what is read as {doubt}. Check the time zone, or give {' and '.join(map(flag, keys))}."]


def _content(data: bytes, hints: Hints, zone: str, notes: list[str]) -> Parsed | list[Flow]:
    if is_xml(data):
        return green_button_flows(decode(data), notes)
    if (sheets := sheets_of(data)) and is_nem12(sheets[0].rows):
        return nem12_flows(sheets[0].rows, notes)
    return parse_sheets(sheets, hints, zone)


def _combine(flows: list[Flow], notes: list[str]) -> tuple[Ints, Ints, Floats]:
    """Add up the flows on every interval that any of them covers."""
    edges = np.unique(np.concatenate([edge for f in flows for edge in (f.energy_kwh.starts, f.energy_kwh.ends)]))
    starts, power_kw = edges[:-1], np.zeros((2, len(edges) - 1))
    covered = np.zeros_like(power_kw, dtype=bool)

    for flow in flows:
        own, side = flow.energy_kwh, _ROW[flow.direction]
        at = (np.searchsorted(own.starts, starts, side="right") - 1).clip(0)
        inside = (own.starts[at] <= starts) & (starts < own.ends[at])
        kw = np.where(inside, (own.values / own.hours)[at], 0)

        if flow.direction == "export" and kw.max() <= 0:
            kw = -kw
        elif kw.min() < 0:
            notes.append(f"Negative values of {flow.description} count the other way: {np.sum(own.values < 0)}.")
        power_kw[side] += kw.clip(0)
        power_kw[1 - side] -= kw.clip(None, 0)
        covered[side] |= inside

        if flow.is_register and (long := np.sum(own.ends - own.starts > max(1.5 * own.step_s, HOUR_S))):
            notes.append(f"Long waits between readings, over which the register's rise is spread evenly: {long}.")

    known = covered.any(axis=0)
    for direction, side in zip(("import", "export"), covered, strict=True):
        if side.any() and (lacking := np.sum(known & ~side)):
            notes.append(f"Intervals with no {direction} but a value the other way, where it counts as 0: {lacking}.")
    return starts[known], edges[1:][known], power_kw[:, known]


def _fill(starts: Ints, ends: Ints, power_kw: Floats, notes: list[str]) -> tuple[Ints, Ints, Floats]:
    """Give each missing interval the file's mean for that time of day."""
    series = Series(starts, ends, power_kw[0])
    step_s, gaps = series.step_s, series.gaps
    if sum(end - start for start, end in gaps) > _MOST_FILLED * step_s:
        raise InputError(
            f"has gaps of more than {_MOST_FILLED:,} intervals, from {iso(gaps[0][0])}; cut the file there"
        )
    if not gaps:
        return starts, ends, power_kw

    new_starts = np.concatenate([np.arange(start, end, step_s) for start, end in gaps])
    new_ends = np.minimum(new_starts + step_s, starts[np.searchsorted(starts, new_starts)])
    place, places = starts % DAY_S // step_s, DAY_S // step_s + 1
    seen = np.bincount(place, minlength=places)
    usual = np.array([np.where(seen, np.bincount(place, kw, places) / seen.clip(1), kw.mean()) for kw in power_kw])

    notes.append(f"Missing intervals, filled with the mean for their time of day: {len(new_starts)}.")
    order = np.argsort(np.append(starts, new_starts))
    filled = np.hstack([power_kw, usual[:, new_starts % DAY_S // step_s]])
    return np.append(starts, new_starts)[order], np.append(ends, new_ends)[order], filled[:, order]
