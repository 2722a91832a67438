"""The controller `plan` within a slot: batteries keep the street on its planned exchange.

Forecasts are wrong, so that takes other powers than each home planned. A battery is asked only where that is worth
something, since its owner pays for it:

- All of them keep the street from crossing to the side that it did not plan to be on.
- If it exchanges more than it planned, those that trade with their neighbours in this slot trade more. Where a limit
  or the peak has a price in the plan, all of them help.
- If it exchanges less, it is left to. But where a limit or the peak has a price, the loads that run take up the import
  that the plan had room for, since room is scarce.

For all that a battery goes only as far as its home cares to risk. A limit gets the whole of it.

A load is off or above its least power, and some batteries have only modes. A small share of a request would be lost on
those, or stop them. So they are switched only for what nobody can do steplessly, and only where a whole step is wanted.
"""

from dataclasses import replace

import numpy as np

from gridpact.arrays import Floats
from gridpact.grid.controller import Dispatch, Homes, SlotPlan
from gridpact.grid.min_loss import MinLoss
from gridpact.grid.power_flow import are_no_worse
from gridpact.grid.radial_grid import Grid
from gridpact.grid.whole_steps import in_whole_steps, moved_into, with_last_resorts, with_loads_apart, with_room_used

# A planned exchange below this share of all the homes' powers is the rounds' way of saying none.
_BALANCED = 0.03
# A home that plans less than this through its meter only serves itself.
_TRADING_W = 50


class Delivery:
    def dispatch(self, grid: Grid, homes: Homes) -> Dispatch:
        """For a limit, each of these is tried only where the one before was not enough."""
        # Reactive power, and giving back what loads have taken up.
        active_w, homes = _on_the_plan(homes), with_loads_apart(homes)
        filled_w = _with_planned_import_used(homes, active_w)
        held = replace(homes, lowest_w=filled_w, highest_w=active_w, curtailable_w=np.zeros(len(active_w)))
        if not (dispatch := _near(grid, held, filled_w)).broken_limits:
            return dispatch
        # Batteries and loads leave the plan, and then PV is shed.
        if not (dispatch := _off_the_plan(grid, homes, active_w)).broken_limits:
            return dispatch
        # Cars stop that have only just started.
        widened = with_last_resorts(homes)
        return _off_the_plan(grid, widened, active_w) if widened else dispatch


def _off_the_plan(grid: Grid, homes: Homes, active_w: Floats) -> Dispatch:
    """Each home by a like share, rounded to whole steps in the first way that leaves no limit worse."""
    shares = _near(grid, homes, active_w)
    for stepped in in_whole_steps(homes, shares):
        wanted_w = with_room_used(stepped, moved_into(stepped, homes, active_w), shares.active_w.sum())
        if are_no_worse((whole := _near(grid, stepped, wanted_w)).broken_limits, than=shares.broken_limits):
            return whole
    return shares


def _with_planned_import_used(homes: Homes, active_w: Floats) -> Floats:
    if not ((plan := homes.plan) and plan.is_binding and plan.power_w.sum() < 0) or is_balanced(plan.power_w):
        return active_w
    return with_room_used(homes, active_w, plan.power_w.sum())


def _near(grid: Grid, homes: Homes, active_w: Floats) -> Dispatch:
    nearest_w = np.clip(active_w, homes.lowest_w, homes.highest_w)
    return MinLoss(stays_near=True).dispatch(grid, replace(homes, natural_w=nearest_w))


def is_balanced(planned: Floats) -> bool:
    """Whether the homes' planned powers, in any unit, leave the street with no exchange."""
    return bool(abs(planned.sum()) <= _BALANCED * np.abs(planned).sum())


def _on_the_plan(homes: Homes) -> Floats:
    if not (plan := homes.plan):
        return homes.natural_w
    exchange_w, planned_w = homes.natural_w.sum(), plan.power_w.sum()
    if is_balanced(plan.power_w):
        planned_w = 0
    wanted_w = np.clip(exchange_w, *_allowed_w(plan, planned_w)) - exchange_w

    room_w = (homes.highest_w if wanted_w > 0 else homes.lowest_w) - homes.natural_w
    for home, (below_w, above_w) in plan.hedged_w.items():
        room_w[home] = min(max(room_w[home], -below_w), above_w)
    if exchange_w * planned_w > 0 and not plan.is_binding:
        room_w = np.where(np.sign(wanted_w) * plan.power_w > _TRADING_W, room_w, 0)

    side, stepless_w = int(wanted_w > 0), room_w.copy()
    for home, switching in plan.switching.items():
        stepless_w[home] = np.clip(room_w[home], -switching.stepless_w[side], switching.stepless_w[side])

    # What a battery can do for its own house comes first, since that costs no grid fee.
    at_home_w = np.clip(-homes.natural_w, np.minimum(stepless_w, 0), np.maximum(stepless_w, 0))
    active_w = homes.natural_w
    for part_w in at_home_w, stepless_w - at_home_w:
        share = min(wanted_w / part_w.sum(), 1) if part_w.any() else 0
        active_w, wanted_w = active_w + share * part_w, wanted_w - share * part_w.sum()

    for home, switching in sorted(plan.switching.items(), key=lambda each: each[1].step_w[side]):
        if abs(wanted_w) >= switching.step_w[side]:
            part_w = min(room_w[home] - stepless_w[home], wanted_w, key=abs)
            active_w[home], wanted_w = active_w[home] + part_w, wanted_w - part_w
    return active_w


def _allowed_w(plan: SlotPlan, planned_w: float) -> tuple[float, float]:
    """From no exchange to the planned one. Sharing nets a whole slot, so unless a limit binds, the mean counts."""
    lowest_w, highest_w = min(planned_w, 0), max(planned_w, 0)
    if plan.is_binding:
        return lowest_w, highest_w
    above_wh = max(plan.exchanged_wh - lowest_w * plan.past_hours, 0)
    below_wh = max(highest_w * plan.past_hours - plan.exchanged_wh, 0)
    return lowest_w - above_wh / plan.left_hours, highest_w + below_wh / plan.left_hours
