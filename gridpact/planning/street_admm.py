"""The PCC's side of planning a day: ADMM in its sharing form. It knows the homes' powers, and nothing of their devices.

With U and V the sums of all import and export, and m the gain on a kWh that neighbours share, the street minimises

    Σ each home's own cost  −  m · min(U, V)  +  the grid's cost of V − U

Since min(U, V) = (U + V)/2 − |V − U|/2, each home can count m/2 on every kWh through its meter by itself. What is
left for the PCC depends on net powers alone: m/2 · |V − U|, losses, the peak, and whatever exceeds a limit.

In each round the PCC finds the powers that suit it near the homes' answers. The gap between the two moves a price on
each home's export, and the homes answer again. That price is the same for all until a line or a voltage binds.

Arrays are shaped (home, step). Powers are in kW, and prices in shares of the typical one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gridpact.arrays import Floats, Ints
from gridpact.grid.radial_grid import Grid
from gridpact.planning.line_and_voltage_limits import Limit, PhaseLimits, usable_kw, worst_limits
from gridpact.planning.worth import caution
from gridpact.qp import Program, Rows, Solver

# The price that moves a home by all of its flexible power in one round.
PENALTY = 0.5
# The rounds end once the homes are this close to the PCC, and move this little, in shares of the mean power that
# flows through the street's meters, or of this much if that is less.
_TOLERANCE = 0.01
_LEAST_KW = 0.1
# The price of a kWh beyond a limit. It outweighs any tariff: on a day of wild prices it is this many times their swing.
_EXCESS_PRICE = 1.0
_EXCESS_PER_SWING = 1.5
# The price of one more kWh through a transformer that is full, for its losses. Nobody is paid it, so it is small.
_LOSS_PRICE = 0.02
# Beyond this share of the transformer's rating a further price sets in, and rises to this one at the rating. It has
# batteries keep room for the hours in which a wrong forecast could break the limit.
_HEADROOM_FROM = 0.5
_HEADROOM_PRICE = 0.03
# An unknown with no price at all would have no best value.
_TRIFLE = 1e-6


@dataclass(frozen=True)
class Street:
    grid: Grid
    hours: Floats
    fixed_kw: Floats  # by bus and step: the forecasts of the homes that do not plan
    buses: Ints  # of the homes that do
    flexible_kw: Floats  # how far each of those says that it can move
    gain: Floats  # m
    peak_price: float  # for each kW of the horizon's largest exchange
    phase_limits: PhaseLimits | None = None  # then each home counts as a bus of its own
    swing: float = 0  # the most by which any one price differs between two steps

    @cached_property
    def caution(self) -> Floats:
        return caution(tuple(self.hours.tolist()))


class StreetDay:
    def __init__(self, street: Street, price: Floats) -> None:
        """`price` is where the price on each home's export starts from."""
        self._street, self.price = street, price
        self._give_kw = street.flexible_kw / PENALTY
        self._limits: dict[tuple[int, str], Limit] = {}
        self._step = _GridStep(street, [])
        self.wanted_kw: Floats | None = None
        self.has_converged = False

    def advance(self, answers_kw: Floats) -> Floats:
        """Take the homes' powers, and return the point that each should come close to next."""
        give_kw, before_kw = self._give_kw[:, None], self.wanted_kw
        wishes_kw = answers_kw - give_kw * self.price
        self.price = self._step.prices(wishes_kw)
        if self._add_limits(wishes_kw + give_kw * self.price):
            self.price, before_kw = self._step.prices(wishes_kw), None
        self.wanted_kw = wishes_kw + give_kw * self.price

        if before_kw is not None:
            apart_kw, moved_kw = self._size_kw(self.wanted_kw - answers_kw), self._size_kw(self.wanted_kw - before_kw)
            flowing_kw = np.abs(self._street.fixed_kw).sum(axis=0).mean() + np.abs(answers_kw).sum(axis=0).mean()
            self.has_converged = max(apart_kw, moved_kw) <= _TOLERANCE * max(flowing_kw, _LEAST_KW)
        return np.asarray(self.wanted_kw + give_kw * self.price)

    def sharing_price(self) -> Floats:
        """The part of the price that says how scarce local energy is: from −m/2 when the street is long to m/2."""
        assert self.wanted_kw is not None
        exchange_kw, half = self._street.fixed_kw.sum(axis=0) + self.wanted_kw.sum(axis=0), self._street.gain / 2
        is_balanced = np.abs(exchange_kw) < 1e-3 * self._street.flexible_kw.sum()
        return np.where(is_balanced, np.median(self.price, axis=0).clip(-half, half), -np.sign(exchange_kw) * half)

    def shadow_price(self) -> Floats:
        """The part that is owed to a limit or to the peak, at the home where that is highest."""
        ordinary = self._street.gain / 2 + self._street.caution + _LOSS_PRICE + _HEADROOM_PRICE
        return np.asarray((np.abs(self.price).max(axis=0) - ordinary).clip(0))

    def crowding_price(self) -> Floats:
        """The part that is owed to the grid for import, or nothing at all where that is only for its losses."""
        price = self.price.max(axis=0) - self._street.gain / 2 - self._street.caution
        return np.asarray(price.clip(0) if price.max() > _LOSS_PRICE else [])

    def limit_price(self) -> Floats:
        """The part that is owed to the grid, with its sign, in the steps that reach a limit. Empty if none does."""
        assert self.wanted_kw is not None
        street, bus_kw = self._street, self._bus_kw(self.wanted_kw)
        is_reached = np.abs(bus_kw.sum(axis=0)) >= (1 - _TOLERANCE) * usable_kw(street.grid)[0]
        for limit in self._limits.values():
            is_reached[limit.step] |= limit.weights @ bus_kw[:, limit.step] >= (1 - _TOLERANCE) * limit.most_kw
        if not is_reached.any():
            return np.empty(0)
        highest, lowest, most = self.price.max(axis=0), self.price.min(axis=0), street.gain / 2 + street.caution
        furthest = np.where(highest > -lowest, highest, lowest)
        return np.where(is_reached, furthest - furthest.clip(-most, most), 0)

    def _bus_kw(self, power_kw: Floats) -> Floats:
        bus_kw = self._street.fixed_kw.copy()
        np.add.at(bus_kw, self._street.buses, power_kw)
        return bus_kw

    def _size_kw(self, gap_kw: Floats) -> float:
        """Summed over the homes: in the first step, which is the one that is carried out, or else on average."""
        by_step_kw = np.abs(gap_kw).sum(axis=0)
        return float(max(by_step_kw[0], by_step_kw @ self._street.hours / self._street.hours.sum()))

    def _add_limits(self, power_kw: Floats) -> bool:
        """Lines and voltages enter the problem only once they are seen broken."""
        bus_kw, by_phase = self._bus_kw(power_kw), self._street.phase_limits
        worst = by_phase(bus_kw) if by_phase else worst_limits(self._street.grid, bus_kw)
        broken = {(each.step, each.name): each for each in worst}
        if broken.keys() <= self._limits.keys():
            return False
        self._limits |= broken
        self._step = _GridStep(self._street, list(self._limits.values()))
        return True


