"""A site, a period, and what the homes do in it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from gridpact.arrays import Floats
from gridpact.customer import Customer
from gridpact.errors import InputError
from gridpact.files import read_toml
from gridpact.grid.controller import find_controller
from gridpact.inputs.prices import read_price_files
from gridpact.inputs.profiles import LOAD, PV, Profiles
from gridpact.load_model import Car, Heat
from gridpact.planning.forecast import STEP_S, STEPS_A_DAY
from gridpact.series import Series
from gridpact.site import Site
from gridpact.tariff import PriceFile
from gridpact.timing import Timing
from gridpact.units import DAY_S, iso, parse_time
from testbed.appliances import Appliance, SimulatedCar, SimulatedHeat, stays_by_habit, stays_by_use

# A day of five minutes. Profiles are read in such pieces, so that a year takes no more memory than a day.
_TICKS_AT_ONCE = 288
_LONGEST_DAYS = 3660  # ten years


@dataclass(frozen=True)
class Scenario:
    site: Site  # with the timing of simulated time
    folder: Path
    profiles: Profiles
    price_files: Mapping[PriceFile, Series]
    start: int
    end: int
    foresight: bool = False

    @property
    def slots(self) -> range:
        return range(self.start, self.end, self.site.timing.slot_s)

    def ticks(self) -> Iterator[tuple[float, Floats]]:
        """Yield each tick's time and powers, from the opening of the first market to the last meter reading."""
        tick_s = self.site.timing.tick_seconds
        first = self.start - self.site.timing.lead_s
        count = round((self.end - first) / tick_s) + 1

        for done in range(0, count, _TICKS_AT_ONCE):
            steps = min(_TICKS_AT_ONCE, count - done)
            power_w = self._means_w(first + done * tick_s, tick_s, steps)
            for step in range(steps):
                yield first + (done + step) * tick_s, power_w[..., step]

    def appliances(self, customer: Customer) -> dict[str, Appliance]:
        """A home's flexible loads, as they are at the start."""
        return {load.id: self._appliance(customer, load) for load in customer.flexible}

    def _appliance(self, customer: Customer, load: Car | Heat) -> Appliance:
        zone, tick_s = self.site.timezone, self.site.timing.tick_seconds
        if isinstance(load, Car) and load.use_kw is None:
            return SimulatedCar(load, [*stays_by_habit(load, zone, self.start, self.end)])

        use_w = self.profiles.use_w(customer, load, self.start, tick_s, round((self.end - self.start) / tick_s))
        if isinstance(load, Car):
            return SimulatedCar(load, [*stays_by_use(load, zone, self.start, tick_s, use_w.tolist())])

        def use_at_w(time: float) -> float:
            return float(use_w[int((time - self.start) // tick_s)]) if self.start <= time < self.end else 0

        return SimulatedHeat(load, use_at_w)

    def future_w(self, time: float) -> Floats:
        """Each home's true surplus for each quarter of an hour, far enough for any forecast."""
        power_w = self._means_w(time // STEP_S * STEP_S, STEP_S, STEPS_A_DAY + 12)
        surplus_w: Floats = power_w[PV] - power_w[LOAD]
        return surplus_w

    def _means_w(self, start: float, step_s: float, steps: int) -> Floats:
        """Where the profiles end just outside the period, its nearest tick stands in."""
        power_w = self.profiles.means_w(start, step_s, steps)
        is_early = start + step_s * np.arange(steps) < self.start
        return np.where(np.isnan(power_w), np.where(is_early, *self._edges_w), power_w)

    @cached_property
    def _edges_w(self) -> tuple[Floats, Floats]:
        tick_s = self.site.timing.tick_seconds
        return self.profiles.means_w(self.start, tick_s, 1), self.profiles.means_w(self.end - tick_s, tick_s, 1)


def example(name: str) -> Path:
    return Path(__file__).parent / "examples" / name / "site.toml"


def load_scenario(
    path: Path,
    *,
    slots: int,
    start: str | None = None,
    tick_minutes: float = 5,
    controller: str | None = None,
    foresight: bool = False,
    patience_s: float = 8,
) -> Scenario:
    site = read_toml(path, Site).without_devices.with_nodes
    site = site.replace(
        timing=_simulated_timing(site, tick_minutes, patience_s),
        control=site.control.replace(controller=controller or site.control.controller),
    )
    try:
        find_controller(site.control.controller)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    problems: list[str] = []
    profiles = Profiles(site, path, problems)
    if problems:
        raise InputError(*problems)
    first = profiles.default_start() if start is None else _parse_start(start, site)
    end = first + slots * site.timing.slot_s
    if end - first > _LONGEST_DAYS * DAY_S:
        raise InputError(f"--slots is {slots}, which is more than {_LONGEST_DAYS} days; ask for fewer")
    if any(since < end and era.timing.slot_s != site.timing.slot_s for since, era in site.eras):
        raise InputError(f"{path}: slot_minutes changes before the run ends; put its new value in [timing]")
    if problems := profiles.problems(first, end, site.timing.tick_seconds):
        raise InputError(*problems)
    return Scenario(site, path.parent, profiles, read_price_files(site, path.parent), first, end, foresight)


def _simulated_timing(site: Site, tick_minutes: float, patience_s: float) -> Timing:
    """Ticks are long, and deadlines, which still run on real time, leave room for a busy machine."""
    slot_s = site.timing.slot_s
    tick_s = min(round(60 * tick_minutes), slot_s)
    if tick_s < 1 or slot_s % tick_s:
        raise InputError(f"--tick-minutes is {tick_minutes:g}; it must divide the slot of {slot_s / 60:g} minutes")
    return Timing(
        slot_minutes=site.timing.slot_minutes,
        tick_seconds=tick_s,
        lead_seconds=max(1, round(site.timing.lead_s / tick_s)) * tick_s,
        answer_seconds=site.timing.answer_seconds or patience_s + len(site.customers) / 20,
    )


def _parse_start(text: str, site: Site) -> int:
    try:
        start = parse_time(text, site.timezone)
    except (ValueError, OverflowError):
        raise InputError(f'--start is "{text}"; write a date and time such as 2016-06-20T12:00') from None
    if not DAY_S * 365 <= start < 2**32:
        raise InputError(f'--start is "{text}"; it must lie between 1971 and 2105')
    if start != (slot := site.timing.slot_of(start)):
        raise InputError(f'--start is "{text}", inside a slot; slots are aligned in UTC, so try {iso(slot)}')
    return start
