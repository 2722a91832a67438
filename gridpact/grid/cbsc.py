"""Current-based surround control: each load is fed by the sources around it, as if they stood at one voltage."""

from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridpact.grid.controller import Dispatch, Homes
from gridpact.grid.tree import Grid


class SurroundControl:
    def dispatch(self, grid: Grid, homes: Homes) -> Dispatch:
        """Ask each source for its shares, whether or not it can deliver them."""
        sources: dict[int, list[int]] = defaultdict(list)
        # At the busbar the PCC is the source.
        for home in np.flatnonzero((homes.highest_w > 0) & (homes.bus > 0)).tolist():
            sources[int(homes.bus[home])].append(home)
        fed_by = _bus_shares(grid, {0, *sources})

        shares = {
            (source, load): share / len(sources[bus])
            for load in np.flatnonzero(homes.highest_w <= 0).tolist()
            for bus, share in fed_by[homes.bus[load]].items()
            for source in sources.get(bus, ())
        }

        is_source = homes.highest_w > 0
        active, reactive = np.where(is_source, 0, homes.lowest_w), np.where(is_source, 0, homes.natural_var)
        for (source, load), share in shares.items():
            active[source] -= share * homes.lowest_w[load]
            reactive[source] -= share * homes.natural_var[load]
        return Dispatch(active, reactive, shares=shares)


def _bus_shares(grid: Grid, sources: set[int]) -> list[dict[int, float]]:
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
        below = np.arange(1, len(grid))
        ends = (np.tile(below, 2), np.append(below, grid.parent[1:]))
        incidence = sparse.csr_array((np.repeat([1.0, -1.0], len(below)), ends), shape=(len(grid), len(grid)))
        laplacian = incidence.T @ sparse.diags_array(conductance) @ incidence
        voltage[free] = splu(sparse.csc_array(laplacian[free][:, free])).solve(drive[free])

    return [
        {bus: 1.0}
        if bus in sources
        else {source: float(voltage[bus, column]) for column, (source, _, _) in enumerate(around[cluster[bus]])}
        for bus in range(len(grid))
    ]
