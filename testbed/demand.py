"""What each simulated home consumes and generates."""

from datetime import datetime
from functools import cache
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridpact.errors import InputError
from gridpact.inputs.columns import read_columns
from gridpact.series import Series
from gridpact.site import Customer, Site
from gridpact.units import DAY_S, Floats, iso

QUANTITIES = ("load_kw", "load_kvar", "pv_kw")
LOAD, LOAD_VAR, PV = range(3)


class Demand:
    """Each power is a constant plus a mix of series, which customers may share."""

    def __init__(self, site: Site, path: Path) -> None:
        self._site, self._path = site, path
        self._series: dict[tuple[str, str], Series] = {}
        self._constant_w = np.zeros((len(QUANTITIES), len(site.customers)))
        self._terms: list[tuple[int, int, tuple[str, str], float]] = []
        self._read = cache(lambda file: read_columns(path.parent / file, site.timezone))

        for home, customer in enumerate(site.customers):
            for quantity, key in enumerate(QUANTITIES):
                power = getattr(customer, key)
                if isinstance(power, str | dict):
                    for column, factor in ({power: 1.0} if isinstance(power, str) else power).items():
                        self._terms.append((quantity, home, self._find(customer, key, column), 1000 * factor))
                elif power:
                    self._constant_w[quantity, home] = 1000 * power

    def _find(self, customer: Customer, key: str, column: str) -> tuple[str, str]:
        place = f'{self._path}: customers "{customer.id}"'
        if customer.profile is None:
            raise InputError(f"{place}: {key} names a column, but profile is missing; add the file that has it")
        if not (self._path.parent / customer.profile).is_file():
            raise InputError(f'{place}: the profile "{customer.profile}" does not exist; check the path')

        columns = self._read(customer.profile)
        if column not in columns or len(columns[column].starts) == 0:
            known = ", ".join(list(columns)[:8])
            raise InputError(f'{place}: {key}: "{customer.profile}" has no column "{column}"; choose from {known}')
        self._series[customer.profile, column] = columns[column]
        return customer.profile, column

    def default_start(self) -> int:
        """The first slot that all profiles cover or, with no profiles, last midnight."""
        if self._series:
            earliest = max(int(series.starts[0]) for series in self._series.values())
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

    def check(self, start: int, end: int, step_s: float) -> None:
        """Refuse a period that the profiles do not cover, or in which they are impossible."""
        for day in range(start, end, DAY_S):
            power_w = self.means_w(day, step_s, round(min(DAY_S, end - day) / step_s))
            limit_w = np.array([1000 * customer.connection_kw for customer in self._site.customers])[:, None]
            negative = (power_w < -1e-3) & (np.arange(len(QUANTITIES)) != LOAD_VAR)[:, None, None]

            for wrong, fix in (
                (np.isnan(power_w), "has no value at {time}; choose another --start or fewer --slots"),
                (negative, "is {kw:g} at {time}; it must be at least 0"),
                (np.abs(power_w) > limit_w, "is {kw:g} at {time}; raise connection_kw to at least that"),
            ):
                if wrong.any():
                    step, home, quantity = np.argwhere(wrong.T)[0]
                    text = fix.format(time=iso(day + step * step_s), kw=power_w[quantity, home, step] / 1000)
                    name = self._site.customers[home].id
                    raise InputError(f'{self._path}: customers "{name}": {QUANTITIES[quantity]} {text}')
