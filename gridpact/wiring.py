"""Which of the three phases a home and each of its devices is on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Literal

from pydantic import BeforeValidator

ByPhase = tuple[float, float, float]
NAMES = "a", "b", "c"
BALANCED: ByPhase = 1 / 3, 1 / 3, 1 / 3
_SPELLINGS = {
    **{spelling: name for number, name in enumerate(NAMES, 1) for spelling in (name, f"{number}", f"l{number}")},
    **dict.fromkeys(("abc", "all"), "abc"),
}


def _phase(value: object) -> object:
    if isinstance(value, str | int) and (name := _SPELLINGS.get(str(value).strip().lower())):
        return name
    if isinstance(value, dict):
        parts = {_SPELLINGS.get(str(key).lower()): part for key, part in value.items()}
        are_sound = all(isinstance(part, int | float) and 0 <= part <= 1e9 for part in parts.values())
        if len(parts) == len(value) and parts.keys() <= {*NAMES} and are_sound and sum(parts.values()):
            return parts
    raise ValueError('write "a", "b", "c", or "abc" for all three; or proportions, such as { a = 2, b = 1 }')


Phase = Annotated[Literal["a", "b", "c", "abc"] | dict[str, float], BeforeValidator(_phase)]


def shares_of(phase: Phase | None) -> ByPhase:
    if phase is None or phase == "abc":
        return BALANCED
    parts: dict[str, float] = phase if isinstance(phase, dict) else {phase: 1.0}
    a, b, c = (parts.get(name, 0) / sum(parts.values()) for name in NAMES)
    return a, b, c


def are_shares(shares: ByPhase) -> bool:
    return min(shares) >= 0 and abs(sum(shares) - 1) < 0.01


@dataclass(frozen=True, slots=True)
class DevicePowers:
    """What makes up the power at a meter. The house and the loads count inward."""

    house_w: float
    pv_w: float
    battery_w: float
    loads_w: Mapping[str, float] = field(default_factory=dict)

    @property
    def net_w(self) -> float:
        return self.pv_w + self.battery_w - self.house_w - sum(self.loads_w.values())


@dataclass(frozen=True)
class Wiring:
    """For each part of a home, the share of its power that is on each phase."""

    house: ByPhase
    pv: ByPhase
    battery: ByPhase
    inverter: ByPhase  # whichever of those two gives reactive power
    loads: Mapping[str, ByPhase]

    @cached_property
    def is_mixed(self) -> bool:
        """Then the power at the meter does not say what flows on each phase."""
        return any(each != self.house for each in (self.pv, self.battery, *self.loads.values()))

    def by_phase(self, powers: DevicePowers) -> ByPhase:
        """Out of the home."""
        parts = [(self.house, -powers.house_w), (self.pv, powers.pv_w), (self.battery, powers.battery_w)]
        parts += [(self.loads[name], -watts) for name, watts in powers.loads_w.items()]
        a, b, c = (sum(shares[phase] * watts for shares, watts in parts) for phase in range(3))
        return a, b, c

    def of_loads(self, weights: Mapping[str, float]) -> ByPhase:
        """The shares of a power that is spread over the loads in these proportions."""
        if not (total := sum(weights.values())):
            return self.house
        a, b, c = (-watts / total for watts in self.by_phase(DevicePowers(0, 0, 0, weights)))
        return a, b, c
