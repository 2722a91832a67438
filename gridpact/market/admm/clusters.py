"""Which pairs depend on each other just now.

A party below its limit treats each of its pairs on its own. So the market falls apart into clusters, held
together by the parties at their limits, and each can be accelerated by itself.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridpact.arrays import Flags, Floats, Ints


class Clusters:
    def __init__(self, holders: Ints, ties: Flags) -> None:
        """Both are shaped (side, pair): who holds each copy, and whether it is tied to its holder's other copies."""
        pairs = holders.shape[1]
        # The graph's nodes are the pairs and then the holders, and each tied copy is an edge.
        nodes = pairs + holders.max(initial=0) + 1
        tied_pairs, their_holders = np.nonzero(ties)[1], pairs + holders[ties]
        graph = sparse.coo_array((np.ones(len(tied_pairs)), (tied_pairs, their_holders)), shape=(nodes, nodes))
        _, component = connected_components(graph, directed=False)

        labels, self.of_pair = np.unique(component[:pairs], return_inverse=True)
        self._members = sparse.csr_array((np.ones(pairs), (self.of_pair, np.arange(pairs))), shape=(len(labels), pairs))

    def sums(self, by_pair: Floats) -> Floats:
        """For each cluster, the sum along the first axis."""
        return np.asarray(self._members @ by_pair)

    def total(self, by_pair: Floats | Flags) -> Floats:
        """For each pair, the sum over its cluster."""
        return self.sums(by_pair.astype(float))[self.of_pair]

    def least(self, by_pair: Floats | Ints) -> Floats:
        """For each pair, the least over its cluster."""
        least = np.full(self._members.shape[0], np.inf)
        np.minimum.at(least, self.of_pair, by_pair.astype(float))
        return least[self.of_pair]
