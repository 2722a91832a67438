"""A card dies, at the PCC or at a home, and the other end makes up for it."""

from collections import Counter
from dataclasses import replace

import pytest

from gridpact.ledger.own_bills import OwnAccount, own_bills
from gridpact.ledger.store import open_store
from gridpact.market.settlement import Energy, Statement
from gridpact.protocol.machine import Effects
from gridpact.protocol.messages import Billed, Metered
from gridpact.protocol.records import Settled, signed_contracts
from gridpact.protocol.state import Unsettled
from gridpact.protocol.wire import seal
from gridpact.site import PCC

from helpers import (
    DAY,
    HOUR,
    NOON,
    PLANNING,
    billed_wh,
    bills,
    body,
    entries,
    install,
    replayed,
    street,
    stuck,
    with_battery,
    years,
)


def backup(net, name):
    return list(net.hosts[name].entries), dict(net.hosts[name].state)


def lose(net, name, seconds, saved=([], {})):
    net.crash(name)
    net.hosts[name].entries, net.hosts[name].state = list(saved[0]), dict(saved[1])
    net.run(net.now + seconds)
    net.boot(name)


def contracts(net, until):
    return Counter((e.slot, each) for e in net.hosts[PCC].entries if e.slot < until for each in signed_contracts(e))


def statements(net, until):
    totals = {name: Statement() for name in net.houses}
    for entry in entries(net, Settled):
        for bill in entry.bills if entry.slot < until else ():
            totals[bill.customer].add(bill)
    return totals


def holds_its_bills(net, name):
    due = [(entry.slot, bill) for entry in entries(net, Settled) for bill in entry.bills if bill.customer == name]
    return sorted(map(repr, own_bills(net.hosts[name].entries))) == sorted(map(repr, due))


@pytest.mark.parametrize("has_a_backup", [True, False])
@pytest.mark.parametrize("site", [{}, PLANNING | {"customers": with_battery()}], ids=["contracts", "plan"])
def test_a_restored_pcc_gets_back_every_contract_and_the_same_statements(run, tmp_path, site, has_a_backup):
    net = years(**site)
    net.run(NOON + 3 * HOUR + 1800)
    saved = backup(net, PCC) if has_a_backup else ([], {})
    net.run(NOON + 11 * HOUR + 1800)
    before = contracts(net, NOON + 12 * HOUR), statements(net, NOON + 11 * HOUR)

    lose(net, PCC, 2 * HOUR, saved)
    net.run(NOON + 16 * HOUR + 30)
    assert (contracts(net, NOON + 12 * HOUR), statements(net, NOON + 11 * HOUR)) == before and len(before[0]) >= 12
    assert billed_wh(net, "near") == 16 * 2000 and stuck(net) == {}
    assert all(holds_its_bills(net, name) for name in net.houses)
    assert not any(event == "false bill" for host in net.hosts.values() for event, _ in host.warnings)
    replayed(run, net, tmp_path)


def test_a_backup_that_lacks_only_the_coming_slots_commit_gets_that_back(run, tmp_path):
    net = years()
    net.run(NOON + 2900)
    saved = backup(net, PCC)
    net.run(NOON + 3100)
    before = contracts(net, NOON + 2 * HOUR)
    lose(net, PCC, 10, saved)
    net.run(NOON + 2 * HOUR + 30)
    assert contracts(net, NOON + 2 * HOUR) == before and bills(net, "far")[1].energy_delivered.import_wh > 0
    replayed(run, net, tmp_path)


def test_a_restored_pcc_bills_at_a_price_that_only_the_homes_remember():
    net = years()
    net.run(NOON + HOUR + 60)
    saved = backup(net, PCC)
    install(net, *net.hosts, tariffs={"flat": {"retail_price": 0.4, "feed_in_price": 0.08}})
    net.run(NOON + 5 * HOUR + 60)
    lose(net, PCC, 0, saved)
    net.run(NOON + 5 * HOUR + 1800)
    assert [bill.prices.retail_micro for bill in bills(net, "far")] == [300_000] * 2 + [400_000] * 3


def test_a_home_on_a_new_card_is_billed_for_the_days_between_and_gets_its_bills_back(run, tmp_path):
    net = years()
    net.run(NOON + 3 * HOUR + 3300)
    lose(net, "far", DAY)
    net.run(NOON + 30 * HOUR + 30)
    assert billed_wh(net, "far") == 30 * 4000 and holds_its_bills(net, "far") and stuck(net) == {}
    assert not [
        each for each in net.hosts[PCC].state.values() if isinstance(each, Unsettled) and each.slot < net.now - HOUR
    ]

    statement = run("bill", replayed(run, net, tmp_path), "--customer", "far", "--json").json["statements"][0]
    assert statement["estimated_kwh"] == 4 * 26


def test_a_restored_home_books_no_sun_at_night():
    net = years()
    steady = net._powers
    net._powers = lambda name, time: [
        *steady(name, time)[:2],
        steady(name, time)[2] * (time % DAY < 18 * HOUR and time % DAY >= 9 * HOUR),
    ]
    net.run(NOON + 60)
    saved = backup(net, "sun")
    net.run(NOON + 8 * HOUR + 60)
    lose(net, "sun", 10 * HOUR, saved)
    net.run(NOON + 20 * HOUR + 30)
    assert [bill.metered for bill in bills(net, "sun") if bill.metered][8:] == [Energy(1000, 0)] * 12
    assert holds_its_bills(net, "sun")


