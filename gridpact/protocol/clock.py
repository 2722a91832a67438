"""The site's time at one node. It runs on evenly when the system clock steps, until the node has reason to move it."""

from dataclasses import dataclass

# Clocks that differ by less than this agree. It is far more than they drift between two slots.
TOLERANCE_S = 2


@dataclass(frozen=True, slots=True)
class Now:
    time: float  # in seconds since 1970; it says which slot it is
    monotonic: float  # since the device started; for timeouts
    is_real: bool = False  # both run at one rate, as they do not on a testbed


class SiteClock:
    def __init__(self) -> None:
        self.offset_s = 0.0  # the site's time less the system's
        self.stepped_at: float | None = None  # the monotonic time of the system clock's latest step
        self.system = Now(0, 0)
        self.boot = ""  # where the driver knows it: the same for as long as the monotonic clock has run on

    @property
    def now(self) -> Now:
        system = self.system
        return Now(system.time + self.offset_s, system.monotonic, system.is_real) if self.offset_s else system

    def read(self, system: Now) -> None:
        before, self.system = self.system, system
        step_s = (system.time - before.time) - (system.monotonic - before.monotonic)
        if before.is_real and system.is_real and abs(step_s) > TOLERANCE_S:
            self.stepped_at = system.monotonic
            self.move(-step_s)

    def move(self, seconds: float) -> None:
        self.offset_s += seconds
        if abs(self.offset_s) <= TOLERANCE_S:
            self.offset_s = 0
