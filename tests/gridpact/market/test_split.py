import json
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from gridpact import Buyer, Case, Pair, Seller, clear, load_case
from gridpact.market.admm.local import project

from helpers import CASES, energies_wh, largest_gap_wh, random_case

METHODS = ["central", "admm", "regional"]


def exact(number):
    return Fraction(str(number))


def one_pair(seller=(), buyer=(), **terms):
    return Case(
        sellers=[Seller(**{"id": "s", "surplus_kwh": 5, "feed_in_price": 0.08} | dict(seller))],
        buyers=[Buyer(**{"id": "b", "demand_kwh": 2, "retail_price": 0.3} | dict(buyer))],
        pairs=[Pair(seller="s", buyer="b", target_kwh=1)],
        **terms,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("path", sorted(CASES.glob("split-*.case.json")), ids=lambda path: path.name)
def test_contracts_match_an_independent_solver(path, method):
    wanted = json.loads(path.with_name(path.name.replace(".case", ".answer")).read_text())["contracts"]
    got = {(each.seller, each.buyer): each for each in clear(load_case(path), method=method).contracts}

    for answer in wanted:
        contract = got.pop((answer["seller"], answer["buyer"]), None)
        assert (contract.energy_kwh if contract else 0) == pytest.approx(answer["energy_kwh"], abs=0.002)
        if contract:
            assert contract.price == pytest.approx(answer["price"], abs=2e-6)
    assert not got


@pytest.mark.parametrize("rule", ["split", "paper"])
@pytest.mark.parametrize("seed", range(60))
def test_limits_hold_money_balances_and_nobody_loses(seed, rule):
    case = random_case(seed, rule)
    outcome = clear(case, method="admm" if rule == "split" and seed % 2 else "central")
    party, traded_wh, pcc_cost = {each.id: each for each in case.parties}, Counter(), 0

    for contract in outcome.contracts:
        seller, buyer = party[contract.seller], party[contract.buyer]
        price, discount = Fraction(contract.price_micro, 10**6), Fraction(contract.discount_micro, 10**6)
        assert contract.energy_wh > 0
        assert max(exact(seller.feed_in_price), exact(case.price_floor), 0) <= price <= exact(seller.price_cap or 1e9)
        assert price - discount + exact(case.grid_fee) <= exact(buyer.retail_price)
        assert abs(discount - exact(case.alpha) * price) <= Fraction(1, 10**6)
        traded_wh.update({seller.id: contract.energy_wh, buyer.id: contract.energy_wh})
        pcc_cost += contract.energy_kwh * (
            buyer.retail_price - seller.feed_in_price + contract.discount - case.grid_fee
        )

    assert all(traded_wh[each.id] <= exact(each.surplus_kwh) * 1000 for each in case.sellers)
    assert all(traded_wh[each.id] <= exact(each.demand_kwh) * 1000 for each in case.buyers)
    assert outcome.seller_gain + outcome.buyer_gain == pytest.approx(pcc_cost, abs=1e-9)


@pytest.mark.parametrize("method", ["admm", "regional"])
@pytest.mark.parametrize("seed", range(60))
def test_every_method_gives_the_central_contracts(seed, method):
    case = random_case(seed)
    assert largest_gap_wh(clear(case, method=method).contracts, clear(case).contracts) <= 2


def test_with_no_discount_the_price_is_the_mid_market_rate():
    (contract,) = clear(one_pair(alpha=0)).contracts
    assert (contract.price, contract.discount) == (0.19, 0)


def test_gain_is_shared_as_seller_share_says():
    outcome = clear(one_pair(seller_share=0.3, grid_fee=0.02))
    assert outcome.seller_gain / outcome.pcc_cost == pytest.approx(0.3, abs=1e-5)


def test_energy_leaves_the_target_as_far_as_the_efficiency_weight_allows():
    assert energies_wh(clear(one_pair(efficiency_weight=4)).contracts) == {("s", "b"): 1000 + 2000 / (2 * 4)}


@pytest.mark.parametrize(
    "case",
    [
        one_pair(seller={"feed_in_price": 0.4}),
        one_pair(seller={"price_cap": 0.07}),
        one_pair(seller={"surplus_kwh": 0}),
        one_pair(seller={"feed_in_price": -0.1}, buyer={"retail_price": -0.01}),
        one_pair(price_floor=0.38),
        one_pair(grid_fee=0.25),
        Case(sellers=[], buyers=[], pairs=[]),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_a_closed_pair_trades_nothing(case, method):
    assert clear(case, method=method).contracts == []


def test_a_band_of_a_single_price_is_open():
    (contract,) = clear(one_pair(seller={"feed_in_price": 0.375})).contracts
    assert (contract.price_micro, contract.cost_micro) == (375_000, 300_000)


@given(st.lists(st.tuples(st.floats(-3, 3), st.floats(0.1, 10)), min_size=1, max_size=6), st.floats(0, 5))
def test_a_nodes_projection_is_the_nearest_point_within_its_limit(pairs, limit):
    point, penalties = np.array(pairs).T

    def distance(x):
        return penalties @ (x - point) ** 2

    within = {"type": "ineq", "fun": lambda x: limit - x.sum()}
    best = minimize(distance, 0 * point, bounds=[(0, None)] * len(point), constraints=within, tol=1e-12)
    ours = np.array(project(point.tolist(), penalties.tolist(), limit))
    assert ours.min() >= 0 and ours.sum() <= limit + 1e-9
    assert distance(ours) <= best.fun + 1e-5