def test_when_both_ends_have_lost_a_time_the_registers_still_close_it(run, tmp_path):
    net = years()
    net.run(NOON + HOUR + 60)
    saved = backup(net, PCC)
    net.run(NOON + 4 * HOUR + 60)
    lose(net, "far", 0)
    net.run(NOON + 6 * HOUR + 60)
    lose(net, PCC, 0, saved)
    net.run(NOON + 8 * HOUR + 30)
    assert [bill.metered.import_wh for bill in bills(net, "far") if bill.metered] == [4000] * 8


def as_release_0_1_0(net, name):
    """Its readings have no registers, and it neither says hello nor hears its account."""

    def route(sender, receiver, packet):
        message = body(packet)
        if message.kind in ("hello", "recall") and sender == name:
            return []
        if message.kind == "metered" and sender == name:
            packet = seal(net.hosts[name].identity, PCC, Metered(slot=message.slot, energy=message.energy))
        elif message.kind in ("receipt", "open") and receiver == name:
            older = message.model_copy(update={"account": None, "refusal": "", "time": None})
            packet = seal(net.hosts[PCC].identity, name, older)
        return [(0.01, packet)]

    net.route = route


def test_what_an_older_home_cannot_give_back_is_a_gap_until_it_is_corrected(run, tmp_path):
    net = years()
    as_release_0_1_0(net, "far")
    net.run(NOON + HOUR + 60)
    saved = backup(net, PCC)
    net.run(NOON + 4 * HOUR + 60)
    lose(net, PCC, 0, saved)
    net.run(NOON + 6 * HOUR + 30)

    gap = "far is not billed in full from 2027-01-15T13:00:00Z until 2027-01-15T16:00:00Z"
    net.hosts["far"].entries = []
    ledger = replayed(run, net, tmp_path, expect=1)
    assert gap in stuck(net)["gap"] and gap in run("replay", ledger, expect=1).out
    assert "add a correction" in run("status", ledger, expect=1).err
    assert "A correction is needed from 2027-01-15 13:00" in run("bill", ledger, "--customer", "far").out

    correction = {"id": "card", "customer": "far", "from": "2027-01-15T13:00", "until": "2027-01-15T16:00"}
    for _ in range(2):
        install(net, PCC, corrections=[correction | {"import_kwh": 12}])
        net.run(net.now + HOUR)
    assert billed_wh(net, "far") == 8 * 4000 and stuck(net) == {}
    run("status", replayed(run, net, tmp_path))


def test_a_home_cannot_return_a_price_that_the_pcc_never_signed():
    net = years()
    net.run(NOON + HOUR + 60)

    def route(sender, _, packet):
        if sender == "far" and (message := body(packet)).kind == "metered":
            bill = replace(bills(net, "far")[0], prices=replace(bills(net, "far")[0].prices, retail_micro=1))
            forged = seal(net.hosts["far"].identity, "far", Billed(slot=message.slot, bill=bill)).payload.decode()
            packet = seal(net.hosts["far"].identity, PCC, message.model_copy(update={"notices": [forged]}))
        return [(0.01, packet)]

    net.route = route
    net.run(NOON + 2 * HOUR + 60)
    assert [bill.prices.retail_micro for bill in bills(net, "far")] == [300_000] * 2


def test_settings_that_the_backup_lacks_hold_through_the_outage_too(run, tmp_path):
    sun, near, far = street()["customers"]
    net = years(customers=[sun, near])
    net.run(NOON + HOUR + 60)
    saved = backup(net, PCC)
    install(net, PCC, "sun", "near", "far", customers=[sun, near, far], tariffs={"flat": {"retail_price": 0.4}})
    net.run(NOON + 4 * HOUR + 60)
    lose(net, PCC, 3 * HOUR, saved)
    net.run(NOON + 9 * HOUR + 30)
    assert [bill.prices.retail_micro for bill in bills(net, "near") if bill.metered] == [300_000] * 2 + [400_000] * 7
    assert billed_wh(net, "far") == 7 * 4000 and stuck(net) == {}
    replayed(run, net, tmp_path)


def test_an_older_home_that_keeps_longer_slots_has_no_gaps():
    net = years(timing={"tick_seconds": 150})
    as_release_0_1_0(net, "far")
    net.run(NOON + 60)
    install(net, PCC, timing={"tick_seconds": 150, "slot_minutes": 15})
    net.run(NOON + 4 * HOUR + 200)
    assert billed_wh(net, "far") == 16_000 and "gap" not in stuck(net)


@pytest.mark.parametrize("lost", [PCC, "far"])
def test_a_homes_own_account_counts_each_slot_once_after_a_recovery(tmp_path, lost):
    net = years()
    net.run(NOON + 6 * HOUR + 1800)
    lose(net, lost, HOUR, ([], {}))
    net.run(NOON + 10 * HOUR + 30)

    account, host = OwnAccount(tmp_path / "store", "UTC"), net.hosts["far"]
    with open_store(tmp_path / "store", host.identity) as store:
        for entry in host.entries:
            store.apply(Effects([entry]))
            account.catch_up()
    assert account.total == statements(net, NOON + 10 * HOUR)["far"] and account.total.import_wh == 40_000
    assert account.months == {account.month_of(NOON): account.total}
