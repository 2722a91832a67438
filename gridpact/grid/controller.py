"""What a controller is given and what it returns. Power is positive out of a home and into the grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import entry_points
from typing import Protocol

import numpy as np

from gridpact.arrays import Floats, Ints
from gridpact.errors import InputError
from gridpact.grid.phases.homes import Phases
from gridpact.grid.radial_grid import Grid
from gridpact.grid.span import Span, Switching


@dataclass(frozen=True)
class DayAhead:
    """The whole site's next 24 hours, with its batteries taken as one."""

    surplus_w: Floats  # generation less consumption, hour by hour
    stored_wh: float
    room_wh: float


@dataclass(frozen=True)
class SlotPlan:
    """What the day's plan has for the present slot."""

    power_w: Floats  # for each home
    is_binding: bool  # whether a limit or the peak has a price in it
    exchanged_wh: float  # by the street, so far
    past_hours: float
    left_hours: float
    switching: Mapping[int, Switching] = field(default_factory=dict)  # by position among the homes
    hedged_w: Mapping[int, tuple[float, float]] = field(default_factory=dict)  # likewise: how far below and above


@dataclass(frozen=True)
class Homes:
    """What each customer can do, as arrays of the fields of `Span`."""

    bus: Ints
    natural_w: Floats
    lowest_w: Floats
    highest_w: Floats
    curtailable_w: Floats
    natural_var: Floats
    adjustable_var: Floats
    day_ahead: DayAhead | None = None
    plan: SlotPlan | None = None  # under `plan`, on live readings
    phases: Phases | None = None  # where the site has any

    @classmethod
    def of(cls, buses: Sequence[int], spans: Sequence[Span], day_ahead: DayAhead | None = None) -> "Homes":
        rows = [(s.natural_w, s.lowest_w, s.highest_w, s.curtailable_w, s.natural_var, s.adjustable_var) for s in spans]
        natural, lowest, highest, curtailable, var, adjustable = np.array(rows, dtype=float).reshape(-1, 6).T
        return cls(np.array(buses, dtype=np.int64), natural, lowest, highest, curtailable, var, adjustable, day_ahead)


@dataclass(frozen=True)
class Dispatch:
    """The power that each home should put into the grid."""

    active_w: Floats
    reactive_var: Floats
    broken_limits: list[str] = field(default_factory=list)

    # A controller that the DERs run themselves gives one of these too, and no setpoints are sent.
    shares: dict[tuple[int, int], float] | None = None  # of (source, load), by position among the homes
    broadcast: tuple[float, float] | None = None  # see `Span.at`

    # By home, where its devices are on different phases: how much less its loads draw, and how much PV is shed.
    parts_w: Floats | None = None


class Controller(Protocol):
    def dispatch(self, grid: Grid, homes: Homes) -> Dispatch:
        """Called once a slot on forecasts, for the market's target, and once a tick on live readings."""


def checked_dispatch(controller: Controller, grid: Grid, homes: Homes) -> Dispatch:
    """Run a controller that anyone may have written."""
    dispatch = controller.dispatch(grid, homes)
    power = np.array([dispatch.active_w, dispatch.reactive_var], dtype=float)
    if power.shape != (2, len(homes.bus)) or not np.isfinite(power).all():
        raise ValueError("a dispatch needs one finite power for each home")
    if not all(-1 <= share <= 1 for share in dispatch.broadcast or ()):
        raise ValueError("a broadcast holds shares from -1 to 1")
    return replace(dispatch, active_w=power[0], reactive_var=power[1])


@cache
def find_controller(name: str) -> Callable[[], Controller]:
    """Find a controller among the entry points of the group `gridpact.controllers`."""
    installed = entry_points(group="gridpact.controllers")
    if name not in installed.names:
        known = ", ".join(sorted(installed.names))
        raise InputError(f'control: controller is "{name}"; install it, or choose one of {known}')
    factory: Callable[[], Controller] = installed[name].load()
    return factory
