"""Which pairs depend on each other just now.

A party below its limit treats each of its pairs on its own. So the market falls apart into clusters, held
together by the parties at their limits, and each can be accelerated, and can come to rest, by itself.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridpact.arrays import Flags, Floats, Ints


class Clusters:
    def __init__(self, holders: Ints, ties: Flags) -> None:
        """Both are shaped (side, pair): who holds each copy, and whether it is tied to its holder's other copies."""
        pairs = holders.shape[1]
        size, ends = pairs + holders.max(initial=0) + 1, (np.nonzero(ties)[1], pairs + holders[ties])
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(size, size))
        labels, self.of_pair = np.unique(connected_components(graph, directed=False)[1][:pairs], return_inverse=True)
        self._members = sparse.csr_array((np.ones(pairs), (self.of_pair, np.arange(pairs))), shape=(len(labels), pairs))

    def sums(self, by_pair: Floats) -> Floats:
        """For each cluster, the sum along the first axis."""
        return np.asarray(self._members @ by_pair)

    def total(self, by_pair: Floats | Flags) -> Floats:
        """For each pair, the sum over its cluster."""
        return self.sums(by_pair.astype(float))[self.of_pair]

    def least(self, by_pair: Ints) -> Ints:
        """For each pair, the least over its cluster."""
        least = np.full(self._members.shape[0], by_pair.max(initial=0))
        np.minimum.at(least, self.of_pair, by_pair)
        return least[self.of_pair]