class _GridStep:
    """The PCC's own problem. Homes that every limit treats alike form a zone, and count as one.

    Its unknowns are each zone's power; the street's export and import, and how far they go into the transformer's
    headroom and beyond its rating; each other limit's excess; and the peak. Powers are shares of all flexible power.
    """

    def __init__(self, street: Street, limits: list[Limit]) -> None:
        steps, hours, unit_kw = len(street.hours), street.hours, float(street.flexible_kw.sum())
        weights = np.array([np.ones(len(street.buses)), *(limit.weights[street.buses] for limit in limits)])
        weights, self._zone = np.unique(weights, axis=1, return_inverse=True)
        zones = weights.shape[1]
        self._unit_kw, self._give_kw = unit_kw, np.bincount(self._zone, street.flexible_kw / PENALTY)
        self._stiffness = np.outer(unit_kw / self._give_kw, hours).ravel()

        step = np.arange(steps)
        export, import_, crowding, excess = (zones * steps + part * steps + step for part in range(4))
        others = excess[-1] + 1 + np.arange(len(limits))
        peak = np.full(steps, excess[-1] + 1 + len(limits))
        size = peak[0] + 1

        balance = _Matrix(size)
        in_zones = [(zone * steps + step, 1.0) for zone in range(zones)]
        balance.add([*in_zones, (export, -1), (import_, 1)], -street.fixed_kw.sum(axis=0) / unit_kw)

        bounds = _Matrix(size)
        if np.isfinite(most_kw := usable_kw(street.grid)[0]):
            bounds.add([(export, 1), (import_, 1), (excess, -1)], np.full(steps, most_kw / unit_kw))
            bounds.add([(export, 1), (import_, 1), (crowding, -1)], np.full(steps, _HEADROOM_FROM * most_kw / unit_kw))
        bounds.add([(export, 1), (import_, 1), (peak, -1)], np.zeros(steps))
        for limit, by_zone, column in zip(limits, weights[1:], others, strict=True):
            terms = [(zone * steps + step[[limit.step]], weight) for zone, weight in enumerate(by_zone) if weight]
            left_kw = limit.most_kw - limit.weights @ street.fixed_kw[:, limit.step]
            bounds.add([*terms, (np.array([column]), -1)], np.array([left_kw / unit_kw]))

        curvature, self._pull, lower = np.zeros((3, size))
        curvature[: zones * steps], lower[: zones * steps] = self._stiffness, -np.inf
        curvature[export] = curvature[import_] = hours * _LOSS_PRICE * unit_kw / most_kw
        curvature[crowding] = hours * _HEADROOM_PRICE * unit_kw / ((1 - _HEADROOM_FROM) * most_kw)
        self._pull[crowding] = -_TRIFLE
        self._pull[export] = self._pull[import_] = -hours * (street.gain / 2 + street.caution)
        excess_price = max(_EXCESS_PRICE, _EXCESS_PER_SWING * street.swing)
        self._pull[excess] = -hours * excess_price
        self._pull[others] = -hours[[limit.step for limit in limits]] * excess_price
        self._pull[peak] = -street.peak_price - _TRIFLE
        self._program, self._solver = Program(curvature, lower, equal=balance.rows(), at_most=bounds.rows()), Solver()

    def prices(self, wishes_kw: Floats) -> Floats:
        """The price that would move each home from its wish to where the PCC wants it."""
        zone_kw = np.zeros((len(self._give_kw), wishes_kw.shape[1]))
        np.add.at(zone_kw, self._zone, wishes_kw)
        self._pull[: zone_kw.size] = self._stiffness * zone_kw.ravel() / self._unit_kw

        solution = self._solver.minimise(self._program, self._pull)
        wanted_kw = self._unit_kw * solution[: zone_kw.size].reshape(zone_kw.shape)
        return np.asarray(((wanted_kw - zone_kw) / self._give_kw[:, None])[self._zone])


class _Matrix:
    def __init__(self, width: int) -> None:
        self._width, self._bounds = width, list[float]()
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def add(self, terms: list[tuple[Ints, float]], bounds: Floats) -> None:
        """Add a row for each bound. A term is a column for each of those rows, and its weight."""
        rows = len(self._bounds) + np.arange(len(bounds))
        self._entries += [(rows, columns, np.full(len(rows), float(weight))) for columns, weight in terms]
        self._bounds += bounds.tolist()

    def rows(self) -> Rows:
        rows, columns, weights = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csc_matrix((weights, (rows, columns)), shape=(len(self._bounds), self._width))
        return Rows(matrix, np.array(self._bounds))
