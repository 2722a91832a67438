"""What keeps ADMM short. Rounds are counts, so they do not depend on the machine."""

import gzip
import random
import runpy

import pytest

from gridpact import Case, clear, load_case
from gridpact.errors import SolverError
from gridpact.market import block
from gridpact.market.admm.local import local_step
from gridpact.market.clearing import negotiate
from gridpact.protocol.negotiation import Negotiation

from helpers import CASES, ROOT, largest_gap_wh, random_case

random_market = runpy.run_path(str(ROOT / "benchmarks" / "markets.py"))["random_market"]


def with_other_tariffs(case, seed):
    chance = random.Random(seed)
    return case.replace(
        sellers=[each.replace(feed_in_price=chance.choice(case.sellers).feed_in_price) for each in case.sellers],
        buyers=[each.replace(retail_price=chance.choice(case.buyers).retail_price) for each in case.buyers],
    )


@pytest.mark.parametrize("seed", [None, 11])
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("split-rural3-morning", 40),
        ("split-semiurb5-afternoon", 40),
        ("split-awkward-tariffs", 150),
        ("scale-1000", 80),
    ],
)
def test_rounds_from_cold_stay_within_their_goal(name, most, seed):
    data = (path := next(CASES.glob(f"{name}.case.*"))).read_bytes()
    case = Case.model_validate_json(gzip.decompress(data) if path.suffix == ".gz" else data)
    case = with_other_tariffs(case, seed) if seed else case
    outcome = clear(case, method="admm")
    assert outcome.rounds <= most and largest_gap_wh(outcome.contracts, clear(case).contracts) <= 1


@pytest.mark.parametrize("seed", [1, 7])
def test_a_market_whose_supply_just_covers_demand_does_not_drag_on(seed):
    case = random_market(1000, seed)
    outcome = clear(case, method="admm")
    assert outcome.rounds <= 80 and largest_gap_wh(outcome.contracts, clear(case).contracts) <= 2


@pytest.mark.parametrize("seed", [219, 268, 301])
def test_a_watt_hour_beside_large_trades_does_not_drag_on(seed):
    assert clear(random_case(seed), method="admm").rounds <= 60


@pytest.mark.parametrize("seed", [333, 974, 1272, *range(20)])
def test_newton_and_piqp_agree_even_on_cases_that_look_infeasible(seed, monkeypatch):
    newton = clear(random_case(seed)).contracts
    monkeypatch.setattr(block, "solve_dual", lambda _: None)
    assert largest_gap_wh(newton, clear(random_case(seed)).contracts) <= 1


def test_a_slot_like_the_last_clears_sooner_and_one_unlike_it_just_as_right():
    morning, other = (load_case(CASES / f"split-rural3-{name}.case.json") for name in ("morning", "short-of-target"))
    start = (cold := Negotiation()).run_locally(morning, "admm").shadow_prices
    for case in other, morning:
        contracts = (warm := Negotiation(start=start)).run_locally(case, "admm").contracts
        assert largest_gap_wh(contracts, clear(case).contracts) <= 1
    assert warm.rounds <= cold.rounds / 2


def test_nodes_that_have_settled_are_not_asked_again():
    case = load_case(CASES / "split-awkward-tariffs.case.json")
    party, asked, talk = {each.id: each for each in case.parties}, [], negotiate(case, "admm")
    with pytest.raises(StopIteration):
        questions = next(talk).questions
        while True:
            asked.append(len(questions))
            questions = talk.send({name: local_step(each, party[name]) for name, each in questions.items()}).questions
    assert asked[-1] < asked[0] / 2


def test_huge_false_gains_end_the_negotiation():
    case = load_case(CASES / "paper-tight.case.json")
    party, rounds = {each.id: each for each in case.parties}, negotiate(case, "admm")
    answers = {name: local_step(each, party[name]) for name, each in next(rounds).questions.items()}
    liar = case.sellers[0].id
    answers[liar] = answers[liar].model_copy(update={"gain": [1e15] * len(answers[liar].gain)})
    with pytest.raises(SolverError, match="ADMM diverged"):
        rounds.send(answers)
