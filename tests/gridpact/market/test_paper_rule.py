import json
import math
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from gridpact import Contract, InputError, clear, load_case
from testbed.study import paper_case

from helpers import CASES, ROOT, largest_gap_wh, random_case

METHODS = ["central", "admm", "regional"]


def money(case, contracts):
    """Each seller's revenue and each buyer's expense."""
    party = {each.id: each for each in case.parties}
    totals = Counter({each.id: each.surplus_kwh * each.feed_in_price for each in case.sellers})
    totals.update({each.id: each.demand_kwh * each.retail_price for each in case.buyers})
    for each in contracts:
        totals[each.seller] += each.energy_kwh * (each.price - party[each.seller].feed_in_price)
        totals[each.buyer] -= each.energy_kwh * (party[each.buyer].retail_price - each.cost_micro / 1e6)
    return totals


def objective(case, contracts):
    """The paper's, with the default weights."""
    totals, demand = money(case, contracts), {each.id: each.demand_kwh for each in case.buyers}
    energy = {(each.seller, each.buyer): each.energy_kwh for each in contracts}
    return (
        -sum(0.3 * each.surplus_kwh * math.log(totals[each.id]) for each in case.sellers if each.surplus_kwh)
        + sum(kwh * math.log(totals[name]) for name, kwh in demand.items() if kwh)
        + sum(
            10 / demand[p.buyer] * (energy.get((p.seller, p.buyer), 0) - p.target_kwh) ** 2
            for p in case.pairs
            if demand[p.buyer]
        )
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("path", sorted(CASES.glob("paper-*.case.json")), ids=lambda path: path.name)
def test_the_papers_scenarios_match_an_independent_solver(path, method):
    answer, case = json.loads(path.with_name(path.name.replace(".case", ".answer")).read_text()), load_case(path)
    case = case.replace(
        sellers=[each.replace(region=each.id[1]) for each in case.sellers],
        buyers=[each.replace(region=each.id[1]) for each in case.buyers],
    )
    outcome = clear(case, method=method)

    assert outcome.H[:, 1:].ravel() == pytest.approx([each["energy_kwh"] for each in answer["contracts"]], abs=0.02)
    revenue = 20 * sum(each.surplus_kwh for each in case.sellers)
    assert 100 * outcome.seller_gain / revenue == pytest.approx(answer["seller_gain_percent"], abs=0.2)
    assert 100 * outcome.buyer_gain / (200 * 50) == pytest.approx(answer["buyer_gain_percent"], abs=0.2)


def test_admm_reaches_the_central_objective_with_145_participants():
    case = load_case(CASES / "split-rural3-morning.case.json").replace(rule="paper")
    central, admm = (objective(case, clear(case, method=method).contracts) for method in ("central", "admm"))
    assert admm == pytest.approx(central, rel=1e-3)


def room_for_improvement(case, contracts):
    """With nobody worse off: the most money that could be gained, and the most distance that could be saved."""
    party, made = {each.id: each for each in case.parties}, {(each.seller, each.buyer): each for each in contracts}
    feed_in = np.array([party[pair.seller].feed_in_price for pair in case.pairs])
    ceiling = np.array([party[pair.buyer].retail_price - case.grid_fee for pair in case.pairs])
    lowest = np.maximum(feed_in, max(case.price_floor, 0))
    highest = np.minimum([party[pair.seller].price_cap or np.inf for pair in case.pairs], ceiling / (1 - case.alpha))
    sells = np.array([[pair.seller == each.id for pair in case.pairs] for each in case.sellers], dtype=float)
    buys = np.array([[pair.buyer == each.id for pair in case.pairs] for each in case.buyers], dtype=float)
    target = np.array([pair.target_kwh for pair in case.pairs])

    def objectives(energy, payment):
        seller_gain = sells @ (payment - cp.multiply(feed_in, energy))
        buyer_gain = buys @ (cp.multiply(ceiling, energy) - (1 - case.alpha) * payment)
        return cp.hstack([seller_gain, buyer_gain]), buys @ cp.square(energy - target)

    chosen = [made.get((pair.seller, pair.buyer), Contract("", "", 0, 0, 0, 0)) for pair in case.pairs]
    ours = np.array([(each.energy_kwh, each.energy_kwh * each.price) for each in chosen]).T
    our_gains, our_distances = (each.value for each in objectives(*map(cp.Constant, ours)))

    energy, payment = cp.Variable(len(target), nonneg=True), cp.Variable(len(target))
    gains, distances = objectives(energy, payment)
    constraints = [
        sells @ energy <= [each.surplus_kwh for each in case.sellers],
        buys @ energy <= [each.demand_kwh for each in case.buyers],
        cp.multiply(lowest, energy) <= payment,
        payment <= cp.multiply(highest, energy),
        gains >= our_gains - 1e-7,
        distances <= our_distances + 1e-7,
    ]
    goals = cp.sum(gains - our_gains), cp.sum(our_distances - distances)
    return [cp.Problem(cp.Maximize(goal), constraints).solve(cp.CLARABEL) for goal in goals]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("rule", ["split", "paper"])
@pytest.mark.parametrize("name", ["rural1-noon", "rural3-short-of-target", "semiurb5-afternoon"])
def test_no_allocation_is_better_for_someone_and_worse_for_no_one(name, rule):
    case = load_case(CASES / f"split-{name}.case.json").replace(rule=rule)
    contracts = clear(case).contracts
    # Rounding moves each contract by under 1 Wh, which is worth at most the highest price.
    rounding_kwh = 0.001 * len(contracts)
    gain, nearness = room_for_improvement(case, contracts)
    assert gain < 0.5 * rounding_kwh and nearness < rounding_kwh

    largest = max(contracts, key=lambda each: each.energy_wh)
    gain, nearness = room_for_improvement(case, [each for each in contracts if each != largest])
    assert gain > 0.5 * rounding_kwh or nearness > rounding_kwh


@pytest.mark.parametrize("rule", ["split", "paper"])
@pytest.mark.parametrize("share", [0, 0.3, 0.999, 1.001])
def test_discounts_never_exceed_their_budget(rule, share):
    case = load_case(CASES / "split-rural1-noon.case.json").replace(rule=rule)
    budget = share * clear(case).pcc_discounts
    outcome = clear(case.replace(discount_budget=budget), method="admm" if rule == "split" else "central")

    assert 0.97 * min(budget, budget / max(share, 1e-9)) <= outcome.pcc_discounts <= budget
    assert (outcome.alpha < case.alpha) == (share < 1)
    assert largest_gap_wh(outcome.contracts, clear(case.replace(alpha=outcome.alpha)).contracts) <= 2


@pytest.mark.parametrize("seed", range(30))
def test_any_budget_holds_on_awkward_cases(seed):
    case = random_case(seed).replace(discount_budget=0.01 * seed)
    assert sum(each.energy_wh * each.discount_micro for each in clear(case).contracts) <= 10**7 * seed


def test_the_rule_refuses_a_buyer_whose_expense_is_not_positive():
    case = paper_case("tight", 0.2)
    with pytest.raises(InputError, match='"L1" has no positive retail_price; use rule "split"'):
        clear(case.replace(buyers=[each.replace(retail_price=0) for each in case.buyers]))


def test_the_matrices_are_the_papers():
    outcome = clear(paper_case("loose", 0.2))
    assert np.allclose(outcome.H, [[50, 50, 0], [0, 0, 100]], atol=0.002)
    assert np.allclose(outcome.D, [[50, 50, 0], [0, 0, 100]], atol=0.002)
    assert outcome.P.diagonal().tolist() == [50, 50] and outcome.S.diagonal().tolist() == [10, 10]


def test_the_documented_example_runs(monkeypatch, capsys):
    code, printed = (ROOT / "docs" / "api.md").read_text().split("```")[1:4:2]
    monkeypatch.chdir(ROOT)
    exec(code.removeprefix("python"), {})
    assert capsys.readouterr().out.strip() == printed.strip()


def test_the_papers_geometric_program_is_not_convex():
    def sellers_term(x):
        return -np.log(np.exp(x).sum())

    chord = (sellers_term([2, -2]) + sellers_term([-2, 2])) / 2
    assert (round(sellers_term([0, 0]), 2), round(chord, 2)) == (-0.69, -2.02)


def test_a_sum_of_logs_and_a_sum_peak_in_different_places_against_proposition_7():
    def peak(value):
        """On the edge y1 + 2·y2 = 2, where both must peak."""
        y1 = minimize_scalar(lambda y1: -value(np.array([y1, 1 - y1 / 2])), bounds=(0, 2), method="bounded").x
        return y1, 1 - y1 / 2

    assert peak(lambda y: np.log(y).sum()) == pytest.approx((1, 0.5), abs=1e-4)
    assert peak(np.sum) == pytest.approx((2, 0), abs=1e-4)
