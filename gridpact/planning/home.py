"""One home's day: how to run its battery, alone or as its step toward the street's plan.

    minimise  Σ hours · (buying·import − selling·export + wear·discharge)  −  the worth of what is left at the end

Powers are solved for as shares of the battery's, and prices as shares of the typical one.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from gridpact.arrays import Floats
from gridpact.battery_model import Battery
from gridpact.market.settlement import Prices
from gridpact.planning.worth import caution, per_kwh, typical_price
from gridpact.qp import Program, Rows

# What is left at the end is worth the mean feed-in price, plus this share of the way to the retail price.
_END_WORTH = 0.3
# The extra price of the last kW at full power. It picks the evenest of plans that cost the same.
_SMOOTHING = 0.01
# Two plans cost the same within this price for each kWh of capacity. Rounds that stop early leave errors that large.
_INDIFFERENCE = 0.01
# An interior-point method needs some room between a variable's bounds.
_ROOM = 1e-5
# Charging and discharging by more than this share of the battery's power is not the solver's rounding.
_WASTEFUL = 1e-3

# The unknowns, one row of steps each. The exchange is export less import.
_CHARGE, _DISCHARGE, _STORED, _IMPORT, _EXPORT, _EXCHANGE = _ROWS = range(6)


class HomeDay:
    """Each method returns or takes a schedule: the battery's power in each step, in W, positive when discharging."""

    def __init__(
        self,
        battery: Battery,
        *,
        stored_wh: float,
        surplus_w: Sequence[float],
        connection_w: float,
        hours: tuple[float, ...],
        prices: Sequence[Prices],
        price_cap: float | None = None,
    ) -> None:
        self._battery, self._unit_w, self._hours = battery, 1000 * battery.power_kw, np.array(hours)
        self._surplus = np.array(surplus_w) / self._unit_w

        tariffs = per_kwh(prices)
        self._unit_price = typical_price(tariffs)
        # Where feeding in pays more than buying costs, a plan could do both at once, which no meter can.
        self._retail, self._feed_in = tariffs[0] / self._unit_price, tariffs.min(axis=0) / self._unit_price
        # The most that the home lets itself gain on a kWh that it sells.
        self._most_gain = ((np.inf if price_cap is None else price_cap) / self._unit_price - self._feed_in).clip(0)
        self._wear = battery.wear_price / self._unit_price
        end_worth = self._feed_in + _END_WORTH * (self._retail - self._feed_in) - self._wear
        self._end_worth = battery.efficiency * max(float(np.average(end_worth, weights=self._hours)), 0)

        self._stored_wh = min(max(stored_wh, 0), battery.capacity_wh)
        stored = self._stored_wh / self._unit_w
        known = np.concatenate([[stored], np.zeros(len(hours) - 1), self._surplus, np.zeros(len(hours))])
        self._physics = Rows(_physics(hours, battery.efficiency), known)
        self._lower, self._upper = self._bounds(connection_w / self._unit_w)
        self._programs: dict[float, Program] = {}

    def alone(self) -> list[float]:
        extra = caution(self._hours)
        return self._solve(self._retail + extra, self._feed_in - extra, 0, np.zeros(len(extra)))

    def toward(self, point_w: Sequence[float], penalty: float, gain: Sequence[float]) -> list[float]:
        """A step of ADMM. `gain` is on each kWh that crosses the meter, and `penalty` per kWh and kW off the point."""
        gains, stiffness = np.array(gain) / self._unit_price, penalty * self._battery.power_kw / self._unit_price
        # Where the street is short, its price adds as much again.
        selling = self._feed_in + np.minimum(gains, self._most_gain - gains)
        return self._solve(self._retail - gains, selling, stiffness, np.array(point_w) / self._unit_w)

    def is_worse(
        self,
        together_w: Sequence[float],
        alone_w: Sequence[float],
        *,
        buying: Sequence[float],
        selling: Sequence[float],
    ) -> bool:
        """Whether the street's plan, with its gains on buying and selling, costs more than one's own at the tariffs.

        What is left in the battery at the end is worth something between the two tariffs. A plan is worse only if it
        is so at both.
        """
        gains = np.array([buying, selling]) / self._unit_price
        together = self._cost(
            together_w, self._retail - gains[0], self._feed_in + np.minimum(gains[1], self._most_gain)
        )
        alone = self._cost(alone_w, self._retail, self._feed_in)
        more_drawn = self._drawn(together_w) - self._drawn(alone_w)
        worths = self._battery.efficiency * np.average([self._feed_in, self._retail], axis=1, weights=self._hours)
        capacity = self._battery.capacity_wh / self._unit_w
        return bool((together + worths * more_drawn > alone + _INDIFFERENCE * capacity).all())

    def _cost(self, schedule_w: Sequence[float], buying: Floats, selling: Floats) -> float:
        power = np.array(schedule_w) / self._unit_w
        exchange = self._surplus + power
        return float(self._hours @ (self._wear * power.clip(0) - np.where(exchange > 0, selling, buying) * exchange))

    def _drawn(self, schedule_w: Sequence[float]) -> float:
        power, efficiency = np.array(schedule_w) / self._unit_w, self._battery.efficiency
        return float(self._hours @ np.where(power > 0, power / efficiency, power * efficiency))

    def _bounds(self, connection: float) -> tuple[Floats, Floats]:
        battery, surplus = self._battery, self._surplus
        capacity = battery.capacity_wh / self._unit_w
        lower, upper = np.zeros((2, len(_ROWS), len(surplus)))

        upper[_CHARGE] = 1 if battery.buy_to_store else surplus.clip(0, 1)
        upper[_DISCHARGE] = 1
        upper[_STORED] = capacity
        if battery.keep_share:
            # What the owner keeps back is for the house alone, so it falls only as it would under self-consumption.
            _, left_wh = self._carried_out((-self._unit_w * surplus).tolist())
            lower[_STORED] = np.minimum(battery.keep_share * capacity, np.array(left_wh) / self._unit_w)
        upper[_IMPORT], upper[_EXPORT] = (1 - surplus).clip(0), (1 + surplus).clip(0)
        lower[_EXCHANGE], upper[_EXCHANGE] = np.minimum(-connection, surplus), np.maximum(connection, surplus)
        return lower.ravel() - _ROOM, upper.ravel() + _ROOM

    def _solve(self, buying: Floats, selling: Floats, stiffness: float, point: Floats) -> list[float]:
        if stiffness not in self._programs:
            curvature = np.zeros((len(_ROWS), len(point)))
            curvature[[_CHARGE, _DISCHARGE]], curvature[_EXCHANGE] = _SMOOTHING, stiffness
            program = Program(
                (curvature * self._hours).ravel(), equal=self._physics, lower=self._lower, upper=self._upper
            )
            self._programs = {stiffness: program}

        pull = np.zeros((len(_ROWS), len(point)))
        pull[_DISCHARGE], pull[_IMPORT], pull[_EXPORT] = -self._wear, -buying, selling
        pull[_EXCHANGE] = stiffness * point
        pull *= self._hours
        pull[_STORED, -1] = self._end_worth
        solution = self._programs[stiffness].minimise(pull.ravel()).reshape(pull.shape)
        schedule_w: list[float] = (self._unit_w * (solution[_DISCHARGE] - solution[_CHARGE])).tolist()
        # Where import is paid for, the solver wastes energy by charging and discharging at once, which no battery can.
        is_wasteful = np.minimum(solution[_CHARGE], solution[_DISCHARGE]).max() > _WASTEFUL
        return self._carried_out(schedule_w)[0] if is_wasteful else schedule_w

    def _carried_out(self, schedule_w: Sequence[float]) -> tuple[list[float], list[float]]:
        """What the battery can do of a schedule, and what it holds after each step."""
        powers_w, stored_wh = [], [self._stored_wh]
        for wanted_w, hours in zip(schedule_w, self._hours.tolist(), strict=True):
            powers_w.append(self._battery.possible_w(wanted_w, stored_wh[-1], hours))
            stored_wh.append(self._battery.stored_after(powers_w[-1], stored_wh[-1], hours))
        return powers_w, stored_wh[1:]


@lru_cache(maxsize=16)
def _physics(hours: tuple[float, ...], efficiency: float) -> sparse.csc_matrix:
    """For each step: what is stored follows the battery's power, the exchange does too, and it has two sides."""
    lengths, same = sparse.diags_array(np.array(hours)), sparse.eye_array(len(hours))
    rise = same - sparse.eye_array(len(hours), k=-1)
    blocks = [
        [-efficiency * lengths, lengths / efficiency, rise, None, None, None],
        [same, -same, None, None, None, same],
        [None, None, None, same, -same, same],
    ]
    return sparse.csc_matrix(sparse.block_array(blocks))  # type: ignore[arg-type]
