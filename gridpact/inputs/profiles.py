"""What each simulated home consumes and generates, from the profiles that its site names."""

from datetime import datetime
from itertools import filterfalse
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridpact.arrays import Floats
from gridpact.customer import Customer
from gridpact.errors import InputError
from gridpact.inputs.hints import MeterFile
from gridpact.inputs.meter import MeterFiles, is_warning, read_columns
from gridpact.inputs.tables.numbers import is_number
from gridpact.load_model import Car, Heat
from gridpact.series import Series
from gridpact.site import Site
from gridpact.units import DAY_S, iso

QUANTITIES = ("load_kw", "load_kvar", "pv_kw")
LOAD, LOAD_VAR, PV = range(3)
# Profiles are written to four digits or so.
_ROUNDING = 1.001


def _mix(owner: Customer | Car | Heat, key: str) -> dict[str, float]:
    power = getattr(owner, key)
    return {power: 1.0} if isinstance(power, str) else power if isinstance(power, dict) else {}


def _is_a_meter_export(place: str, customer: Customer) -> bool:
    """Its profile is, unless a column of that is named."""
    if any(_mix(customer, key) for key in QUANTITIES):
        return False
    names_a_use = any(_mix(load, "use_kw") for load in customer.flexible)
    if names_a_use and customer.load_kw is None:
        raise InputError(
            f"{place}: use_kw names a column, so the profile is not read as a meter export; "
            "give load_kw for the rest of the house, as a column or a constant"
        )
    return not names_a_use


