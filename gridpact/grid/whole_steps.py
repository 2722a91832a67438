"""Holding a limit with loads that are off or above a least power.

A limit asks a like share of each home. Four cars that are each asked for a quarter less would all stop, since none can
run that low. So the shares are rounded, one home after another: one car stops, and the others keep what it has freed.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridpact.arrays import Floats
from gridpact.grid.controller import Homes
from gridpact.grid.span import Switching

# A solver's answer this near to the edge of a step is at that edge.
_ROUNDING_W = 10
_BELOW, _ABOVE = range(2)


class _Request(NamedTuple):
    home: int
    side: int
    into_w: float  # how far into its step the home is asked to go
    step_w: float


def in_whole_steps(homes: Homes, active_w: Floats, switching: Mapping[int, Switching]) -> Iterator[Homes]:
    """Yield the homes with each one's range narrowed to one side of its step, if any is asked for a part of one.

    The first choice switches as few as will give the same sum. The second switches all that were asked, since what one
    home frees may be behind another line.
    """
    moves_w = np.clip(active_w, homes.lowest_w, homes.highest_w) - homes.natural_w
    requests = []
    for home in sorted(switching, key=lambda home: homes.bus[home]):
        side = _ABOVE if moves_w[home] > 0 else _BELOW
        into_w, step_w = abs(moves_w[home]) - switching[home].stepless_w[side], switching[home].step_w[side]
        if step_w and into_w > _ROUNDING_W:
            requests.append(_Request(home, side, min(into_w, step_w), step_w))
    if all(each.into_w > each.step_w - _ROUNDING_W for each in requests):
        return

    few, freed_w = [], [0.0, 0.0]
    for each in requests:
        freed_w[each.side] -= each.into_w
        if freed_w[each.side] < -_ROUNDING_W:
            few.append(each)
            freed_w[each.side] += each.step_w

    yield _narrowed(homes, switching, {each.home: each.side for each in few})
    if few != requests:
        yield _narrowed(homes, switching, {each.home: each.side for each in requests})


def with_room_used(homes: Homes, active_w: Floats, sum_w: float, switching: Mapping[int, Switching]) -> Floats:
    """The loads that run take up what others leave of a sum, or all would be late together."""
    active_w = np.clip(active_w, homes.lowest_w, homes.highest_w)
    room_w = np.zeros(len(active_w))
    for home, each in switching.items():
        lowest_w = max(homes.lowest_w[home], homes.natural_w[home] - each.running_w)
        room_w[home] = max(active_w[home] - lowest_w, 0)
    share = np.clip((active_w.sum() - sum_w) / room_w.sum(), 0, 1) if room_w.any() else 0
    return active_w - share * room_w


def with_last_resorts(homes: Homes) -> Homes | None:
    """The homes with their cars free to stop at once, if any has one that has only just started."""
    if not (plan := homes.plan) or not any(each.last_resort_w for each in plan.switching.values()):
        return None
    further_w, switching = np.zeros(len(homes.bus)), dict(plan.switching)
    for home, each in plan.switching.items():
        further_w[home] = each.last_resort_w
        switching[home] = replace(each, step_w=(each.step_w[_BELOW], each.step_w[_ABOVE] or each.last_resort_w))

    if phases := homes.phases:
        phases = replace(phases, loads_room_w=phases.loads_room_w + np.outer(further_w, [0, 1]))
    return replace(homes, highest_w=homes.highest_w + further_w, plan=replace(plan, switching=switching), phases=phases)


def _narrowed(homes: Homes, switching: Mapping[int, Switching], switched: Mapping[int, int]) -> Homes:
    """`switched` gives the side to which each of those homes takes its step. The others take none."""
    lowest_w, highest_w = homes.lowest_w - homes.natural_w, homes.highest_w - homes.natural_w
    for home, each in switching.items():
        if switched.get(home) == _ABOVE:
            lowest_w[home] = min(each.stepless_w[_ABOVE] + each.step_w[_ABOVE], highest_w[home])
        elif switched.get(home) == _BELOW:
            highest_w[home] = max(-each.stepless_w[_BELOW] - each.step_w[_BELOW], lowest_w[home])
        else:
            if each.step_w[_BELOW]:
                lowest_w[home] = max(lowest_w[home], -each.stepless_w[_BELOW])
            if each.step_w[_ABOVE]:
                highest_w[home] = min(highest_w[home], each.stepless_w[_ABOVE])
    return replace(homes, lowest_w=homes.natural_w + lowest_w, highest_w=homes.natural_w + highest_w)
