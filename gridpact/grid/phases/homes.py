"""Where each home's power goes on the three phases."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridpact.arrays import Complexes, Flags, Floats
from gridpact.grid.span import PhaseSpan, Span
from gridpact.wiring import BALANCED, Wiring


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
    loads_room_w: Floats  # by home: how far down and up its loads move it, where they are not on its battery's phases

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
        is_mixed, unknown_v = np.isin(np.arange(len(spans)), [*mixed]), np.full_like(house, np.nan)
        return cls(house, pv, battery, inverter, loads, natural_va, is_mixed, room_w, natural_va, unknown_v)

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
