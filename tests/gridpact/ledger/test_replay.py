"""Ledgers written by the state machines, then replayed as they are, or spoilt first."""

import asyncio
import csv
import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from functools import partial

import aiomqtt
import pytest

from gridpact.errors import PeerError
from gridpact.ledger.reader import FAR_FUTURE, open_ledger
from gridpact.ledger.replay.recompute import Recomputer
from gridpact.ledger.replay.verify import verify
from gridpact.market import clearing
from gridpact.market.settlement import Energy
from gridpact.planning import target
from gridpact.protocol.records import Committed, Planned, Settled
from gridpact.protocol.wire import unseal
from gridpact.site import PCC, Site
from gridpact.units import iso
from pcc_node.cycle import steps
from pcc_node.setup import Setup
from testbed.faults.simulated_nodes import Schedule
from testbed.processes import Children, free_port, is_listening, python_module

from helpers import HOUR, NOON, command, entries, network, save, street, traded, wait_for, write_site
from support.memory import traced_bytes


@pytest.fixture(scope="module")
def net():
    return traded(3)


def sql(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


@pytest.mark.parametrize(
    "changes",
    [
        {"market": {"method": "regional", "discount_budget": 0.1}},
        {"market": {"rule": "paper"}, "control": {"controller": "cbsc"}},
        {"market": {"method": "central", "grid_fee": 0.02}, "control": {"controller": "peak-shaving"}},
    ],
)
def test_an_honest_ledger_replays(run, tmp_path, changes):
    result = run("replay", save(traded(3, **changes), tmp_path / "ledger.sqlite"), "--json").json
    assert (result["slots"], result["mismatches"]) == (3, 0)


@pytest.mark.parametrize("seed", range(300, 320))
def test_a_ledger_written_under_faults_replays(seed):
    schedule = Schedule(seed)
    schedule.faults[:] = [fault for fault in schedule.faults if fault.kind != "lying"]
    schedule.run()
    first, *rest = schedule.network.hosts[PCC].entries
    recomputer = Recomputer(first)
    for entry in rest:
        recomputer.take(entry)
    assert any(isinstance(entry, Committed) for entry in rest) and len(recomputer.open_slots) <= 2


def test_terms_that_change_in_the_middle_of_a_cycle_replay(run, tmp_path):
    net = network()
    working, net.route = net.route, lambda sender, _, packet: [(30, packet)] if sender == "far" else [(0.01, packet)]
    net.run(NOON - 550)
    dearer = Site.model_validate(street(timing={"tick_seconds": 60}, market={"alpha": 0.4}))
    net.hosts[PCC].machine.reconfigure(Setup(dearer, net.setup.keys))
    net.run(NOON - 530)
    net.route = working
    net.run(NOON + HOUR + 30)
    assert entries(net, Committed)[0].alpha == 0.4
    run("replay", save(net, tmp_path / "ledger.sqlite"))


def test_another_processors_rounding_is_no_mismatch(run, tmp_path, monkeypatch):
    write, match = clearing.write_contracts, target.match_upward
    with monkeypatch.context() as patch:
        patch.setattr(clearing, "write_contracts", lambda book, allocation: write(book, allocation - 0.0007))
        patch.setattr(target, "match_upward", lambda *given: {k: w + 0.6 for k, w in match(*given).items()})
        net = traded(3)
    assert entries(net, Committed)[0].contracts[0].contract.energy_wh % 1000 != 0
    run("replay", save(net, tmp_path / "ledger.sqlite"))


@pytest.mark.parametrize("number", range(1, 11))
@pytest.mark.parametrize(
    "script",
    [
        "UPDATE entries SET body = body || ' ' WHERE number = {n}",
        "UPDATE entries SET body = x'ff00' WHERE number = {n}",
        "UPDATE entries SET signature = '' WHERE number = {n}",
        "DELETE FROM entries WHERE number = {n}",
        "UPDATE entries SET number = -{m} WHERE number = {n}; UPDATE entries SET number = {n} WHERE number = {m};"
        "UPDATE entries SET number = {m} WHERE number < 0",
    ],
    ids=["altered", "garbled", "unsigned", "deleted", "reordered"],
)
def test_touching_any_entry_fails_and_names_its_slot(run, tmp_path, net, script, number):
    assert len(net.hosts[PCC].entries) == 10
    sql(path := save(net, tmp_path / "ledger.sqlite"), script.format(n=number, m=number % 10 + 1))
    result = run("replay", path, "--json", expect=1)

    named, slot = {each["slot"] for each in result.json["details"]}, net.hosts[PCC].entries[number - 1].slot
    # The first entry only describes the site, and once it is gone nothing says when it was written.
    assert iso(slot) in named or (number == 1 and iso(NOON) in named)
    assert result.json["details"][0]["slot"] in result.err


def test_cutting_off_the_end_and_moving_the_head_back_fails(run, tmp_path, net):
    script = "DELETE FROM entries WHERE number = 10; UPDATE head SET (number, slot, signature) = "
    sql(
        path := save(net, tmp_path / "l.sqlite"),
        script + "(SELECT number, slot, signature FROM entries WHERE number = 9)",
    )
    assert "did not sign entry 9 as its last" in run("replay", path, expect=1).err


def cheaper(entry):
    signed, *rest = entry.contracts
    return {"contracts": [replace(signed, contract=replace(signed.contract, price_micro=100_000)), *rest]}


def overbilled(entry):
    return {"bills": [replace(entry.bills[0], metered=Energy(4001, 0)), *entry.bills[1:]]}


@pytest.mark.parametrize(
    ("kind", "change", "field"),
    [
        (Planned, lambda e: {"offers": [e.offers[0].replace("4000", "3000"), *e.offers[1:]]}, "offers.far"),
        (Planned, lambda e: {"case": e.case.replace(alpha=0.1)}, "case.alpha"),
        (Planned, lambda e: {"case": e.case.replace(pairs=e.case.pairs[1:])}, "target_wh.sun>far"),
        (Committed, cheaper, "contracts.sun>far"),
        (Committed, lambda e: {"contracts": e.contracts[1:]}, "contracts.sun>far.energy_wh"),
        (Committed, lambda e: {"alpha": 0.1}, "alpha"),
        (Settled, overbilled, "bills.far.metered.import_wh"),
    ],
)
def test_a_pcc_that_signs_false_entries_is_caught_at_the_first_field(run, tmp_path, net, kind, change, field):
    target = entries(net, kind)[1]
    forged = [each.model_copy(update=change(each)) if each is target else each for each in net.hosts[PCC].entries]
    path = save(net, tmp_path / "ledger.sqlite", stored=forged)

    assert f"slot {iso(NOON + HOUR)}, {field}: " in run("replay", path, expect=1).err
    assert run("replay", path, "--slot", iso(NOON + 1800), "--json").json["slots"] == 1
    assert run("replay", path, "--from", iso(NOON + 2 * HOUR), "--json").json["slots"] == 1


@pytest.mark.parametrize("rule", ["split", "paper"])
def test_a_pcc_that_clears_unfairly_is_caught_though_everyone_signed(run, tmp_path, monkeypatch, rule):
    def unfair(case):
        cleared = clearing.clear_centrally(case)
        return replace(cleared, contracts=[replace(each, price_micro=150_000) for each in cleared.contracts])

    monkeypatch.setattr(steps, "clear_centrally", unfair)
    path = save(traded(3, market={"method": "central", "rule": rule}), tmp_path / "ledger.sqlite")
    assert {"split": "price_micro", "paper": "sun.revenue"}[rule] in run("replay", path, expect=1).err


def test_a_customers_store_shows_a_history_that_was_rewritten_or_cut_short(run, refused, tmp_path, net):
    store = save(net, tmp_path / "store.sqlite", "near")
    short = save(net, tmp_path / "short.sqlite", stored=net.hosts[PCC].entries[:-3])
    other = save(traded(3, market={"alpha": 0.1}), tmp_path / "other.sqlite")

    for path, verdict in (short, "cut short"), (other, "rewritten"):
        run("replay", path)
        assert verdict in run("replay", path, "--store", store, expect=1).err
    assert "did not sign" in run("replay", short, "--pcc-key", net.hosts["sun"].identity.key, expect=1).err
    assert "is a customer's store" in refused("replay", store)


def test_a_long_ledger_needs_no_more_memory_than_a_short_one(tmp_path):
    def check(ledger):
        assert verify(ledger, range(FAR_FUTURE)).findings.count == 0

    net, peaks = network(timing={"tick_seconds": 600}, market={"method": "central"}, control={"controller": "cbsc"}), []
    for days in 1, 1, 8:
        net.run(NOON + days * 24 * HOUR + 30)
        with open_ledger(save(net, tmp_path / f"{len(peaks)}.sqlite")) as ledger:
            peaks.append(traced_bytes(partial(check, ledger))[1])
    assert peaks[2] < peaks[1] + 200_000


def test_what_if(run, refused, tmp_path, net):
    path = save(net, tmp_path / "ledger.sqlite")

    def tried(*options):
        return run("replay", path, *options, "--json").json["what_if"]

    logged = run("replay", path, "--alpha", 0.2, "--json").json
    assert logged["what_if"] == pytest.approx(logged["logged"], abs=0.005)
    # 15 kWh at the mid-market rate, between 0.08 and the retail price.
    assert tried("--alpha", 0)["seller_gain"] == pytest.approx(15 * 0.11)
    assert tried("--alpha", 0, "--retail-price", 0.4)["buyer_gain"] == pytest.approx(15 * 0.16)
    assert tried("--site", write_site(tmp_path, street(market={"seller_share": 1})))["buyer_gain"] == 0
    assert tried("--controller", "cbsc")["contracted_kwh"] < 10 and tried("--rule", "paper") != logged["what_if"]
    assert "Held as logged" in run("replay", path, "--efficiency-weight", 1).out
    assert "must be below 1" in refused("replay", path, "--alpha", 1, "--json")


def test_exports_add_up_to_the_report(run, tmp_path, net):
    path = save(net, tmp_path / "ledger.sqlite")
    report = run("report", path, "--json").json

    def total(table, column):
        return sum(float(row[column]) for row in csv.DictReader(run("export", path, table).out.splitlines()))

    assert total("contracts", "energy_kwh") == report["contracted_kwh"] == 15
    assert total("bills", "saving") == pytest.approx(report["pcc_cost"]) and total("readings", "import_kwh") == 18


def test_playing_onto_a_broker_cannot_be_mistaken_for_live_traffic(tmp_path, net):
    path, port = save(net, tmp_path / "ledger.sqlite"), free_port()

    async def listen():
        async with aiomqtt.Client("127.0.0.1", port) as client:
            await client.subscribe("#")
            arguments = "replay", path, "--broker-url", f"mqtt://127.0.0.1:{port}", "--speed", 20_000, "--json"
            player = await asyncio.create_subprocess_exec(*command(*arguments), stdout=asyncio.subprocess.PIPE)
            count = json.loads((await player.communicate())[0])["published"]
            return [await asyncio.wait_for(anext(client.messages), 20) for _ in range(count)]

    with Children(tmp_path / "logs") as children:
        children.start("broker", python_module("broker.embedded", port))
        wait_for(lambda: is_listening(port))
        messages = asyncio.run(listen())

    assert {each.topic.value.split("/")[-1] for each in messages} == {"offer", "commit", "reading", "metered", "bill"}
    for each in messages:
        assert each.topic.matches("gridpact-replay/v1/street/#")
        envelope = json.loads(each.payload)["message"]
        key = net.hosts[envelope["sender"]].identity.key
        with pytest.raises(PeerError):
            unseal(each.payload, site="street", sender=envelope["sender"], key=key, to=envelope["to"])
