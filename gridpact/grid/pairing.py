"""Who should supply whom, and who else is near enough to."""

import heapq
from collections.abc import Sequence

from gridpact.arrays import Floats, Ints
from gridpact.grid.radial_grid import Grid

_NOTHING_W = 1e-6


def match_upward(grid: Grid, bus: Ints, injection_w: Floats) -> dict[tuple[int, int], float]:
    """Match supply to demand from the leaves upward, nearest first. Keys are (supplier, consumer)."""
    left = [abs(power) for power in injection_w.tolist()]
    # What is still unmatched below each bus, as heaps of (distance from the busbar, home).
    supply: list[list[tuple[float, int]]] = [[] for _ in grid.buses]
    demand: list[list[tuple[float, int]]] = [[] for _ in grid.buses]
    for home, at in enumerate(bus.tolist()):
        if left[home] > _NOTHING_W:
            (supply if injection_w[home] > 0 else demand)[at].append((grid.depth_ohm[at], home))

    matched: dict[tuple[int, int], float] = {}
    for at, above in reversed(list(enumerate(grid.parent.tolist()))):
        while supply[at] and demand[at]:
            giver, taker = supply[at][0][1], demand[at][0][1]
            matched[giver, taker] = power = min(left[giver], left[taker])
            for home, heap in ((giver, supply[at]), (taker, demand[at])):
                left[home] -= power
                if left[home] <= _NOTHING_W:
                    heapq.heappop(heap)

        for heaps in (supply, demand) if at else ():
            smaller, heaps[above] = sorted((heaps[at], heaps[above]), key=len)
            for entry in smaller:
                heapq.heappush(heaps[above], entry)
    return matched


def nearest_sellers(grid: Grid, bus: Ints, sellers: Sequence[int], count: int) -> list[list[int]]:
    """For each bus, the `count` sellers with the least resistance in between."""
    near: list[dict[int, float]] = [{} for _ in grid.buses]
    for seller in sellers:
        near[bus[seller]][seller] = 0.0

    def closest(at: int) -> list[int]:
        return sorted(near[at], key=lambda seller: (near[at][seller], seller))[:count]

    def pass_on(start: int, end: int, ohm: float) -> None:
        for seller in closest(start):
            near[end].setdefault(seller, near[start][seller] + ohm)

    branches = list(zip(range(len(grid)), grid.parent.tolist(), grid.resistance_ohm.tolist(), strict=True))[1:]
    for at, above, ohm in reversed(branches):
        pass_on(at, above, ohm)
    for at, above, ohm in branches:
        pass_on(above, at, ohm)
    return [closest(at) for at in range(len(grid))]
