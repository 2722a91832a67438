"""The parts of one home's problem. Its meter, its battery and each load add a few unknowns for every step."""

from dataclasses import dataclass

import numpy as np

from gridpact.arrays import Floats

# What is left at the end is worth the mean feed-in price, plus this share of the way to the retail price.
_END_WORTH = 0.3
# The extra price of the last kW at full power. It picks the evenest of plans that cost the same.
SMOOTHING = 0.01


@dataclass(frozen=True)
class Scale:
    """What all parts share. Powers are shares of `unit_w`, and prices of `unit_price`."""

    hours: Floats
    unit_w: float
    unit_price: float
    surplus: Floats  # of all that is not planned for
    worths: Floats  # the mean feed-in and retail prices, between which lies the worth of what is left at the end

    def end_worth(self, wear: float = 0) -> float:
        feed_in, retail = self.worths
        return max(float(feed_in + _END_WORTH * (retail - feed_in) - wear), 0)


@dataclass
class Part:
    """A row of steps for each kind of unknown."""

    lower: Floats
    upper: Floats
    curvature: Floats
    pull: Floats
    known: Floats  # the right side of its equations

    @classmethod
    def blank(cls, rows: int, known: Floats) -> "Part":
        lower, upper, curvature, pull = np.zeros((4, rows, len(known)))
        return cls(lower, upper, curvature, pull, known)

    def cost(self, rows: Floats) -> float:
        return float((rows * (self.curvature * rows / 2 - self.pull)).sum())
