"""The state machines, wired together through real signed bytes."""

import pytest

from gridpact import Contract, clear
from gridpact.market import clearing
from gridpact.market.settlement import Prices
from gridpact.protocol.messages import Consent, Proposal, Refusal
from gridpact.protocol.records import Abandoned, Committed, Notified, Planned, RoundTrace
from gridpact.protocol.state import TradeState
from gridpact.protocol.wire import seal
from gridpact.site import PCC

from helpers import HOUR, NOON, body, energies_wh, entries, largest_gap_wh, network, street


def contracts(commit):
    return [signed.contract for signed in commit.contracts]


def silence(net, name, kind):
    net.route = lambda sender, _, packet: [] if sender == name and packet.topic.endswith(kind) else [(0.01, packet)]


@pytest.mark.parametrize("method", ["admm", "central", "regional"])
def test_a_cycle_commits_the_central_solution_and_records_its_inputs(method):
    net = network(market={"method": method})
    net.run(NOON)
    (plan,), (commit,) = entries(net, Planned), entries(net, Committed)

    assert (commit.slot, commit.method, len(plan.offers)) == (NOON, method, 3)
    assert energies_wh(contracts(commit)).keys() == {("sun", "near"), ("sun", "far")}
    assert largest_gap_wh(contracts(commit), clear(plan.case).contracts) <= 2
    assert len([trace for trace in net.hosts[PCC].traces if isinstance(trace, RoundTrace)]) == commit.rounds
    assert (commit.rounds == 0) == (method == "central")
    assert all(len(entries(net, Notified, name)) == 1 for name in ("sun", "near", "far"))


def test_a_der_that_is_short_buys():
    sun, near, far = street()["customers"]
    net = network(customers=[sun, near | {"pv_kw": 0.5, "inverter_kva": 2}, far])
    net.run(NOON)
    assert energies_wh(contracts(entries(net, Committed)[0]))["sun", "near"] == pytest.approx(1500, abs=100)


@pytest.mark.parametrize("kind", ["offer", "iterate", "consent"])
def test_a_silent_node_is_left_out_and_the_rest_clear_again(kind):
    net = network()
    silence(net, "far", kind)
    net.run(NOON)
    assert entries(net, Committed)[0].left_out == {"far": "silent"}
    assert energies_wh(contracts(entries(net, Committed)[0])) == {("sun", "near"): 2000}


def test_a_silent_coordinator_makes_the_pcc_clear_centrally():
    net = network(market={"method": "regional"})
    silence(net, "region-b3", "iterate")
    net.run(NOON)
    (commit,) = entries(net, Committed)
    assert (commit.method, len(commit.contracts)) == ("central", 2)


def test_the_pcc_clears_centrally_when_admm_runs_out_of_time():
    net = network()
    net.route = lambda sender, _, packet: [(35 if packet.topic.endswith("far/iterate") else 0.01, packet)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clearing, "TOLERANCE_KWH", -1)
        net.run(NOON)
    (commit,) = entries(net, Committed)
    assert commit.method == "central" and "out of time" in commit.notes[0]


def test_with_no_commit_everyone_is_on_the_tariffs_and_the_next_slot_trades():
    net = network()
    working, net.route = net.route, lambda *_: []
    net.run(NOON + 60)
    net.route = working
    net.run(NOON + HOUR)
    assert [entry.slot for entry in entries(net, Abandoned)] == [NOON]
    assert [entry.slot for entry in entries(net, Committed)] == [NOON + HOUR]


def test_a_cycle_that_runs_into_its_slot_blames_no_home_for_the_one_before():
    net = network()
    working = net.route
    silence(net, "far", "offer")
    net.run(NOON)
    assert net.hosts[PCC].machine.left_out == {"far": "silent"}

    net.route, net.job_s = working, lambda: HOUR
    net.run(NOON + HOUR + 60)
    assert "the slot began" in entries(net, Abandoned)[0].reason and net.hosts[PCC].machine.left_out == {}


def test_with_no_price_there_is_no_market_and_the_ledger_says_why():
    net = network(tariffs={"spot": {"retail_price": {"file": "prices.csv"}}})
    net.run(NOON)
    assert "no price for this slot" in entries(net, Abandoned)[0].reason


