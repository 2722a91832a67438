"""The members' meter exports, as whole Wh in each slot of each local day."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridpact.arrays import Floats, Ints
from gridpact.errors import InputError
from gridpact.inputs.hints import MeterFile
from gridpact.inputs.meter import MeterData, MeterFiles
from gridpact.ledger.shared_days import UNKNOWN
from gridpact.schema import plain
from gridpact.site import Customer, Site
from gridpact.units import HOUR_S, WH_PER_KWH, iso

# A file that spans more has a wrong date in it.
_MOST_DAYS = 3660


@dataclass
class DayReadings:
    edges: list[int]
    wh: dict[str, Ints] = field(default_factory=dict)  # by member: its import and its export in each slot
    estimated: set[str] = field(default_factory=set)

    def put(self, name: str, wh: Ints, *, is_estimated: bool) -> None:
        """What is known takes the place of what was there."""
        is_known = wh[0] != UNKNOWN
        if is_known.any():
            if name in self.wh and (is_known | (self.wh[name][0] == UNKNOWN)).all():
                self.estimated.discard(name)
            self.wh[name] = np.where(is_known, wh, self.wh[name]) if name in self.wh else wh
            self.estimated |= {name} if is_estimated else set()


class Readings:
    def __init__(self, site: Site, folder: Path) -> None:
        self._site, self._folder, self._files = site, folder, MeterFiles(site.timezone)
        self._edges: dict[int, list[int]] = {}  # by a date's ordinal
        self.days: dict[int, DayReadings] = {}  # by their first slot
        self._notes: dict[str, list[str]] = defaultdict(list)  # each with those whom it concerns

    @property
    def notes(self) -> list[str]:
        return [f"{_some(names)}: {note}" for note, names in self._notes.items()]

    def add_profiles(self) -> None:
        if not (customers := [each for each in self._site.customers if each.profile]):
            raise InputError("no customer has a profile; name the meter exports after the site file")
        for customer in customers:
            assert customer.profile
            self._add(customer, self._files.read(self._folder, customer.profile, customer.metering_point))

    def add_file(self, path: Path) -> None:
        """It goes to its members by their metering points, and is read with the hints of their profiles."""
        by_point = {plain(each.metering_point): each for each in self._site.customers if each.metering_point}
        profiles = (each.profile for each in by_point.values() if each.profile)
        usual = next(profiles, MeterFile(file=str(path))).replace(file=str(path))
        if not (points := self._files.members(Path(), usual)):
            raise InputError(f"{path}: names no metering point; make it the profile of its customer in the site file")
        if strangers := [each for each in points if plain(each) not in by_point]:
            raise InputError(f"{path}: holds {_some(strangers)}, which no customer has as its metering_point; add one")
        for point in points:
            customer = by_point[plain(point)]
            hints = (customer.profile or usual).replace(file=str(path), member=point)
            self._add(customer, self._files.read(Path(), hints))

    def _add(self, customer: Customer, data: MeterData) -> None:
        series, name = data.import_kw, customer.id
        for note in data.notes:
            if note.startswith(("Warning", "Nothing says", "Negative values")):
                self._notes[note].append(name)
        peak_kw = np.maximum(series.values, data.export_kw.values)
        if peak_kw.max() > 2 * customer.connection_kw:
            when = iso(series.starts[peak_kw.argmax()])
            raise InputError(f"{name} has {peak_kw.max():g} kW at {when}; check the unit, or raise its connection_kw")

        days = [*self._days(name, int(series.starts[0]), int(series.ends[-1]))]
        edges = np.array([edge for day in days for edge in day.edges[:-1]] + days[-1].edges[-1:])
        energy_wh = (
            np.array([it.means(edges) for it in (series, data.export_kw)]) * np.diff(edges) * WH_PER_KWH / HOUR_S
        )
        lengths_s = (series.ends - series.starts)[(np.searchsorted(series.starts, edges[:-1], "right") - 1).clip(0)]
        is_spread = (lengths_s > np.diff(edges)) & np.isfinite(energy_wh[0])
        if is_spread.any():
            self._notes["some values cover several slots, and are spread evenly over them."].append(name)

        first = 0
        for day in days:
            own = slice(first, first := first + len(day.edges) - 1)
            day.put(name, _whole(energy_wh[:, own]), is_estimated=bool(is_spread[own].any()))

    def _days(self, name: str, start: int, end: int) -> Iterator[DayReadings]:
        zone = ZoneInfo(self._site.timezone)
        first, last = (datetime.fromtimestamp(each, zone).toordinal() for each in (start, end - 1))
        if last - first > _MOST_DAYS:
            raise InputError(f"the values of {name} run from {iso(start)} to {iso(end)}; give ten years at most")
        for ordinal in range(first, last + 1):
            if ordinal not in self._edges:
                midnight = datetime.combine(datetime.fromordinal(ordinal), time(), zone)
                self._edges[ordinal] = self._slot_edges(midnight.timestamp(), (midnight + timedelta(1)).timestamp())
            edges = self._edges[ordinal]
            yield self.days.get(edges[0]) or self.days.setdefault(edges[0], DayReadings(edges))

    def _slot_edges(self, start: float, end: float) -> list[int]:
        """From the slot that holds one midnight, to that which holds the next."""
        edges, last = [self._site.at(start).timing.slot_of(start)], self._site.at(end).timing.slot_of(end)
        while edges[-1] < last:
            edges.append(edges[-1] + self._site.at(edges[-1]).timing.slot_s)
        return edges


def _whole(energy_wh: Floats) -> Ints:
    """Rounded so that the day's total stays right, and alike whatever else the file holds."""
    so_far = np.rint(np.nancumsum(energy_wh.round(3), axis=1) + 1e-4).astype(np.int32)
    wh = np.diff(so_far, prepend=np.int32(0))
    wh[0, np.isnan(energy_wh[0])] = UNKNOWN
    return np.asarray(wh)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
