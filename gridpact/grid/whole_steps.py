"""Holding a limit with loads that are off or above a least power.

A limit asks a like share of each home. Four cars that are each asked for a quarter less would all stop, since none can
run that low. So the shares are rounded, one home after another: one car stops, and the others keep what it has freed.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from gridpact.arrays import Floats
from gridpact.grid.controller import Homes
from gridpact.grid.span import Switching

# A solver's answer this near to the edge of a step is at that edge.
_ROUNDING_W = 10
_BELOW, _ABOVE = range(2)


def in_whole_steps(homes: Homes, active_w: Floats, switching: Mapping[int, Switching]) -> Iterator[Homes]:
    """Yield the homes with each one's range narrowed to one side of its step, if any is asked for a part of one.

    The first choice switches as few as will give the same sum. The second switches all that were asked, since what one
    home frees may be behind another line.
    """
    moves_w = np.clip(active_w, homes.lowest_w, homes.highest_w) - homes.natural_w
    sides = {home: _ABOVE if moves_w[home] > 0 else _BELOW for home in switching}
    # How far each is asked to go into its step, and how large that is.
    asked_w = {
        home: (abs(moves_w[home]) - each.stepless_w[sides[home]], each.step_w[sides[home]])
        for home, each in sorted(switching.items(), key=lambda each: homes.bus[each[0]])
    }
    asked_w = {home: (into_w, step_w) for home, (into_w, step_w) in asked_w.items() if step_w and into_w > _ROUNDING_W}
    if all(into_w > step_w - _ROUNDING_W for into_w, step_w in asked_w.values()):
        return

    few, freed_w = set(), [0.0, 0.0]
    for home, (into_w, step_w) in asked_w.items():
        freed_w[sides[home]] -= min(into_w, step_w)
        if freed_w[sides[home]] < -_ROUNDING_W:
            few.add(home)
            freed_w[sides[home]] += step_w

    yield _narrowed(homes, switching, {home: sides[home] for home in few})
    if few != asked_w.keys():
        yield _narrowed(homes, switching, {home: sides[home] for home in asked_w})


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
