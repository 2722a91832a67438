"""Holding a limit with loads that are off or above a least power.

A limit asks a like share of each home. Four cars that are each asked for a quarter less would all stop, since none can
run that low. So the shares are rounded, one home after another: one car stops, and the others keep what it has freed.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridpact.arrays import Floats
from gridpact.grid.controller import Dispatch, Homes
from gridpact.grid.span import Switching

# A solver's answer this near to the edge of a step is at that edge.
_ROUNDING_W = 10
_BELOW, _ABOVE = range(2)


class _Request(NamedTuple):
    home: int
    side: int
    into_w: float  # how far into its step the home is asked to go
    step_w: float


def in_whole_steps(homes: Homes, shares: Dispatch) -> Iterator[Homes]:
    """Yield the homes with each one's range narrowed to one side of its step, if any is asked for a part of one.

    One choice switches as few as will give the same sum. The last switches all that were asked, since what one home
    frees may be behind another line.
    """
    if not (requests := _requests(homes, shares)):
        return
    if shares.broken_limits:
        # A limit that cannot be held asks all of those who can help. Others may be asked a little, only for the losses.
        yield _narrowed(homes, [each for each in requests if each.into_w > each.step_w / 2])
    elif homes.phases and homes.phases.battery_stepless_w.any():
        # A battery and loads on other phases have each been asked a share, though the battery may do alone.
        yield _narrowed(homes, [])

    few, freed_w = [], [0.0, 0.0]
    for each in requests:
        freed_w[each.side] -= each.into_w
        if freed_w[each.side] < -_ROUNDING_W:
            few.append(each)
            freed_w[each.side] += each.step_w

    yield _narrowed(homes, few)
    if few != requests:
        yield _narrowed(homes, requests)


def with_room_used(homes: Homes, active_w: Floats, sum_w: float) -> Floats:
    """The loads that run take up what others leave of a sum, or all would be late together."""
    active_w = np.clip(active_w, homes.lowest_w, homes.highest_w)
    room_w = np.zeros(len(active_w))
    for home, each in _switching(homes).items():
        lowest_w = max(homes.lowest_w[home], homes.natural_w[home] - each.running_w)
        room_w[home] = max(active_w[home] - lowest_w, 0)
    share = np.clip((active_w.sum() - sum_w) / room_w.sum(), 0, 1) if room_w.any() else 0
    return active_w - share * room_w


def with_last_resorts(homes: Homes) -> Homes | None:
    """Each home that has a last resort gets it as one more step, beyond all the rest of its range."""
    able = {home: each for home, each in _switching(homes).items() if each.last_resort_w}
    if not (homes.plan and able):
        return None
    further_w, switching = np.zeros(len(homes.bus)), dict(homes.plan.switching)
    for home, each in able.items():
        further_w[home] = each.last_resort_w
        stepless_w = each.stepless_w[_BELOW], homes.highest_w[home] - homes.natural_w[home]
        switching[home] = replace(each, stepless_w=stepless_w, step_w=(each.step_w[_BELOW], each.last_resort_w))

    if phases := homes.phases:
        phases = replace(phases, loads_room_w=phases.loads_room_w + np.outer(further_w, [0, 1]))
    plan = replace(homes.plan, switching=switching)
    return replace(homes, highest_w=homes.highest_w + further_w, plan=plan, phases=phases)


def _switching(homes: Homes) -> Mapping[int, Switching]:
    return homes.plan.switching if homes.plan else {}


def _requests(homes: Homes, shares: Dispatch) -> list[_Request]:
    """Of the homes that are asked to go into a step. There are none where each is asked for the whole of it."""
    moves_w = np.clip(shares.active_w, homes.lowest_w, homes.highest_w) - homes.natural_w
    requests = []
    for home, each in sorted(_switching(homes).items(), key=lambda item: homes.bus[item[0]]):
        side = _ABOVE if moves_w[home] > 0 else _BELOW
        into_w, step_w = abs(moves_w[home]) - each.stepless_w[side], each.step_w[side]
        if homes.phases and shares.parts_w is not None and homes.phases.battery_stepless_w[home, side]:
            into_w = abs(shares.parts_w[home, 0]) - abs(homes.phases.loads_stepless_w[home, side])
        if step_w and into_w > _ROUNDING_W:
            requests.append(_Request(home, side, min(into_w, step_w), step_w))
    return requests if any(each.into_w <= each.step_w - _ROUNDING_W for each in requests) else []


def _narrowed(homes: Homes, granted: Iterable[_Request]) -> Homes:
    """Those homes take their step, and the others take none."""
    switched = {each.home: each.side for each in granted}
    lowest_w, highest_w = homes.lowest_w - homes.natural_w, homes.highest_w - homes.natural_w
    for home, each in _switching(homes).items():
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
