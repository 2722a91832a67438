"""Made-up cases of any size, from a seed, in which supply just covers demand. That is the hardest to clear."""

import random

import numpy as np

from gridpact import Buyer, Case, Grid, Pair, Seller
from gridpact.grid.feeder import Feeder
from gridpact.grid.pairing import match_upward, nearest_sellers


def random_market(participants: int, seed: int) -> Case:
    """Three in ten sell. The seed also picks how long the feeders are, and how often they branch."""
    chance = random.Random(seed)
    grid = _random_grid(participants, chance)
    bus = np.array([grid.number[f"b{home}"] for home in range(participants)])

    sells = np.array([chance.random() < 0.3 for _ in bus])
    energy_kwh = np.array([chance.lognormvariate(-0.7, 0.9) for _ in bus])
    energy_kwh[sells] *= energy_kwh[~sells].sum() / energy_kwh[sells].sum()
    energy_kwh = energy_kwh.round(3)

    sellers, buyers = np.flatnonzero(sells).tolist(), np.flatnonzero(~sells).tolist()
    nearest = nearest_sellers(grid, bus, sellers, 2)
    targets_kwh = {(seller, buyer): 0.0 for buyer in buyers for seller in nearest[bus[buyer]]}
    # In half of the markets the target also sends energy from one feeder to another.
    crosses = chance.random() < 0.5
    for (seller, buyer), kwh in match_upward(grid, bus, np.where(sells, energy_kwh, -energy_kwh)).items():
        if crosses or grid.region[bus[seller]] == grid.region[bus[buyer]]:
            targets_kwh[seller, buyer] = round(kwh, 3)

    feed_in_prices, retail_prices = (0, 0.06, 0.082, 0.12), (0.26, 0.31, 0.35, 0.4)
    return Case(
        sellers=[
            Seller(id=f"h{home}", surplus_kwh=float(energy_kwh[home]), feed_in_price=chance.choice(feed_in_prices))
            for home in sellers
        ],
        buyers=[
            Buyer(id=f"h{home}", demand_kwh=float(energy_kwh[home]), retail_price=chance.choice(retail_prices))
            for home in buyers
        ],
        pairs=[Pair(seller=f"h{i}", buyer=f"h{j}", target_kwh=kwh) for (i, j), kwh in sorted(targets_kwh.items())],
    )


def _random_grid(homes: int, chance: random.Random) -> Grid:
    homes_a_feeder, reach = chance.choice([50, 100, 200]), chance.choice([1, 3, 6])
    lines = []
    for home in range(homes):
        place = home % homes_a_feeder
        above = f"b{home - chance.randint(1, min(place, reach))}" if place else "busbar"
        lines.append({"id": f"l{home}", "from": above, "to": f"b{home}", "length_m": chance.randint(10, 40)})
    return Grid.of(Feeder.model_validate({"busbar": "busbar", "lines": lines}))
