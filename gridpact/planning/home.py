"""One home's day: how to run its battery and its flexible loads, alone or as its step toward the street's plan.

    minimise  Σ hours · (buying·import − selling·export + wear·discharge)  −  the worth of what is left at the end

Powers are solved for as shares of all that the home steers, and prices as shares of the typical one.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridpact.arrays import Flags, Floats
from gridpact.battery_model import Battery
from gridpact.market.settlement import Prices
from gridpact.planning.battery_part import PlannedBattery
from gridpact.planning.corridor import Corridor
from gridpact.planning.load_part import POWER, load_part
from gridpact.planning.parts import Part, Scale
from gridpact.planning.schedule import Schedule
from gridpact.planning.worth import caution, per_kwh, typical_price
from gridpact.protocol.messages import Gains, Stakes
from gridpact.qp import Program, Rows, Solver

# The extra price of a kWh beyond the connection's rating, which only an owner's need can be worth. It rises
# with the power, so that the excess is spread.
_BEYOND_CONNECTION = 10
# Two plans cost the same within this price for each kWh that can be moved. Rounds that stop early leave such errors.
_INDIFFERENCE = 0.01
# An interior-point method needs some room between a variable's bounds.
_ROOM = 1e-5
# A step is tried as one that sells where its surplus is above one of these shares of all that the home steers:
# wherever the house exports, and only where the devices at full power would take mostly, or nothing but, its own.
_SURPLUSES_TO_SELL = (0, 0.5, 1)

# The meter's unknowns, one row of steps each.
_IMPORT, _EXPORT, _BEYOND = range(3)


class _Solution(NamedTuple):
    devices: Floats  # by device, row and step
    meter: Floats  # by row and step


class HomeDay:
    def __init__(
        self,
        battery: Battery | None,
        *,
        stored_wh: float,
        surplus_w: Sequence[float],
        connection_w: float,
        hours: tuple[float, ...],
        prices: Sequence[Prices],
        price_cap: float | None = None,
        loads: Mapping[str, Corridor] | None = None,
        solver: Solver | None = None,
    ) -> None:
        """The `solver` of an earlier day saves half of the setup."""
        self.solver = solver or Solver()
        self._battery, self._hours = battery, np.array(hours)
        self._loads = {name: corridor.within_reach() for name, corridor in (loads or {}).items()}
        self._unit_w = (1000 * battery.power_kw if battery else 0) + sum(max(c.most_w) for c in self._loads.values())
        self._unit_w = self._unit_w or connection_w
        self._surplus = np.array(surplus_w) / self._unit_w

        tariffs = per_kwh(prices)
        self._unit_price = typical_price(tariffs)
        self._retail, self._feed_in = tariffs[0] / self._unit_price, tariffs.min(axis=0) / self._unit_price
        # The most that the home lets itself gain on a kWh that it sells.
        self._most_gain = ((np.inf if price_cap is None else price_cap) / self._unit_price - self._feed_in).clip(0)
        self._caution = caution(hours)
        self._worths = np.array([self._feed_in, self._retail]) @ self._hours / sum(hours)

        scale = Scale(self._hours, self._unit_w, self._unit_price, self._surplus, self._worths)
        self._planned = PlannedBattery(battery, stored_wh, scale) if battery else None
        self._load_parts = [load_part(corridor, scale, self._caution) for corridor in self._loads.values()]
        self._meter = self._meter_part(connection_w / self._unit_w)
        losses = tuple(corridor.loss_per_hour for corridor in self._loads.values())
        self._physics = _physics(hours, battery.efficiency if battery else None, losses)
        self._programs: dict[bytes, Program] = {}
        self._sells = self._surplus > 0
        self.has_stepped = False

    def alone(self, gains: Gains | None = None) -> Schedule:
        """At the tariffs, or with what it expects of the street."""
        self.choose_sides(gains)
        return self._schedule(self._solve(self._sells, *self._cautious_prices(gains)))

    def choose_sides(self, gains: Gains | None) -> None:
        """Decide whether to sell or to buy in each step where selling is expected to pay more than buying costs.

        The cost is not convex there, so a few choices are tried. The steps of ADMM keep the cheapest, since the rounds
        would not settle if each chose anew.
        """
        self._sells = self._surplus > 0
        if not gains:  # at the tariffs, selling never pays more
            return
        buying, selling = self._cautious_prices(gains)
        if (at_odds := self._sells & (selling - buying > _INDIFFERENCE)).any():
            tries = np.unique([self._surplus > least * at_odds for least in _SURPLUSES_TO_SELL], axis=0)
            costs = [self._true_cost(self._solve(sells, buying, selling), buying, selling) for sells in tries]
            self._sells = tries[np.argmin(costs)]

    def hedge(self, less_wh: float, more_wh: float) -> None:
        """Bound what the steps can lose against `alone`, as `PlannedBattery.hedge` says. Call it before the first."""
        if self._planned:
            self._planned.hedge(less_wh, more_wh)
            self._programs = {}

    def drop_hedge(self) -> None:
        if self._planned and self.hedged_wh:
            self._planned.drop_hedge()
            self._programs = {}

    @property
    def hedged_wh(self) -> tuple[int, int] | None:
        return self._planned.hedged_wh if self._planned else None

    def toward(
        self, point_w: Sequence[float], penalty: float, gain: Sequence[float], stakes: Stakes | None = None
    ) -> Schedule:
        """A step of ADMM. `gain` is on each kWh that crosses the meter, and `penalty` per kWh and kW off the point."""
        self.has_stepped = True
        scale = (np.array([stakes.buying, stakes.selling]) if stakes else np.ones((2, len(gain)))) / self._unit_price
        (on_buying, on_selling), stiffness = scale * gain, scale * penalty * self._unit_w / 1000
        # Where the street is short, its price adds as much again.
        selling = self._feed_in + np.minimum(on_selling, self._most_gain - on_selling)
        outward = stiffness * point_w / self._unit_w
        buying, selling = self._retail - on_buying + outward[_IMPORT], selling + outward[_EXPORT]
        return self._schedule(self._solve(self._sells, buying, selling, stiffness))

    def is_worse(self, together: Schedule, alone: Schedule, gains: Gains) -> bool:
        """Whether the street's plan, with its gains on buying and selling, costs more than one's own at the tariffs.

        What is left in a store at the end is worth something between the two tariffs. A plan is worse only if it
        is so at both. A load gives way to a crowded grid and a battery to a limit, which would hold them back when
        the time came.
        """
        dearer = self._cost(together, *self._prices(gains)) - self._cost(alone, *self._prices(None))
        dearer += self._crowding(gains) @ (self._hours * (self._drawn(together) - self._drawn(alone)))
        dearer += self._at_limits(together, gains) - self._at_limits(alone, gains)
        movable_wh = self._battery.capacity_wh if self._battery else 0
        movable_wh += sum(sum(np.multiply(each.unsteered_w(), each.hours)) for each in self._loads.values())
        less_left = self._left(alone) - self._left(together)
        return bool((dearer + self._worths * less_left > _INDIFFERENCE * movable_wh / self._unit_w).all())

    @property
    def _devices(self) -> list[Part]:
        return [self._planned.part, *self._load_parts] if self._planned else self._load_parts

    def _prices(self, gains: Gains | None) -> tuple[Floats, Floats]:
        buying, selling = np.array([gains.buying, gains.selling] if gains else [0, 0]) / self._unit_price
        return self._retail - buying, self._feed_in + np.minimum(selling, self._most_gain)

    def _cautious_prices(self, gains: Gains | None) -> tuple[Floats, Floats]:
        buying, selling = self._prices(gains)
        return buying + self._caution + self._crowding(gains), selling - self._caution

    def _crowding(self, gains: Gains | None) -> Floats:
        crowding = gains.crowding if gains and gains.crowding else [0.0] * len(self._hours)
        return np.asarray(np.array(crowding) / self._unit_price)

    def _at_limits(self, schedule: Schedule, gains: Gains) -> float:
        """The price of the room that the battery takes."""
        if not gains.at_limit:
            return 0
        taken = -np.multiply(gains.at_limit, schedule.battery_w) / (self._unit_price * self._unit_w)
        return float(self._hours @ taken.clip(0))

    def _drawn(self, schedule: Schedule) -> Floats:
        """By all the loads."""
        return np.asarray(sum(map(np.array, schedule.loads_w.values()), 0 * self._hours) / self._unit_w)

    def _cost(self, schedule: Schedule, buying: Floats, selling: Floats) -> float:
        exchange = self._surplus + np.array(schedule.net_w) / self._unit_w
        wear = (self._planned.wear if self._planned else 0) * np.array(schedule.battery_w).clip(0) / self._unit_w
        return float(self._hours @ (wear - np.where(exchange > 0, selling, buying) * exchange))

    def _left(self, schedule: Schedule) -> float:
        """What it adds to the stores that can be used later, up to a constant."""
        power_w, efficiency = np.array(schedule.battery_w), self._battery.efficiency if self._battery else 1
        added_w = np.where(power_w > 0, -power_w, -power_w * efficiency**2)
        return float(self._hours @ (added_w / self._unit_w + self._drawn(schedule)))

    def _meter_part(self, connection: float) -> Part:
        """With loads, it has one more row: what is imported beyond the connection's rating."""
        surplus = self._surplus
        part = Part.blank(3 if self._loads else 2, surplus)
        part.upper[_IMPORT] = np.minimum((1 - surplus).clip(0), np.maximum(connection, -surplus))
        part.upper[_EXPORT] = np.minimum((1 + surplus).clip(0), np.maximum(connection, surplus))
        part.upper[_BEYOND:], part.curvature[_BEYOND:] = 1, _BEYOND_CONNECTION * self._hours
        return part

    def _solve(self, sells: Flags, buying: Floats, selling: Floats, stiffness: Floats | None = None) -> _Solution:
        """The prices are for the first kW of import and of export, and `stiffness` has a row for how each worsens.

        Where selling paid more than buying costs, a plan would do both at once, which no meter can. Selling keeps its
        price then in the steps that `sells` marks, and buying in the rest. The other side gives way.
        """
        buying = np.where(sells, np.maximum(buying, selling), buying)
        selling = np.minimum(selling, buying)
        meter, hours, parts = self._meter, self._hours, [*self._devices, self._meter]
        stiffness = np.zeros((2, len(hours))) if stiffness is None else stiffness
        if (key := stiffness.tobytes()) not in self._programs:
            meter.curvature[[_IMPORT, _EXPORT]] = stiffness * hours
            program = Program(
                np.concatenate([part.curvature for part in parts]).ravel(),
                equal=Rows(self._physics, np.concatenate([part.known for part in parts])),
                lower=np.concatenate([part.lower for part in parts]).ravel() - _ROOM,
                upper=np.concatenate([part.upper for part in parts]).ravel() + _ROOM,
            )
            self._programs = {key: program}

        meter.pull[_IMPORT], meter.pull[_EXPORT] = -buying * hours, selling * hours
        if self._loads:
            # It costs the same in every step, and far more than any can pay, so no price or point of the PCC buys it.
            dearest = max((buying + stiffness[_IMPORT] * meter.upper[_IMPORT]).max(), 0)
            meter.pull[_BEYOND] = -(_BEYOND_CONNECTION + 2 * dearest) * hours
        pull = np.concatenate([part.pull for part in parts]).ravel()
        rows, count = self.solver.minimise(self._programs[key], pull).reshape(-1, len(hours)), 3 * len(self._devices)
        return _Solution(rows[:count].reshape(-1, 3, len(hours)), rows[count:])

    def _true_cost(self, solution: _Solution, buying: Floats, selling: Floats) -> float:
        """With neither side giving way."""
        devices, meter = solution
        cost = sum(part.cost(rows) for part, rows in zip(self._devices, devices, strict=True))
        beyond = meter[_BEYOND:].sum(axis=0)
        exchange = meter[_EXPORT] - meter[_IMPORT] - beyond
        bill = _BEYOND_CONNECTION * (beyond + beyond**2 / 2) - np.where(exchange > 0, selling, buying) * exchange
        return float(cost + self._hours @ bill)

    def _schedule(self, solution: _Solution) -> Schedule:
        devices_w = self._unit_w * solution.devices
        loads_w = devices_w[1 if self._battery else 0 :, POWER].clip(0)
        battery_w = [0.0] * len(self._hours)
        if self._planned:
            battery_w = self._planned.take_solution(devices_w[0], loads_w.sum(axis=0))
        return Schedule(battery_w, dict(zip(self._loads, loads_w.tolist(), strict=True)))


@lru_cache(maxsize=64)
def _physics(hours: tuple[float, ...], efficiency: float | None, losses: tuple[float, ...]) -> sparse.csc_matrix:
    """For each step: each store follows its power, and the meter follows them all."""
    lengths, same = np.diag(hours), np.eye(len(hours))
    before, none = np.eye(len(hours), k=-1), 0 * same
    rise = same - before

    stores = [[-lengths, rise + loss * lengths @ before, -rise] for loss in losses]
    draws = [same, none, none] * len(losses)
    if efficiency:
        stores, draws = [[-efficiency * lengths, lengths / efficiency, rise], *stores], [same, -same, none, *draws]
    meter = [*draws, -same, same, -same] if losses else [*draws, -same, same]

    rows = [[*[none] * 3 * place, *store] for place, store in enumerate(stores)]
    rows = [row + [none] * (len(meter) - len(row)) for row in rows]
    return sparse.csc_matrix(np.block([*rows, meter]))
