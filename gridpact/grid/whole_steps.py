"""Holding a limit with loads that are off or above a least power.

A limit asks a like share of each home. Four cars that are each asked for a quarter less would all stop, since none can
run that low. So the shares are rounded, one home after another: one car stops, and the others keep what it has freed.

A home whose devices are on different phases is told its loads' part apart. Here its range and its move are its loads'.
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


def with_loads_apart(homes: Homes) -> Homes:
    """What the rest of this module takes: a mixed home's `Switching` without its battery."""
    if not ((plan := homes.plan) and (phases := homes.phases)):
        return homes
    switching = {
        home: replace(each, stepless_w=tuple(abs(phases.loads_stepless_w[home]))) if phases.is_mixed[home] else each
        for home, each in plan.switching.items()
    }
    return replace(homes, plan=replace(plan, switching=switching))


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
    elif homes.phases and homes.phases.battery_stepless_w.any() and all(each.side == _ABOVE for each in requests):
        # Batteries on other phases than the loads may do alone. No start is refused so, or PV would be shed for it.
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


def moved_into(narrowed: Homes, homes: Homes, active_w: Floats) -> Floats:
    """The nearest powers within the narrowed ranges."""
    moves_w = _moves_w(homes, active_w)
    return np.asarray(active_w + moves_w.clip(*_ranges_w(narrowed).T) - moves_w)


def with_room_used(homes: Homes, active_w: Floats, sum_w: float) -> Floats:
    """The loads that run take up what others leave of a sum, or all would be late together."""
    moves_w, ranges_w, room_w = _moves_w(homes, active_w), _ranges_w(homes), np.zeros(len(active_w))
    for home, each in _switching(homes).items():
        room_w[home] = max(moves_w[home] - max(ranges_w[home, _BELOW], -each.running_w), 0)
    share = np.clip((active_w.sum() - sum_w) / room_w.sum(), 0, 1) if room_w.any() else 0
    return active_w - share * room_w


def with_last_resorts(homes: Homes) -> Homes | None:
    """Each home that has a last resort gets it as one more step, beyond all the rest of its range."""
    able = {home: each for home, each in _switching(homes).items() if each.last_resort_w}
    if not (homes.plan and able):
        return None
    ranges_w, switching = _ranges_w(homes), dict(homes.plan.switching)
    for home, each in able.items():
        stepless_w = each.stepless_w[_BELOW], ranges_w[home, _ABOVE]
        switching[home] = replace(each, stepless_w=stepless_w, step_w=(each.step_w[_BELOW], each.last_resort_w))
        ranges_w[home, _ABOVE] += each.last_resort_w
    return replace(_with_ranges(homes, ranges_w), plan=replace(homes.plan, switching=switching))


def _requests(homes: Homes, shares: Dispatch) -> list[_Request]:
    """Of the homes that are asked to go into a step. There are none where each is asked for the whole of it."""
    moves_w = np.clip(shares.active_w, homes.lowest_w, homes.highest_w) - homes.natural_w
    if homes.phases and shares.parts_w is not None:
        moves_w = np.where(homes.phases.is_mixed, shares.parts_w[:, 0], moves_w)

    requests = []
    for home, each in sorted(_switching(homes).items(), key=lambda item: homes.bus[item[0]]):
        side = _ABOVE if moves_w[home] > 0 else _BELOW
        into_w, step_w = abs(moves_w[home]) - each.stepless_w[side], each.step_w[side]
        if step_w and into_w > _ROUNDING_W:
            requests.append(_Request(home, side, min(into_w, step_w), step_w))
    return requests if any(each.into_w <= each.step_w - _ROUNDING_W for each in requests) else []


def _narrowed(homes: Homes, granted: Iterable[_Request]) -> Homes:
    """Those homes take their step, and the others take none."""
    switched, ranges_w = {each.home: each.side for each in granted}, _ranges_w(homes)
    lowest_w, highest_w = ranges_w.T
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
    return _with_ranges(homes, ranges_w)


def _switching(homes: Homes) -> Mapping[int, Switching]:
    return homes.plan.switching if homes.plan else {}


def _ranges_w(homes: Homes) -> Floats:
    """By home: how far below and above its natural power it can go."""
    whole_w = np.column_stack([homes.lowest_w, homes.highest_w]) - homes.natural_w[:, None]
    return np.where(homes.phases.is_mixed[:, None], homes.phases.loads_room_w, whole_w) if homes.phases else whole_w


def _moves_w(homes: Homes, active_w: Floats) -> Floats:
    whole_w = active_w - homes.natural_w
    return np.where(homes.phases.is_mixed, homes.phases.loads_part_w(whole_w), whole_w) if homes.phases else whole_w


def _with_ranges(homes: Homes, ranges_w: Floats) -> Homes:
    below_w, above_w = (ranges_w - _ranges_w(homes)).T
    if phases := homes.phases:
        phases = replace(phases, loads_room_w=np.where(phases.is_mixed[:, None], ranges_w, phases.loads_room_w))
    return replace(homes, lowest_w=homes.lowest_w + below_w, highest_w=homes.highest_w + above_w, phases=phases)
