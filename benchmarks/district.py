"""A made-up district of any size, for the other benchmarks: regions of 100 customers on ten streets each."""

import random
from typing import Any


def district(customers: int, method: str = "admm") -> dict[str, Any]:
    """Three in ten have PV, and over a region it about covers the demand, which is the hardest to clear."""
    chance, lines, homes = random.Random(1), [], []
    for number in range(customers):
        is_trunk = number % 10 == 0
        above = "busbar" if number % 100 == 0 else f"b{number - (10 if is_trunk else 1)}"
        line = {"id": f"l{number}", "from": above, "to": f"b{number}", "length_m": chance.randint(10, 40)}
        lines.append(line | ({"resistance_ohm_per_km": 0.08} if is_trunk else {}))

        home = {"id": f"home-{number}", "bus": f"b{number}", "tariff": chance.choice("abc")}
        home["load_kw"] = round(chance.lognormvariate(-0.7, 0.8), 3)
        if chance.random() < 0.3:
            home |= {"pv_kw": round(chance.lognormvariate(0.6, 0.6), 3), "inverter_kva": 15}
        homes.append(home)

    prices = {"a": (0.26, 0.06), "b": (0.31, 0.08), "c": (0.40, 0.12)}
    return {
        "id": "district",
        "market": {"method": method},
        "tariffs": {name: {"retail_price": buy, "feed_in_price": sell} for name, (buy, sell) in prices.items()},
        "grid": {"busbar": "busbar", "lines": lines},
        "customers": homes,
    }
