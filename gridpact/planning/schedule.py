"""What a home's devices are to do in each step of a horizon."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Schedule:
    battery_w: Sequence[float]  # positive when discharging; zeros where there is none
    loads_w: Mapping[str, Sequence[float]] = field(default_factory=dict)  # into each load

    @property
    def net_w(self) -> list[float]:
        """What they add to the power out of the home."""
        net_w = list(self.battery_w)
        for load_w in self.loads_w.values():
            net_w = [net - load for net, load in zip(net_w, load_w, strict=True)]
        return net_w
