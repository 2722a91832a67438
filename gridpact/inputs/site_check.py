"""Every problem of a site file, in one pass.

A fault in one value would hide the checks that need that value. So each is noted and patched over,
and the file is checked again.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import getitem
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from gridpact.devices.settings import ModbusInverter
from gridpact.devices.tables import InverterTable
from gridpact.errors import InputError
from gridpact.files import load_toml, read_toml
from gridpact.grid.controller import find_controller
from gridpact.inputs.prices import USUAL_PRICES, read_prices
from gridpact.inputs.profiles import Profiles
from gridpact.load_model import Car, next_need, next_time
from gridpact.schema import WEEK, parse
from gridpact.series import Series
from gridpact.site import UNRELATED, Site
from gridpact.timing import CLOSING_ANSWERS, Timing
from gridpact.units import DAY_S, HOUR_S, iso

# Each pass uncovers one more level of the file, and none is deeper than this.
_MOST_PASSES = 6
# Even in a crisis, no household has paid this many times its usual price.
_TIMES_THE_USUAL = 6
_STAND_INS: dict[str, Any] = {
    **dict.fromkeys(("length_m", "capacity_kwh", "power_kw", "rating_kva", "retail_price", "price"), 1),
    "by": "07:00",
    "needs": [{"by": "07:00"}],
    "tariffs": {"standard": {"retail_price": 1}},
}

T = TypeVar("T")


@dataclass
class Checked:
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def attempt(self, work: Callable[[], T], place: str = "") -> T | None:
        try:
            return work()
        except InputError as error:
            self.problems += [place + each for each in error.problems if place + each not in self.problems]
            return None


def check_site(path: Path) -> Checked:
    data, checked = load_toml(path), Checked()
    for _ in range(_MOST_PASSES):
        checked.attempt(partial(parse, Site, data, source=str(path)))
        try:
            site = _with_sound_changes(Site.model_validate(data, context=UNRELATED))
        except ValidationError as error:
            # A patched grid is a new one, so the old one's other faults have nothing left to patch.
            grid = data.get("grid")
            patched = [
                _patch(data, detail)
                for detail in error.errors()
                if detail["loc"][0] != "grid" or data.get("grid") is grid
            ]
            if not any(patched):
                break
        else:
            _check_files(site, path, checked)
            break
    return checked


def _with_sound_changes(site: Site) -> Site:
    try:
        site.eras  # noqa: B018
    except (InputError, ValidationError):
        return site.model_copy(update={"changes": []})
    return site


def _patch(data: dict[str, Any], detail: ErrorDetails) -> bool:
    """Put something harmless in the place of a bad value. Return False where nothing would do."""
    steps: list[Any] = []
    node: Any = data
    for step in detail["loc"]:
        if (isinstance(node, dict) and step in node) or (isinstance(step, int) and isinstance(node, list)):
            steps.append(step)
            node = node[steps[-1]]
    if detail["type"] == "missing" and steps[-1:] != [detail["loc"][-1]]:
        steps.append(detail["loc"][-1])
    if not steps:
        return False

    holder, key = reduce(getitem, steps[:-1], data), steps[-1]
    if steps[0] == "grid" and (len(steps) == 1 or key in ("from", "to", "busbar", "lines") or isinstance(key, int)):
        data["grid"] = _star(data)
    elif steps[0] in ("changes", "corrections"):
        del data[steps[0]]
    elif steps[0] == "tariffs" and len(steps) > 1:
        data["tariffs"][steps[1]] = {"retail_price": 1}
    elif not isinstance(key, str) or key == "customers":
        return False
    elif key == "id":
        holder[key] = "-".join(["unnamed", *(str(step + 1) for step in steps if isinstance(step, int))])
    elif key == "bus":
        holder[key] = data["grid"].get("busbar") if isinstance(data.get("grid"), dict) else "busbar"
    elif key in _STAND_INS and detail["type"] != "extra_forbidden":
        holder[key] = _STAND_INS[key]
    else:
        holder.pop(key, None)
    return True


def _star(data: dict[str, Any]) -> dict[str, object]:
    """A sound grid with every bus that the broken one names or, if it names none, that customers do."""

    def named(rows: object, *keys: str) -> set[str]:
        tables = [row for row in rows if isinstance(row, dict)] if isinstance(rows, list) else []
        return {name for row in tables for key in keys if isinstance(name := row.get(key), str)}

    grid = data["grid"] if isinstance(data.get("grid"), dict) else {}
    buses = (named(grid.get("lines"), "from", "to") or named(data.get("customers"), "bus")) | named([grid], "busbar")
    first, *others = sorted(
        bus for bus in buses if bus.isascii() and bus.replace("-", "").replace("_", "").isalnum()
    ) or ["b"]
    return {"busbar": first, "lines": [{"id": bus, "from": first, "to": bus, "length_m": 1} for bus in others]}


def _shortened_deadlines(timing: Timing) -> Iterator[str]:
    before = f"to fit in the {timing.market_s:g} s before a slot"
    if timing.answer_seconds and timing.answer_s < timing.answer_seconds:
        yield f"answer_seconds is shortened from {timing.answer_seconds:g} to {timing.answer_s:g}, {before}."
    if (rounds_s := timing.market_s - (1 + CLOSING_ANSWERS) * timing.answer_s) < timing.negotiation_s:
        yield (
            f"With a slow home, ADMM's deadline is shortened from {timing.negotiation_s:g} s to as little as "
            f"{rounds_s:g} s, {before}. The PCC then clears centrally."
        )


def _about_flexible_loads(site: Site) -> Iterator[str]:
    loads = [(customer.id, load) for customer in site.customers for load in customer.flexible]
    if loads and not site.control.plans:
        yield 'Flexible loads run by themselves, since only controller = "plan" steers them.'
    for name, load in loads:
        if load.power_kw > (most_kw := site.customer[name].connection_kw):
            yield f"Warning: {name}: {load.id} takes {load.power_kw:g} kW, but the connection_kw is only {most_kw:g}."
    for name, car in loads:
        if isinstance(car, Car) and car.arrives:
            for stay in range(len(WEEK)):
                arrives = next_time(car.arrives, stay * DAY_S, "UTC")
                due, need = next_need(car.needs, arrives, "UTC")
                if (need.kwh or 0) > (most_kwh := car.power_kw * (due - arrives) / HOUR_S):
                    stay_text = f"from {car.arrives} to {need.by}"
                    yield f"{name}: {car.id} can get only {most_kwh:.1f} of its {need.kwh:g} kWh {stay_text}."
                    break


def _prices_in_cents(site: Site) -> Iterator[str]:
    yield from _too_dear("market: grid_fee", site.market.grid_fee, site.currency)
    yield from _too_dear("market: shared_price", site.market.shared_price or 0, site.currency)
    for name, tariff in site.tariffs.items():
        for key in "retail_price", "feed_in_price", "grid_fee", "levies", "premium":
            rate = getattr(tariff, key)
            prices = [each.price for each in rate] if isinstance(rate, list) else [getattr(rate, "markup", rate)]
            yield from _too_dear(f"tariffs.{name}: {key}", max(prices), site.currency)


def _too_dear(place: str, price: float, currency: str) -> Iterator[str]:
    if price > _TIMES_THE_USUAL * (usual := USUAL_PRICES.get(currency.upper(), math.inf)):
        yield (
            f"Warning: {place} comes to {price:g} {currency} a kWh, which is {price / usual:.0f} times the usual. "
            f"If that is in cents, write {price / 100:g}."
        )


def _covered_share(series: Series, start: int, end: int) -> float:
    return float((series.ends.clip(start, end) - series.starts.clip(start, end)).sum() / (end - start))


def _check_files(site: Site, path: Path, checked: Checked) -> None:
    checked.notes.append(f"Buses: {len(site.tree)}. Customers: {len(site.customers)}.")
    checked.attempt(lambda: find_controller(site.control.controller), f"{path}: ")

    checked.notes += [
        f'The correction "{each.id}" is for {each.customer}, who is not in this file. It must be an earlier member.'
        for each in site.corrections
        if each.customer not in site.customer
    ]
    checked.notes += dict.fromkeys(note for _, era in site.eras for note in _shortened_deadlines(era.timing))
    checked.notes += _about_flexible_loads(site)
    checked.problems += [f"{path}: {problem}" for problem in site.overdrawn_keys]

    for inverter in (each.inverter for each in site.customers):
        if isinstance(inverter, ModbusInverter) and isinstance(inverter.table, str):
            checked.attempt(partial(read_toml, path.parent / inverter.table, InverterTable))

    checked.notes += dict.fromkeys(note for _, era in site.eras for note in _prices_in_cents(era))
    priced = {}
    for rate in sorted(site.price_files, key=lambda rate: rate.file):
        if prices := checked.attempt(partial(read_prices, path.parent, rate, site.timezone, in_a_site=True)):
            priced[rate.file] = series = prices.per_kwh
            covered = f"Prices from {iso(series.starts[0])} to {iso(series.ends[-1])}."
            checked.notes.append(f"{rate.file}: {covered} {' '.join(prices.notes)}")
            checked.notes += _too_dear(rate.file, series.overall_mean, site.currency)
            if prices.is_foreign_to(site.currency):
                checked.problems.append(
                    f"{path}: {rate.file} has prices in {prices.currency}, but the site's currency is {site.currency}; "
                    "pick another column, or correct currency"
                )

    profiles = Profiles(site, path, checked.problems)
    checked.notes += profiles.understood + profiles.warnings
    start, end = profiles.period or (0, DAY_S)
    if end <= start:
        checked.problems.append(
            f"{path}: one profile ends at {iso(end)} and another starts at {iso(start)}; they must overlap"
        )
    elif profiles.period:
        slots = (end - profiles.default_start()) // site.timing.slot_s
        checked.notes.append(f"All profiles run from {iso(start)} to {iso(end)}, which is {slots} slots.")
        for file, series in priced.items():
            if (share := _covered_share(series, start, end)) < 1:
                how_much = f"only {math.floor(100 * share)} %" if share else "none"
                checked.notes.append(f"Warning: {file} covers {how_much} of the profiles' time; the rest has no price.")
    checked.problems += profiles.problems(start, end, 900, allow_gaps=True)
