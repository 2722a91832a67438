"""Where each home's power goes on the three phases."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridpact.arrays import Complexes, Flags, Floats
from gridpact.grid.span import PhaseSpan, Span, Switching
from gridpact.wiring import BALANCED, Wiring

_DOWN_AND_UP = np.array([-1, 1])


@dataclass(frozen=True)
class Phases:
    """Arrays are shaped (home, phase), and powers count out of the home."""

    # Shares, as in `Wiring`
    house: Floats
    pv: Floats
    battery: Floats
    inverter: Floats
    loads: Floats

    natural_va: Complexes
    is_mixed: Flags  # by home: whether it has said that its devices are on different phases
    # By home, down and up, where its loads are not on its battery's phases
    loads_room_w: Floats  # how far they move it
    loads_stepless_w: Floats  # how far with no switch
    battery_stepless_w: Floats

    # On live readings
    metered_va: Complexes
    voltages_v: Floats  # NaN where no meter tells

    @classmethod
    def of(cls, wirings: Sequence[Wiring], spans: Sequence[Span], mixed: Mapping[int, PhaseSpan] = {}) -> "Phases":
        """`mixed` is what homes say whose devices are on different phases, by their position. Others are guessed."""
        rows = [(each.house, each.pv, each.battery, each.inverter) for each in wirings]
        house, pv, battery, inverter = np.array(rows, dtype=float).reshape(-1, 4, 3).swapaxes(0, 1)
        watts, var = np.array([(span.natural_w, span.natural_var) for span in spans], dtype=float).reshape(-1, 2).T

        natural_w = watts[:, None] * np.where(watts[:, None] > 0, pv, house)
        loads, room_w = house.copy(), np.zeros((len(spans), 2))
        for home, own in mixed.items():
            span = spans[home]
            natural_w[home] = own.natural_w + (span.natural_w - sum(own.natural_w)) * house[home]
            loads[home] = own.loads
            room_w[home] = (
                max(-own.more_w, span.lowest_w - span.natural_w),
                min(own.less_w, span.highest_w - watts[home]),
            )
        natural_va = natural_w + 1j * var[:, None] * house
        shares, unknown_v = (house, pv, battery, inverter, loads), np.full_like(house, np.nan)
        is_mixed, none_w = np.isin(range(len(spans)), [*mixed]), 0 * room_w
        return cls(*shares, natural_va, is_mixed, room_w, none_w, none_w, natural_va, unknown_v)

    def with_steps(self, mixed: Mapping[int, PhaseSpan], switching: Mapping[int, Switching]) -> "Phases":
        loads_w, battery_w = np.zeros((2, len(self.house), 2))
        for home in mixed.keys() & switching.keys():
            loads_w[home] = np.minimum(mixed[home].loads_stepless_w, switching[home].stepless_w)
            battery_w[home] = switching[home].stepless_w - loads_w[home]
        return replace(self, loads_stepless_w=loads_w * _DOWN_AND_UP, battery_stepless_w=battery_w * _DOWN_AND_UP)

    def loads_part_w(self, moves_w: Floats) -> Floats:
        """Of each home's move. Loads go first, but the battery goes before a load is switched."""
        battery_w = (moves_w - moves_w.clip(*self.loads_stepless_w.T)).clip(*self.battery_stepless_w.T)
        return np.asarray((moves_w - battery_w).clip(*self.loads_room_w.T))

    @classmethod
    def balanced(cls, power_va: Sequence[complex]) -> "Phases":
        spans = [Span(each.real, each.real, each.real, natural_var=each.imag) for each in power_va]
        return cls.of([Wiring(BALANCED, BALANCED, BALANCED, BALANCED, {})] * len(spans), spans)

    def metered(
        self, power_va: Complexes, mixed: Mapping[int, PhaseSpan], voltages_v: Sequence[Sequence[float]]
    ) -> "Phases":
        """With what the meters show. One that gives a single voltage is on its home's phase."""
        moved_va = (power_va - self.natural_va.sum(axis=1))[:, None]
        metered_va = self.natural_va + moved_va.real * self.battery + 1j * moved_va.imag * self.inverter
        for home, own in mixed.items():
            metered_va[home].real = own.metered_w

        known_v = self.voltages_v.copy()
        for home, own_v in enumerate(voltages_v):
            if len(own_v) in (1, 3):
                known_v[home] = own_v if len(own_v) == 3 else np.where(self.house[home] == 1, own_v[0], np.nan)
        return replace(self, metered_va=metered_va, voltages_v=known_v)
