"""Safeguarded Anderson acceleration of a fixed-point iteration, for each cluster of pairs on its own.

It finds the mix of the last few steps whose residuals come closest to cancelling the present one, and takes the
same mix of their results. It about halves the rounds of rule `paper`.
"""

from collections import deque

import numpy as np

from gridpact.arrays import Flags, Floats
from gridpact.market.admm.clusters import Clusters

# How many earlier rounds are mixed.
MEMORY = 10
# An extrapolation that lets the residual grow by more than this factor is taken back.
_SETBACK = 2.0
# The ridge, as a share of the squared residual. It keeps a cluster that merely drifts from leaping.
_CAUTION = 0.5
# A further ridge, as a share of the matrix's trace, against rounding where steps are nearly parallel.
_CONDITIONING = 1e-9


class Anderson:
    """The last axis of each array counts the pairs."""

    def __init__(self, clusters: Clusters) -> None:
        self._clusters = clusters
        self._images: deque[Floats] = deque(maxlen=MEMORY + 1)
        self._residuals: deque[Floats] = deque(maxlen=MEMORY + 1)
        self._age = np.zeros_like(clusters.of_pair)  # for each pair, how many earlier rounds are still valid

    def forget(self, pairs: Flags | slice = slice(None)) -> None:
        self._age[pairs] = 0

    def next_point(self, image: Floats, residual: Floats) -> Floats:
        """Given the plain iteration's next point and its residual, return a better point to try."""
        self._images.append(image)
        self._residuals.append(residual.reshape(-1, residual.shape[-1]))
        depth = self._clusters.least(np.minimum(self._age, MEMORY))
        if not depth.any():
            self._age += 1
            return image

        before, now = (self._clusters.total((self._residuals[at] ** 2).sum(axis=0)) for at in (-2, -1))
        has_failed = (depth > 1) & (now > _SETBACK**2 * before)
        self._age = np.where(has_failed, 0, self._age + 1)

        residual_changes = np.diff(np.array(self._residuals), axis=0)
        image_changes = np.diff(np.array(self._images), axis=0)
        rounds_ago = np.arange(len(image_changes))[::-1, None, None]
        mix = self._best_mix(np.where(rounds_ago < depth, residual_changes, 0))
        extrapolated = image - np.einsum("pi,iqsp->qsp", mix, image_changes)
        return np.where(has_failed, self._images[-2], extrapolated)

    def _best_mix(self, changes: Floats) -> Floats:
        """For each pair, the mix of past changes that comes closest to its cluster's residual."""
        clusters, residual, steps = self._clusters, self._residuals[-1], len(changes)
        products = np.einsum("ikp,jkp->pij", changes, changes)
        gram = clusters.sums(products.reshape(-1, steps**2)).reshape(-1, steps, steps)
        wanted = clusters.sums(np.einsum("ikp,kp->pi", changes, residual))

        ridge = _CONDITIONING * np.einsum("cii->c", gram) + _CAUTION * clusters.sums((residual**2).sum(axis=0))
        # A cluster that stands still has only zeros, and any ridge gives it a mix of zero.
        ridge = np.where(ridge > 0, ridge, 1)
        mix = np.linalg.solve(gram + ridge[:, None, None] * np.eye(steps), wanted[..., None])[..., 0]
        return np.asarray(mix[clusters.of_pair])
