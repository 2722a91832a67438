"""From whatever a meter says to readings fit for a bill."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeGuard

from gridpact.devices.readings import MeterReading
from gridpact.devices.settings import Scaling
from gridpact.units import HOUR_S

# A register may rise by twice what the power explains, and this much more.
_SLACK_WH = 20
# A larger rise is believed once the register has stayed there this long.
_DOUBT_S = 60
# Power and registers are compared once either has moved this much, which is many steps of any register.
_COMPARED_WH = 3000
# Registers that rise by this many times what the power explains, though their difference fits it, count phases apart.
_GROSS = 1.3
# Of two such registers one steps before the other, by up to this much.
_STEP_WH = 120


@dataclass(frozen=True, slots=True)
class Values:
    """What one message of a meter holds. Powers are positive for import."""

    power_w: float | None = None
    import_wh: float | None = None
    export_wh: float | None = None
    reactive_var: float | None = None
    serial: str = field(default="", kw_only=True)
    voltages_v: Sequence[float | None] = field(default=(), kw_only=True, compare=False)  # by phase


@dataclass(frozen=True, slots=True)
class _Doubt:
    since: float
    latest_wh: float


class _Register:
    def __init__(self, start_wh: float, *, is_read: bool) -> None:
        self.is_read = is_read
        self.wh = None if is_read else start_wh
        self.explained_wh = 0.0
        self._doubted: _Doubt | None = None
        self.doubt_s = _DOUBT_S

    def flow(self, energy_wh: float) -> None:
        self.explained_wh += energy_wh
        if self.wh is not None and not self.is_read:
            self.wh += energy_wh

    def take(self, wh: float, now: float) -> float:
        """Return the rise. A move that the power does not explain waits for later readings to bear it out."""
        if not self.is_read:
            self.is_read, self.wh = True, None
        # Some meters say 0 while they have no value, so a first one is no rise.
        rise_wh = wh - self.wh if self.wh else 0
        if not 0 <= rise_wh <= 2 * self.explained_wh + _SLACK_WH:
            is_borne_out = self._doubted is not None and wh >= self._doubted.latest_wh
            since = self._doubted.since if self._doubted and is_borne_out else now
            if not is_borne_out or now - since < self.doubt_s:
                self._doubted = _Doubt(since, wh)
                return 0
        if rise_wh or self.wh is None:
            self.explained_wh, self.doubt_s = 0, _DOUBT_S
        self.wh, self._doubted = wh, None
        return rise_wh


class Counter:
    """Scales a meter's values, holds back glitches, and adds up the power where it has no register."""

    def __init__(
        self,
        scaling: Scaling,
        *,
        has_import: bool,
        has_export: bool,
        start_wh: tuple[float, float],
        most_w: float,
    ) -> None:
        self._scaling, self._most_w = scaling, most_w
        if scaling.swap_registers:
            has_import, has_export = has_export, has_import
        self._import = _Register(start_wh[0], is_read=has_import)
        self._export = _Register(start_wh[1], is_read=has_export)
        self._power_w: float | None = None
        self._serial = ""
        self._reactive_var = self._time = 0.0
        self._by_power_wh, self._by_registers_wh = [0.0, 0.0], [0.0, 0.0]  # import and export
        self._overlap_wh = 0.0  # what both registers have counted at once
        self.discord = ""  # how power and registers contradict each other, if they do

    @property
    def is_netted(self) -> bool:
        return bool(self._scaling.phases_apart)

    def is_possible(self, power: float | None) -> TypeGuard[float]:
        return power is not None and abs(power * self._scaling.power_scale) <= self._most_w

    def take(self, values: Values, now: float) -> None:
        self.advance(now)
        scaling = self._scaling
        if self.is_possible(values.power_w):
            self._power_w = values.power_w * scaling.power_scale
        if self.is_possible(values.reactive_var):
            self._reactive_var = values.reactive_var * scaling.power_scale

        read = (values.export_wh, values.import_wh) if scaling.swap_registers else (values.import_wh, values.export_wh)
        is_new_meter, self._serial = values.serial not in ("", self._serial), values.serial or self._serial
        registers = self._import, self._export
        if is_new_meter:
            self._overlap_wh = 0
            for register in (each for each in registers if each.is_read):
                register.wh = None

        read_wh = [wh * scaling.energy_scale if wh is not None and math.isfinite(wh) else None for wh in read]
        for side, wh in enumerate(self._netted(*read_wh) if scaling.phases_apart else read_wh):
            if wh is not None:
                self._by_registers_wh[side] += registers[side].take(wh, now)
        self._compare()

    def _netted(self, import_wh: float | None, export_wh: float | None) -> list[float | None]:
        """A utility's meter nets the phases, so what one gives while another takes is neither import nor export."""
        registers = self._import, self._export
        if import_wh is None or export_wh is None:
            return [None, None] if all(each.is_read for each in registers) else [import_wh, export_wh]
        if self._import.wh is None or self._export.wh is None or not all(each.is_read for each in registers):
            self._overlap_wh = 0
            return [import_wh, export_wh]

        rises_wh = [import_wh - self._overlap_wh - self._import.wh, export_wh - self._overlap_wh - self._export.wh]
        common_wh = max(min(rises_wh), 0) if min(rises_wh) <= self._most_w else 0
        self._overlap_wh += common_wh

        def netted(register: _Register, rise_wh: float) -> float:
            is_early = 0 < rise_wh <= _STEP_WH and not register.explained_wh
            return (register.wh or 0) + (0 if is_early else round(rise_wh, 6))

        return [netted(register, wh - common_wh) for register, wh in zip(registers, rises_wh, strict=True)]

    def advance(self, now: float) -> None:
        energy_wh, self._time = (self._power_w or 0) * (now - self._time) / HOUR_S, now
        register = self._import if energy_wh > 0 else self._export
        register.flow(abs(energy_wh))
        if register.is_read:
            self._by_power_wh[register is self._export] += abs(energy_wh)

    def lose_track(self) -> None:
        """The meter has gone quiet, so its last power counts no further, and cannot explain what comes next."""
        self._power_w = None
        self._import.doubt_s = self._export.doubt_s = 0

    @property
    def reading(self) -> MeterReading | None:
        if self._power_w is None or self._import.wh is None or self._export.wh is None:
            return None
        is_summed = not (self._import.is_read and self._export.is_read)
        powers = -self._power_w, -self._reactive_var
        return MeterReading(self._import.wh, self._export.wh, *powers, is_summed, self._serial, self.is_netted)

    def _compare(self) -> None:
        flows_wh = self._by_power_wh, self._by_registers_wh
        by_power, by_registers = (into - out for into, out in flows_wh)
        if max(abs(by_power), abs(by_registers)) < _COMPARED_WH:
            return
        self._by_power_wh, self._by_registers_wh = [0.0, 0.0], [0.0, 0.0]

        found = f"the power adds up to {by_power:.0f} Wh of import, but the registers to {by_registers:.0f} Wh"
        if not abs(by_power) / 3 < abs(by_registers) < 3 * abs(by_power):
            self.discord = f"{found}; if this repeats, correct power_scale or energy_scale"
        elif by_power * by_registers < 0:
            self.discord = f"{found}; set power_scale = -1, or swap_registers"
        elif min(flows_wh[1]) > _GROSS * min(flows_wh[0]) + _STEP_WH + abs(by_power - by_registers):
            self.discord = "both registers rise at once, as if each phase were counted apart; if so, set phases_apart"
        else:
            self.discord = ""