def propose(name, *proposals):
    """Play a PCC that has collected offers and then proposes whatever it likes. Return the node's replies."""
    net, replies = network(), []

    def route(sender, _, packet):
        if packet.topic.endswith(("consent", "refusal")):
            replies.append(body(packet))
        return [] if packet.topic.endswith("step") else [(0.01, packet)]

    net.route = route
    net.run(NOON - 599)
    for attempt, proposed in proposals:
        net.publish(PCC, seal(net.hosts[PCC].identity, name, Proposal(slot=NOON, attempt=attempt, contracts=proposed)))
        net.run(net.now + 1)
        net.crash(name)
        net.boot(name)
        net.hosts[name].has_ticked = True
    return replies


@pytest.mark.parametrize(
    ("name", "contract", "reason"),
    [
        ("sun", Contract("sun", "near", 100, 79_999, 0, 0), "below the feed-in"),
        ("sun", Contract("sun", "near", 5001, 200_000, 0, 0), "exceed"),
        ("near", Contract("sun", "near", 100, 375_000, 74_999, 0), "more than at the retail"),
        ("near", Contract("sun", "near", 100, 200_000, 0, 100_001), "more than at the retail"),
        ("near", Contract("sun", "near", 2001, 200_000, 0, 0), "exceed"),
        ("near", Contract("near", "far", 100, 200_000, 0, 0), "side"),
        ("near", Contract("sun", "near", -100, 200_000, 0, 0), "negative"),
    ],
)
def test_a_node_refuses_terms_worse_than_its_tariff_or_beyond_its_offer(name, contract, reason):
    (reply,) = propose(name, (1, [contract]))
    assert isinstance(reply, Refusal) and reason in reply.reason


@pytest.mark.parametrize("trouble", [None, "refuses", "misses its commit"])
def test_an_offer_alone_does_not_get_a_node_through_a_market(monkeypatch, trouble):
    net = network()
    if trouble == "refuses":
        monkeypatch.setattr("gridpact.member.trader.objection", lambda *_: "it is broken")
    elif trouble:
        net.route = lambda _, __, packet: [] if packet.topic.endswith("commit") else [(0.01, packet)]
    net.run(NOON + 1)
    trader = net.hosts["near"].machine.trader
    assert trader.has_market(NOON) and trader.got_through(NOON) == (trouble is None)


def test_a_node_signs_only_one_proposal_for_an_attempt_even_across_a_crash():
    first, second = ([Contract("sun", buyer, 5000, 80_000, 0, 0)] for buyer in ("near", "far"))
    replies = propose("sun", (1, first), (1, second), (1, first), (2, second))
    assert [(type(reply), reply.attempt) for reply in replies] == [(Consent, 1), (Consent, 1), (Consent, 2)]


def test_a_node_does_not_trade_on_prices_that_are_not_its_tariff():
    net = network()
    net.setup.prices = lambda slot: dict.fromkeys(net.houses, Prices(900_000, 80_000))
    net.run(NOON)
    assert entries(net, Committed) == []
    assert not any(isinstance(record, TradeState) for record in net.hosts["near"].state.values())


def test_the_ledger_says_when_the_discount_budget_lowers_alpha():
    net = network(market={"discount_budget": 0.1})
    net.run(NOON)
    (commit,) = entries(net, Committed)
    assert 0.098e9 < sum(each.energy_wh * each.discount_micro for each in contracts(commit)) <= 0.1e9
    assert commit.notes == [f"alpha lowered from 0.2 to {commit.alpha} to keep the discount budget"]


@pytest.mark.parametrize(("feed_in_price", "rule"), [(0.08, "paper"), (-0.01, "split")])
@pytest.mark.parametrize("method", ["admm", "regional"])
def test_a_site_runs_rule_paper_wherever_its_logarithms_exist(method, feed_in_price, rule):
    tariffs = {"flat": {"retail_price": 0.3, "feed_in_price": feed_in_price}}
    net = network(market={"rule": "paper", "method": method}, tariffs=tariffs)
    net.run(NOON)
    (commit,), (plan,) = entries(net, Committed), entries(net, Planned)
    assert (commit.rule, commit.method, bool(commit.notes)) == (rule, method, rule == "split")
    assert largest_gap_wh(contracts(commit), clear(plan.case.replace(rule=rule)).contracts) <= 2
