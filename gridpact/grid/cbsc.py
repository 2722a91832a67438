"""Current-based surround control: each load is fed by the sources around it, as if they stood at one voltage."""

from collections import defaultdict
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridpact.arrays import Floats
from gridpact.grid.controller import Dispatch, Homes
from gridpact.grid.radial_grid import Grid


class SurroundControl:
    def dispatch(self, grid: Grid, homes: Homes) -> Dispatch:
        """Ask each source for its shares, whether or not it can deliver them."""
        sources: dict[int, list[int]] = defaultdict(list)
        # At the busbar the PCC is the source.
        for home in np.flatnonzero((homes.highest_w > 0) & (homes.bus > 0)).tolist():
            sources[int(homes.bus[home])].append(home)
        fed_by = _bus_shares(grid, frozenset({0, *sources}))

        bus_of = homes.bus.tolist()
        shares = {
            (source, load): share / len(sources[bus])
            for load in np.flatnonzero(homes.highest_w <= 0).tolist()
            for bus, share in fed_by[bus_of[load]].items()
            for source in sources.get(bus, ())
        }
        source, load = np.array(list(shares), dtype=np.int64).reshape(-1, 2).T
        share = np.array(list(shares.values()))

        def supplying(power: Floats) -> Floats:
            supplied = np.bincount(source, share * power[load], len(bus_of))
            return np.where(homes.highest_w > 0, -supplied, power)

        return Dispatch(supplying(homes.lowest_w), supplying(homes.natural_var), shares=shares)


# The sources change only when a home starts or stops exporting.
@lru_cache(maxsize=4)
def _bus_shares(grid: Grid, sources: frozenset[int]) -> list[dict[int, float]]:
    """For each bus, the share of a load there that each source's bus supplies.

    By reciprocity, that share is the bus's voltage when the source stands at 1 and all others at 0.
    A cluster is a stretch of grid between sources. Clusters do not affect each other, so column k of
    one solve serves the k-th source of every cluster.
    """
    parent = grid.parent.tolist()
    cluster = list(range(len(grid)))
    around: dict[int, list[tuple[int, int, int]]] = defaultdict(list)  # source, its neighbour, their branch
    for bus, above in list(enumerate(parent))[1:]:
        if bus in sources and above not in sources:
            around[cluster[above]].append((bus, above, bus))
        elif bus not in sources and above in sources:
            around[bus].append((above, bus, bus))
        elif bus not in sources:
            cluster[bus] = cluster[above]

    conductance = 1 / grid.resistance_ohm
    drive = np.zeros((len(grid), max(map(len, around.values()), default=0)))
    for edge in around.values():
        for column, (_, neighbour, branch) in enumerate(edge):
            drive[neighbour, column] = conductance[branch]

    free = [bus for bus in range(len(grid)) if bus not in sources]
    voltage = np.zeros_like(drive)
    if free:
        voltage[free] = splu(_laplacian(grid)[free][:, free]).solve(drive[free])

    voltages = voltage.tolist()
    return [
        {bus: 1.0}
        if bus in sources
        else {source: voltages[bus][column] for column, (source, _, _) in enumerate(around[cluster[bus]])}
        for bus in range(len(grid))
    ]


@lru_cache(maxsize=4)
def _laplacian(grid: Grid) -> sparse.csc_array:
    """The conductances between the buses."""
    below = np.arange(1, len(grid))
    ends = (np.tile(below, 2), np.append(below, grid.parent[1:]))
    incidence = sparse.csr_array((np.repeat([1.0, -1.0], len(below)), ends), shape=(len(grid), len(grid)))
    return sparse.csc_array(incidence.T @ sparse.diags_array(1 / grid.resistance_ohm) @ incidence)
