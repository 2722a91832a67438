"""Arrays. A home's node does without numpy, to stay small, unless it has a battery to plan for."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridpact.units import NOISE

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]


def round_down(values: ArrayLike) -> Ints:
    return np.asarray(np.floor(np.add(values, NOISE)), dtype=np.int64)


def round_up(values: ArrayLike) -> Ints:
    return np.asarray(np.ceil(np.subtract(values, NOISE)), dtype=np.int64)
