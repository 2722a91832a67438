"""What homes on different tariffs are told that they will gain, against what sharing then pays them."""

import numpy as np
import pytest

from gridpact.market.settlement import STREET, Energy, Prices
from gridpact.market.sharing import SharingTerms, share
from gridpact.planning.gains import Tariffs
from gridpact.planning.horizon import horizon_from
from gridpact.site import Site

from helpers import HOUR, NOON

PRICES = {
    "usual": Prices(300_000, 80_000),
    "old": Prices(300_000, 200_000),
    "old too": Prices(300_000, 200_000),
    "heat": Prices(210_000, 80_000),
    "no gain": Prices(280_000, 250_000),
    "oldest": Prices(300_000, 400_000),
    "dear": Prices(360_000, 280_000),
    "cheap": Prices(170_000, 140_000),
}


def tariffs(names, **market):
    """Home number n is on the nth of these tariffs."""
    rates = {
        name: {"retail_price": own.retail_micro / 1e6, "feed_in_price": own.feed_in_micro / 1e6}
        for name, own in PRICES.items()
    }
    customers = [{"id": f"h{n}", "tariff": name} for n, name in enumerate(names)]
    site = Site.model_validate({"id": "street", "tariffs": rates, "customers": customers, "market": market})
    return Tariffs(site, horizon_from(NOON, HOUR), {each["id"]: [PRICES[each["tariff"]]] * 24 for each in customers})


@pytest.mark.parametrize("floor", [0, 0.16, 0.21])
@pytest.mark.parametrize("seed", range(10))
def test_each_home_is_told_the_gain_that_sharing_pays_it(seed, floor):
    chance, names = np.random.default_rng(seed), [*PRICES] * 3
    power_kw, seller_share = chance.integers(1, 9, 24) * chance.choice([-1, 1], 24), chance.uniform(0.1, 0.9)
    own = tariffs(names, grid_fee=0.05, price_floor=floor)
    told = own.gains(np.tile(power_kw[:, None], 24), np.full(24, seller_share))

    metered = {f"h{n}": Energy(max(-1000 * kw, 0), max(1000 * kw, 0)) for n, kw in enumerate(power_kw.tolist())}
    prices = {f"h{n}": PRICES[name] for n, name in enumerate(names)}
    shared = share(metered, prices, SharingTerms(seller_share, 50_000, round(1e6 * floor), {}))
    assert shared
    for (home, own), name, kw in zip(prices.items(), names, power_kw, strict=True):
        paid = sum(
            each.energy_wh
            * (
                own.retail_micro - each.price_micro - 50_000
                if each.seller == STREET
                else each.price_micro - own.feed_in_micro
            )
            for each in shared.get(home, [])
        )
        buying, selling = told[name]
        assert (selling if kw > 0 else buying)[0] == pytest.approx(paid / 1e9 / abs(kw), abs=2e-4)


def stakes(names, power_kw, **market):
    own, power_kw = tariffs(names, **market), np.tile(np.array(power_kw)[:, None], 24)
    mean = own.mean(power_kw, np.zeros(len(names)))
    return {name: (buying[0], selling[0]) for name, (buying, selling) in own.stakes(power_kw, mean).items()}


def test_a_homes_stakes_are_its_gains_with_the_other_side_as_shares_of_the_streets():
    """The first home sells to the second, for 0.17. The old tariff leaves a seller 0.05, and heat's a buyer 0.08."""
    assert stakes(["usual", "usual", "old", "oldest", "heat"], [5, -5, 0, 0, 0], grid_fee=0.05) == {
        "usual": (1, 1),
        "old": (1, 0.29),
        "oldest": (1, 0.1),
        "heat": (0.47, 1),
    }


@pytest.mark.parametrize("name", PRICES)
@pytest.mark.parametrize("fee", [0, 0.03, 0.05, 0.1, 0.13, 0.22])
def test_with_one_tariff_every_stake_is_whole_also_where_the_fee_takes_all_the_gain(name, fee):
    assert stakes([name] * 3, [3.1, -0.7, -1.3], grid_fee=fee) == {name: (1, 1)}


def test_where_no_tariff_can_gain_rounding_sets_no_stake():
    for bought_kw in -np.random.default_rng(0).uniform(1, 5, (100, 2)):
        assert set(stakes(["old", "old", "old too"], [3, *bought_kw], grid_fee=0.1).values()) == {(1, 1)}
