"""The members' meter exports, as whole Wh in each slot of each local day."""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridpact.arrays import Floats, Ints
from gridpact.customer import Customer
from gridpact.errors import InputError
from gridpact.files import read_bytes
from gridpact.inputs.hints import NONE, MeterFile
from gridpact.inputs.meter import MeterData, MeterFiles
from gridpact.ledger.shared_days import UNKNOWN
from gridpact.schema import plain
from gridpact.site import Site
from gridpact.units import iso

# A file that spans more has a wrong date in it.
_MOST_DAYS = 3660
KEPT_MEASURED = "Warning: values that cover several slots do not replace the finer ones that were there."


@dataclass
class DayReadings:
    edges: list[int]
    wh: dict[str, Ints] = field(default_factory=dict)  # by member: its import and its export in each slot
    estimated: set[str] = field(default_factory=set)

    def put(self, name: str, wh: Ints, *, is_estimated: bool) -> bool:
        """What is known replaces what was there. An estimate replaces nothing measured; say if it was kept out."""
        old, is_given = self.wh.get(name, np.full_like(wh, UNKNOWN)), wh != UNKNOWN
        if wh.max() > 0 and (wh[::-1] == old)[is_given[::-1]].all():  # the same energy, with its direction put right
            old = np.where(is_given[::-1], UNKNOWN, old)
        is_taken = is_given & (old == UNKNOWN) if is_estimated and name not in self.estimated else is_given
        if is_taken.any():
            self.wh[name] = np.where(is_taken, wh, old)
            if is_estimated:
                self.estimated.add(name)
            elif (is_taken | (old <= 0)).all():
                self.estimated.discard(name)
        return bool((is_given & ~is_taken).any())


class Readings:
    def __init__(self, site: Site, folder: Path, digests: Collection[str]) -> None:
        """A file whose digest is given is not read again, so that it cannot undo a later one."""
        self._site, self._folder, self._files = site, folder, MeterFiles(site.timezone)
        self.digests, self._file_digests = set(digests), dict[Path, str]()
        self._edges: dict[int, list[int]] = {}  # by a date's ordinal
        self.days: dict[int, DayReadings] = {}  # by their first slot
        self._notes: dict[str, list[str]] = defaultdict(list)  # each with those whom it concerns

    def note(self, name: str, text: str) -> None:
        if name not in self._notes[text]:
            self._notes[text].append(name)

    @property
    def notes(self) -> list[str]:
        return [f"{_some(names)}: {note}" for note, names in self._notes.items()]

    def add_all(self, exports: Sequence[Path]) -> None:
        """With no exports, it reads the customers' profiles."""
        for export in exports:
            self._add_file(export)
        if not exports:
            self._add_profiles()

    def _add_profiles(self) -> None:
        if not (customers := [each for each in self._site.customers if each.profile]):
            raise InputError("no customer has a profile; name the meter exports after the site file")
        for customer in customers:
            assert customer.profile
            self._read(customer, self._folder, customer.profile)

    def _add_file(self, path: Path) -> None:
        """It goes to its members by their metering points, and is read with the hints of their profiles."""
        holders = self._site.holders
        profiles = (each.profile for own in holders.values() for each in own if each.profile)
        usual = next(profiles, MeterFile(file=str(path))).replace(file=str(path))
        if not (points := self._files.members(Path(), usual)):
            raise InputError(f"{path}: names no metering point; make it the profile of its customer in the site file")
        if strangers := [each for each in points if plain(each) not in holders]:
            raise InputError(f"{path}: holds {_some(strangers)}, which no customer has as its metering_point; add one")
        for customer in (each for point in points for each in holders[plain(point)]):
            if not customer.profile and (usual.direction or NONE in (usual.import_column, usual.export_column)):
                self.note(customer.id, "Warning: another's profile decides its direction; give it one of its own.")
            self._read(customer, Path(), (customer.profile or usual).replace(file=str(path), member=None))

    def _read(self, customer: Customer, folder: Path, hints: MeterFile) -> None:
        if (path := folder / hints.file) not in self._file_digests:
            self._file_digests[path] = hashlib.sha256(read_bytes(path)).hexdigest()
        how = hints.model_dump_json(exclude={"file"}, exclude_defaults=True)
        what = f"{self._file_digests[path]} {how} {customer.id} {plain(customer.metering_point or '')}"
        if (digest := hashlib.sha256(what.encode()).hexdigest()[:16]) in self.digests:
            self.note(customer.id, f"{path.name} has been read before, and is passed over.")
        else:
            self._add(customer, self._files.read(folder, hints, customer.metering_point))
            self.digests.add(digest)

    def _add(self, customer: Customer, data: MeterData) -> None:
        series, name = data.import_kw, customer.id
        for note in data.warnings:
            self.note(name, note)
        peak_kw = np.maximum(series.values, data.export_kw.values)
        if peak_kw.max() > 2 * customer.connection_kw:
            when = iso(series.starts[peak_kw.argmax()])
            raise InputError(f"{name} has {peak_kw.max():g} kW at {when}; check the unit, or raise its connection_kw")

        days = [*self._days(name, int(series.starts[0]), int(series.ends[-1]))]
        edges = np.array([edge for day in days for edge in day.edges[:-1]] + days[-1].edges[-1:])
        energy_wh = data.energy_wh(edges)
        lengths_s = (series.ends - series.starts)[(np.searchsorted(series.starts, edges[:-1], "right") - 1).clip(0)]
        is_spread = (lengths_s > np.diff(edges)) & np.isfinite(energy_wh[0])
        if is_spread.any():
            self.note(name, "some values cover several slots, and are spread evenly over them.")

        first = 0
        energy_wh[np.logical_not(data.directions)] = np.nan
        for day in days:
            own = slice(first, first := first + len(day.edges) - 1)
            if day.put(name, _whole(energy_wh[:, own]), is_estimated=bool(is_spread[own].any())):
                self.note(name, KEPT_MEASURED)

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
    wh[np.isnan(energy_wh)] = UNKNOWN
    return np.asarray(wh)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
