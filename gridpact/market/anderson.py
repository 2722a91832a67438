"""Safeguarded Anderson acceleration of a fixed-point iteration, for each cluster of pairs on its own."""

from collections import deque

import numpy as np

from gridpact.arrays import Flags, Floats
from gridpact.market.clusters import Clusters

MEMORY = 10
# An extrapolation that lets the residual grow by more than this is taken back.
_SETBACK = 2.0
# The ridge, as a share of the squared residual. It keeps a cluster that merely drifts from leaping.
_CAUTION = 0.5


class Anderson:
    """The last axis of each array counts the pairs."""

    def __init__(self, pairs: int) -> None:
        self._images: deque[Floats] = deque(maxlen=MEMORY + 1)
        self._residuals: deque[Floats] = deque(maxlen=MEMORY + 1)
        self._age = np.zeros(pairs, dtype=np.int64)  # how many of its earlier rounds still say something

    def forget(self, pairs: Flags | slice = slice(None)) -> None:
        self._age[pairs] = 0

    def next_point(self, image: Floats, residual: Floats, clusters: Clusters) -> Floats:
        """Given the plain iteration's next point and its residual, return a better point to try."""
        self._images.append(image)
        self._residuals.append(residual.reshape(2 * len(residual), -1))
        depth = clusters.least(np.minimum(self._age, MEMORY))
        if not depth.any():
            self._age += 1
            return image

        before, size = (clusters.total((self._residuals[at] ** 2).sum(axis=0)) for at in (-2, -1))
        has_failed = (depth > 1) & (size > _SETBACK**2 * before)
        self._age = np.where(has_failed, 0, self._age + 1)

        steps = len(self._images) - 1
        counts = np.arange(steps)[::-1, None] < depth
        changes = np.diff(np.array(self._residuals), axis=0) * counts[:, None]
        mix = _least_squares(changes, self._residuals[-1], clusters)[clusters.of_pair].T
        extrapolated = image - np.einsum("ie,iqse->qse", mix, np.diff(np.array(self._images), axis=0))
        return np.where(has_failed, self._images[-2], extrapolated)


def _least_squares(changes: Floats, residual: Floats, clusters: Clusters) -> Floats:
    """For each cluster, the mix of past changes that comes closest to the residual."""
    steps = len(changes)
    gram = clusters.sums(np.einsum("ike,jke->eij", changes, changes).reshape(-1, steps**2)).reshape(-1, steps, steps)
    wanted = clusters.sums(np.einsum("ike,ke->ei", changes, residual))
    ridge = 1e-9 * np.einsum("cii->c", gram) + _CAUTION * clusters.sums((residual**2).sum(axis=0)) + 1e-200
    return np.asarray(np.linalg.solve(gram + ridge[:, None, None] * np.eye(steps), wanted[..., None])[..., 0])