class Profiles:
    """Each power is a constant plus a mix of series, which customers may share."""

    def __init__(self, site: Site, path: Path, problems: list[str]) -> None:
        """Customers whose profile cannot be read are added to `problems`."""
        self._site, self._path = site, path
        self._series: dict[tuple[MeterFile, str], Series] = {}
        self._constant_w = np.zeros((len(QUANTITIES), len(site.customers)))
        self._terms: list[tuple[int, int, tuple[MeterFile, str], float]] = []
        self._columns: dict[MeterFile, dict[str, Series | None] | InputError] = {}
        self._unread: set[int] = set()
        self.notes: dict[str, list[str]] = {}  # what was understood of each meter export

        files = MeterFiles(site.timezone)
        for home, customer in enumerate(site.customers):
            try:
                self._add(home, customer, files)
            except InputError as error:
                self._unread.add(home)
                if str(error) not in problems:
                    problems.append(str(error))

    @property
    def understood(self) -> list[str]:
        """A line for each meter export, without its warnings."""
        return [f"{file}: {' '.join(filterfalse(is_warning, notes))}" for file, notes in self.notes.items()]

    @property
    def warnings(self) -> list[str]:
        return [f"{file}: {note}" for file, notes in self.notes.items() for note in notes if is_warning(note)]

    def _add(self, home: int, customer: Customer, files: MeterFiles) -> None:
        place, profile = f'{self._path}: customers "{customer.id}"', customer.profile
        if profile and not (self._path.parent / profile.file).is_file():
            raise InputError(f'{place}: the profile "{profile.file}" does not exist; check the path')

        if profile and _is_a_meter_export(place, customer):
            data = files.read(self._path.parent, profile, customer.metering_point)
            gaps = [f"A gap begins at {iso(start)}." for start, _ in data.import_kw.gaps[:1]]
            self.notes[profile.file + (f", for {customer.id}" if customer.metering_point else "")] = data.notes + gaps
            for quantity, name, series in (
                (LOAD, f"/{home}/import", data.import_kw),
                (PV, f"/{home}/export", data.export_kw),
            ):
                self._series[profile, name] = series
                self._terms.append((quantity, home, (profile, name), 1000))

        for quantity, key in enumerate(QUANTITIES):
            if isinstance(power := getattr(customer, key), int | float):
                self._constant_w[quantity, home] = 1000 * power
            for column, factor in _mix(customer, key).items():
                self._terms.append((quantity, home, self._read(f"{place}: {key}", profile, column), 1000 * factor))
        for load in customer.flexible:
            for column in _mix(load, "use_kw"):
                self._read(f'{place}: flexible "{load.id}": use_kw', profile, column)

    def _read(self, place: str, profile: MeterFile | None, column: str) -> tuple[MeterFile, str]:
        if not profile and is_number(column):
            raise InputError(f'{place} is "{column}", which in quotes names a column; write {column} with no quotes')
        if not profile:
            raise InputError(f"{place} names a column, but profile is missing; add the file that has it")
        self._series[profile, column] = self._column(place, profile, column)
        return profile, column

    def _column(self, place: str, profile: MeterFile, name: str) -> Series:
        if profile not in self._columns:
            users = [each for each in self._site.customers if each.profile == profile]
            names = {column for each in users for key in QUANTITIES for column in _mix(each, key)}
            names |= {column for each in users for load in each.flexible for column in _mix(load, "use_kw")}
            try:
                self._columns[profile] = read_columns(self._path.parent, profile, self._site.timezone, names)
            except InputError as error:
                self._columns[profile] = error

        if isinstance(columns := self._columns[profile], InputError):
            raise columns
        if not (series := columns.get(name)) or len(series.starts) == 0:
            raise InputError(
                f'{place}: "{profile.file}" has no column "{name}"; choose from {", ".join(list(columns)[:8])}'
            )
        return series

    @property
    def period(self) -> tuple[int, int] | None:
        """From the latest start of a profile to the earliest end, if there are profiles."""
        if not (series := self._series.values()):
            return None
        return max(int(each.starts[0]) for each in series), min(int(each.ends[-1]) for each in series)

    def default_start(self) -> int:
        """The first slot that all profiles cover or, with no profiles, last midnight."""
        if period := self.period:
            earliest = period[0]
        else:
            today = datetime.now(ZoneInfo(self._site.timezone))
            earliest = int(today.replace(hour=0, minute=0, second=0).timestamp())
        return self._site.timing.slot_of(earliest + self._site.timing.slot_s - 1)

    def means_w(self, start: float, step_s: float, steps: int) -> Floats:
        """Return mean powers by quantity, home and step; NaN where a profile has no value."""
        edges = start + step_s * np.arange(steps + 1)
        means = {name: series.means(edges) for name, series in self._series.items()}
        power_w = np.repeat(self._constant_w[..., None], steps, axis=2)
        for quantity, home, name, factor in self._terms:
            power_w[quantity, home] += factor * means[name]
        return power_w

    def use_w(self, customer: Customer, load: Car | Heat, start: float, step_s: float, steps: int) -> Floats:
        """What a flexible load would draw unsteered."""
        edges = start + step_s * np.arange(steps + 1)
        use_w = np.full(steps, 1000.0 * load.use_kw if isinstance(load.use_kw, int | float) else 0.0)
        for column, factor in _mix(load, "use_kw").items():
            assert customer.profile
            use_w += 1000 * factor * self._series[customer.profile, column].means(edges)
        return use_w

    def _at(self, time: float) -> str:
        """With no profile, every power is a constant."""
        return f" at {iso(time)}" if self._series else ""

    def _problem_of(self, customer: Customer, load: Car | Heat, edges: range, *, allow_gaps: bool) -> str | None:
        if load.use_kw is None and not allow_gaps:
            if isinstance(load, Heat):
                return "a simulation needs use_kw; give what it draws unsteered, as a constant or a column"
            if not load.arrives or any(need.kwh is None for need in load.needs):
                return "a simulation needs use_kw, or else arrives and the kwh of each need; add them"
        use_w = self.use_w(customer, load, edges.start, edges.step, len(edges))
        if (wrong := (use_w < -1e-3) | (use_w > load.power_w * _ROUNDING)).any():
            step = wrong.argmax()
            return f"use_kw is {use_w[step] / 1000:g}{self._at(edges[step])}; it must lie between 0 and power_kw"
        if (unknown := np.isnan(use_w)).any() and not allow_gaps:
            return f"use_kw has no value at {iso(edges[unknown.argmax()])}; choose another --start or fewer --slots"
        return None

    def problems(self, start: int, end: int, step_s: float, *, allow_gaps: bool = False) -> list[str]:
        """Say, once for each customer, where the profiles do not cover a period or are impossible in it."""
        customers, found = self._site.customers, dict[int, str]()
        limit_w = np.array([1000 * customer.connection_kw for customer in customers])[:, None]
        gap = "has no value{at}; choose another --start or fewer --slots, or set fill_gaps in its profile"

        for day in range(start, end, DAY_S):
            power_w = self.means_w(day, step_s, max(1, round(min(DAY_S, end - day) / step_s)))
            negative = power_w < -1e-3
            negative[LOAD_VAR] = False
            for wrong, fix in (
                *([] if allow_gaps else [(np.isnan(power_w), gap)]),
                (negative, "is {kw:g}{at}; it must be at least 0"),
                (np.abs(power_w) > limit_w, "is {kw:g}{at}; check the unit, or raise connection_kw"),
            ):
                for home in set(np.flatnonzero(wrong.any(axis=(0, 2))).tolist()) - found.keys():
                    step, quantity = np.argwhere(wrong[:, home].T)[0]
                    text = fix.format(at=self._at(day + step * step_s), kw=power_w[quantity, home, step] / 1000)
                    found[home] = f'{self._path}: customers "{customers[home].id}": {QUANTITIES[quantity]} {text}'

        for home, customer in enumerate(customers):
            for load in () if home in self._unread else customer.flexible:
                if problem := self._problem_of(customer, load, range(start, end, int(step_s)), allow_gaps=allow_gaps):
                    found.setdefault(home, f'{self._path}: customers "{customer.id}": flexible "{load.id}": {problem}')
        return list(found.values())
