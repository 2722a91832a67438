"""`gridpact hosting`: how many more PV systems or chargers a street takes, with and without control.

New units go to the homes one after another, in a seeded order. Without control, the street takes as many as break no
limit in any tick. With it, the PCC's own controller runs wherever one would break: it uses reactive power, sheds PV
and holds cars back. No plan is made, so the homes' own batteries and loads stay as they are without a market.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from gridpact.arrays import Complexes, Floats, Ints
from gridpact.errors import InputError, SolverError
from gridpact.grid.controller import Dispatch, Homes
from gridpact.grid.min_loss import MinLoss
from gridpact.grid.phases.flow import broken_by_phase, phase_flows
from gridpact.grid.phases.homes import Phases
from gridpact.grid.span import Span
from gridpact.inputs.profiles import PV
from gridpact.member.household import REACTIVE_SHARE
from gridpact.units import HOUR_S
from gridpact.wiring import BALANCED, Wiring
from testbed.baselines import unsteered_va
from testbed.grid_measurements import PhasedFeeder
from testbed.scenario import Scenario

UNITS_A_HOME = 3
# A car comes home at this hour, give or take the second figure, and leaves at the third.
_ARRIVES, _SPREAD, _LEAVES = 18, 1.5, 7
# Where the site has no PV of its own, a clear day of summer runs between these hours.
_SUNRISE, _SUNSET = 6, 20
# Below this share of a limit, the linear model is not wrong enough to matter.
_CERTAIN = 0.7


@dataclass(frozen=True)
class Question:
    kind: Literal["pv", "chargers"]
    kw: float
    phases: Literal[1, 3]
    most_shed: float  # a share of what the new PV could give
    kwh: float  # that a car needs each night


@dataclass(frozen=True)
class Capacity:
    """Of one placement, in units."""

    without_control: int
    with_control: int


@dataclass(frozen=True)
class _Units:
    homes: Ints
    shares: Floats
    arrives: Floats  # by day, in hours since noon

    def first(self, count: int) -> "_Units":
        return _Units(self.homes[:count], self.shares[:count], self.arrives[:count])


class Hosting:
    def __init__(self, scenario: Scenario, question: Question) -> None:
        site, self._question = scenario.site, question
        self._site, self._feeder, self._hours = site, PhasedFeeder(site), site.timing.tick_seconds / HOUR_S
        self.most_units = UNITS_A_HOME * len(site.customers)

        times = np.arange(scenario.start, scenario.end, site.timing.tick_seconds)
        clocks = (datetime.fromtimestamp(time, ZoneInfo(site.timezone)) for time in times.tolist())
        hour = np.array([each.hour + each.minute / 60 for each in clocks])
        sun = scenario.profiles.means_w(scenario.start, site.timing.tick_seconds, len(times))[PV].sum(axis=0)
        if question.kind == "pv" and np.ptp(sun) == 0:
            sun = np.sin(np.pi * ((hour - _SUNRISE) / (_SUNSET - _SUNRISE)).clip(0, 1)) ** 2

        # The period runs from its first noon and wraps around, so that each night is whole.
        order = np.roll(np.arange(len(times)), -int(np.abs(hour - 12).argmin()))
        self._homes_va, self._since_noon = unsteered_va(scenario)[order], (hour[order] - 12) % 24
        self._sun, self._day = sun[order] / (sun.max() or 1), np.cumsum(np.diff(self._since_noon, prepend=0) < -12)
        if question.kind == "chargers" and question.kwh > question.kw * (24 + _LEAVES - _ARRIVES - 3 * _SPREAD):
            raise InputError(
                f"a charger of {question.kw:g} kW cannot give {question.kwh:g} kWh in a night; lower --kwh"
            )

    @property
    def broken_already(self) -> list[str]:
        nobody = self._placement(0).first(0)
        return next(filter(None, (self._broken(tick, nobody, np.zeros(0)) for tick in range(len(self._sun)))), [])

    def capacity(self, seed: int) -> Capacity:
        units, holds = self._placement(seed), self._pv_holds if self._question.kind == "pv" else self._chargers_hold

        # A unit on one phase may relieve another, so more can hold where fewer do not. The first that breaks counts.
        def first_to_break(since: int, *, is_controlled: bool) -> int:
            counts = range(since, self.most_units + 1)
            return next((count for count in counts if not holds(units.first(count), is_controlled)), counts.stop)

        without = first_to_break(1, is_controlled=False)
        if self._question.kind == "pv":
            return Capacity(without - 1, first_to_break(without, is_controlled=True) - 1)
        # Cars that can be held back only compete for the night's energy.
        counts = range(without, self.most_units + 1)
        return Capacity(
            without - 1, without - 1 + bisect_left(counts, True, key=lambda n: not holds(units.first(n), True))
        )

    def _placement(self, seed: int) -> _Units:
        """A unit on one phase takes its home's, or any if that has three."""
        chance, house = np.random.default_rng(seed), np.array([each.house for each in self._site.wiring.values()])
        homes = np.concatenate([chance.permutation(len(house)) for _ in range(UNITS_A_HOME)])
        by_chance = np.eye(3)[chance.integers(3, size=len(homes))]
        shares = np.where(house[homes].max(axis=1, keepdims=True) == 1, house[homes], by_chance)
        late = chance.normal(0, _SPREAD, (len(homes), self._day[-1] + 1)).clip(-3 * _SPREAD, 3 * _SPREAD)
        return _Units(homes, shares if self._question.phases == 1 else 0 * shares + BALANCED, _ARRIVES - 12 + late)

    def _pv_holds(self, units: _Units, is_controlled: bool) -> bool:
        rating_w, count = 1000 * self._question.kw, len(units.homes)
        may_shed_w = self._question.most_shed * count * rating_w * self._sun.sum()
        for tick in np.argsort(-self._sun).tolist():
            sun_w = rating_w * self._sun[tick]
            if not self._broken(tick, units, np.full(count, sun_w)):
                continue
            var = min(REACTIVE_SHARE * rating_w, math.sqrt(rating_w**2 - sun_w**2))
            spans = [Span(sun_w, sun_w, sun_w, curtailable_w=sun_w, adjustable_var=var)] * count
            if not is_controlled or (held := self._controlled(tick, units, spans)).broken_limits:
                return False
            if (may_shed_w := may_shed_w - (sun_w - held.active_w).sum()) < 0:
                return False
        return True

    def _chargers_hold(self, units: _Units, is_controlled: bool) -> bool:
        lacks_wh = np.full(units.arrives.shape, 1000.0 * self._question.kwh)
        for tick, (day, hour) in enumerate(zip(self._day.tolist(), self._since_noon.tolist(), strict=True)):
            is_home = (units.arrives[:, day] <= hour) & (hour < 12 + _LEAVES)
            power_w = -np.minimum(1000 * self._question.kw, lacks_wh[:, day] / self._hours).clip(0) * is_home
            if self._broken(tick, units, power_w):
                spans = [Span(watts, watts, 0) for watts in power_w.tolist()]
                if not is_controlled or (held := self._controlled(tick, units, spans)).broken_limits:
                    return False
                power_w = held.active_w
            lacks_wh[:, day] += power_w * self._hours
        return bool(lacks_wh.max() < 1)

    def _broken(self, tick: int, units: _Units, power_w: Floats) -> list[str]:
        grid, nodes = self._feeder.grid, self._feeder.nodes
        node_va = grid.by_node(np.append(nodes, nodes[units.homes]), self._with_units_va(tick, units, power_w))
        if self._is_far_inside(node_va):
            return []
        try:
            (flow,) = phase_flows(grid, node_va[None])
        except SolverError as error:
            return [str(error)]
        return broken_by_phase(grid, flow.voltage_pu, flow.loading)

    def _is_far_inside(self, node_va: Complexes) -> bool:
        """By the linear model, which is much quicker."""
        grid, feeder = self._feeder.grid, self._site.grid
        rise_pu = grid.total_rise_pu(node_va) / _CERTAIN
        is_inside = (
            feeder.min_pu < feeder.source_pu + rise_pu.min() and feeder.source_pu + rise_pu.max() < feeder.max_pu
        )
        return bool(is_inside and (_CERTAIN * grid.phase_v * grid.rating_a > np.abs(grid.carries @ node_va).T).all())

    def _with_units_va(self, tick: int, units: _Units, power_w: Floats) -> Complexes:
        return np.concatenate([self._homes_va[tick], power_w[:, None] * units.shares])

    def _controlled(self, tick: int, units: _Units, spans: list[Span]) -> Dispatch:
        """Each unit counts as a home of its own. Return only their powers."""
        site, count = self._site, len(self._site.customers)
        fixed = [Span(it.real, it.real, it.real, 0, it.imag) for it in self._homes_va[tick].sum(axis=1).tolist()]
        wirings = [
            *site.wiring.values(),
            *(Wiring(own, own, own, own, {}) for own in map(tuple, units.shares.tolist())),
        ]
        natural_va = self._with_units_va(tick, units, np.array([span.natural_w for span in spans]))
        buses = np.array([*site.bus.values()])
        homes = Homes.of([*buses, *buses[units.homes]], [*fixed, *spans])
        homes = replace(homes, phases=replace(Phases.of(wirings, [*fixed, *spans]), natural_va=natural_va))
        dispatch = MinLoss(stays_near=True).dispatch(site.tree, homes)
        return replace(dispatch, active_w=dispatch.active_w[count:])
