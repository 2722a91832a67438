"""What a home can do at its meter. Power is positive out of the home."""

from dataclasses import dataclass

from gridpact.wiring import ByPhase, are_shares


@dataclass(slots=True)
class Span:
    natural_w: float  # under plain self-consumption
    lowest_w: float  # charging as much as the owner allows
    highest_w: float  # discharging as much as the owner allows
    curtailable_w: float = 0  # how far below the lowest it can go by shedding PV
    natural_var: float = 0
    adjustable_var: float = 0  # either way from the natural

    def at(self, active: float, reactive: float) -> tuple[float, float]:
        """Return the power that lies the given shares, each from −1 to 1, of the way to the span's ends."""
        room_w = self.highest_w - self.natural_w if active > 0 else self.natural_w - self.lowest_w
        return self.natural_w + active * room_w, self.natural_var + reactive * self.adjustable_var

    def is_within(self, limit_w: float) -> bool:
        return (
            -limit_w <= self.lowest_w <= self.natural_w <= self.highest_w <= limit_w
            and 0 <= self.curtailable_w <= limit_w
            and 0 <= self.adjustable_var <= limit_w
            and abs(self.natural_var) <= limit_w
        )


@dataclass(slots=True)
class Switching:
    """What a home adds to its span where it reaches some of that only by switching a load, or a battery's mode.

    Each pair is for going below its natural power, and above.
    """

    stepless_w: tuple[float, float]  # how far it can go without
    step_w: tuple[float, float]  # the least that a switch adds to that
    running_w: float = 0  # how much more its running loads can draw from the grid
    last_resort_w: float = 0  # how far above its span it can go, by stopping a car that has only just started

    def is_within(self, limit_w: float) -> bool:
        powers_w = *self.stepless_w, *self.step_w, self.running_w, self.last_resort_w
        return all(0 <= watts <= limit_w for watts in powers_w)


@dataclass(slots=True)
class PhaseSpan:
    """What a home adds to its span where its devices are on different phases."""

    metered_w: ByPhase
    natural_w: ByPhase
    loads: ByPhase  # the shares of the loads that can move
    less_w: float  # how much less those can draw
    more_w: float
    loads_stepless_w: tuple[float, float] = (0, 0)  # their part of `Switching.stepless_w`

    def is_within(self, limit_w: float) -> bool:
        rooms_w = self.less_w, self.more_w, *self.loads_stepless_w
        powers_w = *self.metered_w, *self.natural_w, *rooms_w
        return are_shares(self.loads) and min(rooms_w) >= 0 and max(map(abs, powers_w)) <= limit_w
