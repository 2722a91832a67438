"""A car or heat in its home's plan: its corridor, and what it costs to run early or late."""

import numpy as np

from gridpact.arrays import Floats
from gridpact.planning.corridor import Corridor
from gridpact.planning.parts import SMOOTHING, Part, Scale

# Caution alone would put every load off to its last moment. This many times as much has it lean to the early side.
_EAGERNESS = 1.2
# The price of each hour for which a kWh of heat is late. It keeps a house on its thermostat where nothing is gained.
_DISCOMFORT = 0.001
# The extra price of a kWh in a step that is late. It outweighs what the PCC asks for losses and for headroom.
_LATENESS = 0.15

POWER, _AHEAD, _BEHIND = range(3)


def load_part(corridor: Corridor, scale: Scale, caution: Floats) -> Part:
    hours, powers = scale.hours, [corridor.most_w, corridor.use_w, corridor.lowest_wh, corridor.highest_wh]
    most, use, lowest, highest = np.array(powers) / scale.unit_w
    part, level = Part.blank(3, -hours * use), corridor.level_wh / scale.unit_w
    part.known[0] += level - corridor.loss_per_hour * hours[0] * max(level, 0)

    part.upper[POWER] = most
    part.lower[_AHEAD], part.upper[_AHEAD] = lowest.clip(0), highest.clip(0)
    part.lower[_BEHIND], part.upper[_BEHIND] = (-highest).clip(0), (-lowest).clip(0)

    part.curvature[POWER] = SMOOTHING / (most.max() or 1) * hours
    part.pull[POWER] = (_EAGERNESS * caution - _LATENESS * np.array(corridor.late_share)) * hours
    part.pull[_BEHIND] = -_DISCOMFORT * hours
    # A load that is ahead at the end has had its reward for being early, and is worth no more than a battery.
    part.pull[_AHEAD, -1] = scale.end_worth()
    part.pull[_BEHIND, -1] -= scale.end_worth()
    return part
