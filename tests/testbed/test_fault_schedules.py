"""Seeded schedules of faults, and that their judge can find fault."""

from dataclasses import replace

import pytest

from gridpact.member.loads.switching import SteeredLoad
from gridpact.protocol.records import Committed, Notified, Settled
from gridpact.site import PCC
from testbed.faults.promises import broken_promises
from testbed.faults.simulated_nodes import Schedule, run_schedule

from helpers import HOUR, NOON, entries, gridpact_json, network


@pytest.mark.parametrize("first", range(0, 120, 20))
def test_no_schedule_breaks_a_promise(first):
    assert {seed: broken for seed in range(first, first + 20) if (broken := Schedule(seed).run())} == {}


@pytest.mark.parametrize("seed", [1978, 4932, 5977, 6708])
def test_a_liars_huge_gains_neither_stop_the_pcc_nor_shut_out_a_neighbour(seed):
    assert run_schedule(seed) == []


def test_a_pcc_that_crashes_while_its_clock_is_ahead_keeps_every_promise():
    assert run_schedule(934) == []


@pytest.mark.parametrize("seed", [30575, 3647], ids=["before that time comes", "after it"])
def test_a_home_that_is_restored_to_a_time_that_was_annulled_leaves_no_gap(seed):
    assert run_schedule(seed) == []


@pytest.mark.parametrize("seed", [5765, 46125], ids=["on time", "on a clock that lags"])
def test_a_car_gets_its_last_fraction_of_a_wh(seed):
    assert run_schedule(seed) == []


def test_the_ledger_says_when_a_liar_made_admm_diverge():
    schedule = Schedule(5977)
    schedule.run()
    notes = [note for commit in entries(schedule.network, Committed) for note in commit.notes]
    assert "cleared centrally, because ADMM diverged" in notes


def test_a_seed_always_gives_the_same_run():
    runs = Schedule(7), Schedule(7)
    for run in runs:
        run.run()
    assert runs[0].network.hosts[PCC].entries == runs[1].network.hosts[PCC].entries != []


def test_the_command_runs_more_schedules():
    assert gridpact_json("faults", "--schedules", 8, "--seed", 1000) == {"schedules": 8, "broken": {}}


def dearer(commit):
    signed, *rest = commit.contracts
    forged = replace(signed, contract=replace(signed.contract, price_micro=900_000))
    return commit.model_copy(update={"contracts": [forged, *rest]})


@pytest.mark.parametrize(
    ("spoil", "verdict"),
    [
        (lambda ledger, store, commit, settled: ledger.append(commit), "two commits"),
        (lambda ledger, store, commit, settled: ledger.append(settled), "billed twice"),
        (lambda ledger, store, commit, settled: ledger.remove(settled), "is on 0 bills"),
        (lambda ledger, store, commit, settled: ledger.remove(commit), "was not cleared"),
        (lambda ledger, store, commit, settled: ledger.append(dearer(commit)), "did not sign"),
        (lambda ledger, store, commit, settled: ledger.append(dearer(commit)), "worse than a tariff"),
        (lambda ledger, store, commit, settled: store.pop(0), "contracts that are not the ledger's"),
    ],
)
def test_the_judge_sees_each_broken_promise(spoil, verdict):
    net = network()
    net.run(NOON + HOUR + 30)
    ledger, store, slots = net.hosts[PCC].entries, entries(net, Notified, "near"), range(NOON, NOON + HOUR, HOUR)
    assert broken_promises(net.setup, ledger, {"near": store}, slots, []) == []

    spoil(ledger, store, entries(net, Committed)[0], entries(net, Settled)[0])
    assert any(verdict in text for text in broken_promises(net.setup, ledger, {"near": store}, slots, []))


@pytest.mark.parametrize(
    ("kept", "verdict"), [(slice(1, None), "is not what the sellers"), (slice(0), "Wh are shared")]
)
def test_the_judge_sees_sharing_that_is_lopsided_or_left_out(kept, verdict):
    net = network(market={"sharing": True})
    net.route = lambda sender, receiver, packet: [] if packet.topic.endswith("/offer") else [(0.01, packet)]
    net.run(NOON + HOUR + 30)
    settled, slots = entries(net, Settled)[0], range(NOON, NOON + HOUR, HOUR)
    bills = [bill if bill in settled.bills[kept] else replace(bill, shared=()) for bill in settled.bills]

    def is_found(entry):
        return any(verdict in text for text in broken_promises(net.setup, [entry], {}, slots, []))

    assert is_found(settled.model_copy(update={"bills": bills})) and not is_found(settled)


def test_the_judge_sees_a_car_that_its_node_lets_go_short(monkeypatch):
    monkeypatch.setattr(SteeredLoad, "command", lambda *_, **__: 0)
    assert any("the car of h2 lacked" in text for text in Schedule(10).run())
