"""Safeguarded Anderson acceleration of a fixed-point iteration."""

from collections import deque

import numpy as np

from gridpact.units import Floats

MEMORY = 10
# An extrapolation that lets the residual grow by more than this is taken back.
_SETBACK = 2.0


class Anderson:
    def __init__(self) -> None:
        self._images: deque[Floats] = deque(maxlen=MEMORY + 1)
        self._residuals: deque[Floats] = deque(maxlen=MEMORY + 1)

    def reset(self) -> None:
        self._images.clear()
        self._residuals.clear()

    def next_point(self, image: Floats, residual: Floats) -> Floats:
        """Given the plain iteration's next point and its residual, return a better point to try."""
        size = float(np.linalg.norm(residual))
        if len(self._images) > 1 and size > _SETBACK * np.linalg.norm(self._residuals[-1]):
            plain = self._images[-1]
            self.reset()
            return plain

        self._images.append(image)
        self._residuals.append(residual.ravel())
        if len(self._images) == 1 or size == 0:
            return image

        changes = np.diff(np.array(self._residuals), axis=0)
        gram = changes @ changes.T
        ridge = 1e-9 * np.trace(gram) + 1e-6 * size**2
        mix = np.linalg.solve(gram + ridge * np.eye(len(gram)), changes @ residual.ravel())
        return image - np.tensordot(mix, np.diff(np.array(self._images), axis=0), axes=1)
