"""A day's prices and plan as a resident would ask for them: when power is cheap, and what runs when, and why."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import fmean
from typing import Literal

from gridpact.load_model import next_time
from gridpact.market.settlement import Prices
from gridpact.protocol.messages import Gains
from gridpact.units import HOUR_S, MICRO, WH_PER_KWH

# Cheap is the lowest quarter of the day's range, on a day whose prices differ by more than this share of the highest.
_CHEAP = 0.25
_LEVEL = 0.02
# For a resident, the hours until then belong to the day before.
_NIGHT_ENDS = "06:00"
# A gain of more than this share of the gap between the tariffs means that the neighbours are on the other side.
_LOCAL = 0.2
# Less than this share of a device's power is not worth a line.
_IDLE = 0.03

Reason = Literal["own_sun", "neighbours", "cheap", "needed", "asked", "early", "house", "to_neighbours", "to_grid"]


@dataclass(frozen=True)
class Step:
    start: float
    end: float
    prices: Prices
    buying_gain: float
    selling_gain: float
    surplus_w: float  # of the house and, for one device's reasons, of the others

    @property
    def price(self) -> float:
        """What one more kWh is expected to cost this home."""
        if self.surplus_w > 0:
            return self.prices.feed_in_micro / MICRO + self.selling_gain
        return self.prices.retail_micro / MICRO - self.buying_gain

    def is_local(self, gain: float) -> bool:
        return gain > _LOCAL * (self.prices.retail_micro - self.prices.feed_in_micro) / MICRO


@dataclass(frozen=True)
class Stretch:
    start: float
    end: float


@dataclass(frozen=True)
class Run(Stretch):
    kwh: float  # into the device; negative where a battery gives
    reason: Reason


def steps_of(
    edges: Sequence[float], prices: Sequence[Prices], gains: Gains | None, surplus_w: Sequence[float]
) -> list[Step]:
    buying, selling = (gains.buying, gains.selling) if gains else ([0.0] * len(prices),) * 2
    return list(map(Step, edges, edges[1:], prices, buying, selling, surplus_w))


def cheap(steps: Sequence[Step], zone: str) -> list[Stretch]:
    """Today and tonight are also judged by themselves, so that a still cheaper hour tomorrow does not hide theirs."""
    prices = [step.price for step in steps] or [0]
    lowest, highest = min(prices), max(prices)
    if highest - lowest <= _LEVEL * abs(highest):
        return []

    midnight = next_time("00:00", steps[0].start, zone)
    morning = next_time(_NIGHT_ENDS, midnight, zone)
    lowest_today = min(step.price for step in steps if step.start < morning)
    mean = fmean(prices, [step.end - step.start for step in steps])

    def is_cheap(step: Step) -> bool:
        floor = lowest_today if step.start < morning and step.price < mean else lowest
        return step.price <= floor + _CHEAP * (highest - floor)

    groups = [list(group) for is_low, group in groupby(steps, is_cheap) if is_low]
    return [Stretch(group[0].start, group[-1].end) for group in groups]


def runs(steps: Sequence[Step], powers_w: Sequence[float], rated_w: float) -> list[Run]:
    """Powers are into the device."""
    dearest_micro = max(step.prices.retail_micro for step in steps)
    usual_micro = sum(step.prices.retail_micro for step in steps) / len(steps) - _LEVEL * abs(dearest_micro)

    def reason(step: Step, power_w: float) -> Reason:
        if power_w < 0:
            is_for_the_house = step.surplus_w < power_w / 2
            return "house" if is_for_the_house else "to_neighbours" if step.is_local(step.selling_gain) else "to_grid"
        if step.surplus_w > power_w / 2:
            return "own_sun"
        if step.is_local(step.buying_gain):
            return "neighbours"
        return "cheap" if step.prices.retail_micro < usual_micro else "needed"

    return list(_joined(steps, powers_w, _IDLE * rated_w, reason))


def _joined(
    steps: Sequence[Step], powers_w: Sequence[float], idle_w: float, reason: Callable[[Step, float], Reason]
) -> Iterator[Run]:
    """Steps in one direction make one run, with the reason that holds for most of its energy."""
    for direction, group in groupby(
        zip(steps, powers_w, strict=True), lambda each: (each[1] > idle_w) - (each[1] < -idle_w)
    ):
        own, energy_wh = list(group), Counter[Reason]()
        for step, power_w in own if direction else ():
            energy_wh[reason(step, power_w)] += round(abs(power_w) * (step.end - step.start) / HOUR_S)
        if energy_wh.total():
            kwh = direction * energy_wh.total() / WH_PER_KWH
            yield Run(own[0][0].start, own[-1][0].end, kwh, energy_wh.most_common(1)[0][0])
