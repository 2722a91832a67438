import random
from collections import defaultdict

import pytest

from gridpact import Contract, clear
from gridpact.market.book import Book
from gridpact.market.settlement import Energy, Prices, Statement, write_bills

from helpers import random_case


def test_a_contract_settles_by_the_meter_that_falls_furthest_short():
    contracts = [Contract("s", "a", 600, 200_000, 40_000, 10_000), Contract("s", "b", 400, 200_000, 40_000, 10_000)]
    metered = {"s": Energy(0, 500), "a": Energy(900, 0), "b": Energy(100, 0)}
    prices = dict.fromkeys(metered, Prices(300_000, 80_000))
    a, b, _ = write_bills(contracts, metered, prices, newly_read=metered)

    assert [each.delivered_wh for each in a.deliveries + b.deliveries] == [300, 100]
    (statement := Statement()).add(a)
    assert statement.bill == 600 * 300_000 + 300 * 170_000


@pytest.mark.parametrize("seed", range(150))
def test_with_wrong_forecasts_and_missing_meters_all_balances_exactly(seed):
    chance, case = random.Random(seed), random_case(seed)
    contracts, book = clear(case).contracts, Book.of(case)
    prices = {
        name: Prices(500_000, price) if sells else Prices(price, -20_000)
        for name, price, sells in zip(book.ids, book.tariff.tolist(), book.is_seller, strict=True)
    }
    truth = {name: Energy(*(chance.choice([0, 1, chance.randrange(8000)]) for _ in "io")) for name in prices}
    arrivals = chance.sample(sorted(truth), chance.choice([len(truth), chance.randint(0, len(truth))]))

    statements, metered = defaultdict(Statement), {}
    for name in arrivals:
        metered[name] = truth[name]
        for bill in write_bills(contracts, metered, prices, newly_read=[name]):
            statements[bill.customer].add(bill)

    at_once = defaultdict(Statement)
    for bill in write_bills(contracts, metered, prices, newly_read=metered):
        at_once[bill.customer].add(bill)
    assert statements == at_once

    def total(field):
        return sum(getattr(each, field) for each in statements.values())

    assert statements.keys() == set(arrivals)
    assert total("sold_wh") == total("bought_wh")
    assert total("earned") == total("paid_neighbours")
    assert total("saving") == total("selling_gain") + total("buying_gain")
    for name, each in statements.items():
        energy, tariff = truth[name], prices[name]
        assert each.bill <= energy.import_wh * tariff.retail_micro - energy.export_wh * tariff.feed_in_micro
        assert each.sold_wh <= energy.export_wh and each.bought_wh <= energy.import_wh
