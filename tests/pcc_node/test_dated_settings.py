"""Prices, slots and members that change while a site runs."""

import numpy as np
import pytest

from gridpact.ledger.own_bills import own_bills
from gridpact.protocol.records import Abandoned, Committed, Settled
from gridpact.series import Series
from gridpact.site import PCC
from pcc_node.accounts import billing
from pcc_node.setup import Setup

from helpers import (
    HOUR,
    NOON,
    billed_wh,
    bills,
    entries,
    install,
    network,
    replayed,
    street,
    stuck,
    write_site,
    years,
)

DEARER = {"flat": {"retail_price": 0.4, "feed_in_price": 0.08}}
SPOT = {"spot": {"retail_price": {"file": "prices.csv"}, "feed_in_price": 0.08}}


def retail_cents(net, name):
    return [bill.prices.retail_micro // 10_000 for bill in bills(net, name) if bill.metered]


def rise(at, price=0.4):
    return [{"from": f"2027-01-15T{at}", "tariffs": {"flat": {"retail_price": price}}}]


def test_a_home_that_was_off_through_a_price_rise_pays_each_hours_own_price(run, tmp_path):
    net = years()
    net.run(NOON + HOUR + 1800)
    net.crash("far")
    net.run(NOON + 5 * HOUR + 60)
    install(net, PCC, "sun", "near", tariffs=DEARER)
    net.run(NOON + 8 * HOUR)
    net.boot("far")
    net.run(NOON + 10 * HOUR + 30)
    assert retail_cents(net, "far") == retail_cents(net, "near") == [30] * 6 + [40] * 4
    replayed(run, net, tmp_path)


def test_a_change_with_a_date_needs_nobody_there_and_costs_no_market(run, tmp_path):
    (change,) = rise("14:00")
    net = years(changes=[change | {"market": {"grid_fee": 0.02}}])
    net.run(NOON + 4 * HOUR + 30)
    assert retail_cents(net, "far") == [30, 30, 40, 40]
    assert [commit.contracts[0].contract.fee_micro for commit in entries(net, Committed)] == [0, 0] + [20_000] * 3
    replayed(run, net, tmp_path)


def test_a_price_that_is_dated_back_is_put_right_by_new_entries(run, tmp_path):
    net = years(customers=street()["customers"][1:])
    net.run(NOON + 4 * HOUR + 60)
    before = list(net.hosts[PCC].entries)
    install(net, *net.hosts, changes=rise("14:00"))
    net.run(NOON + 6 * HOUR + 30)

    assert net.hosts[PCC].entries[: len(before)] == before
    (statement,) = run("bill", replayed(run, net, tmp_path), "--customer", "far", "--json").json["statements"]
    assert (statement["bill"], statement["metered_slots"]) == (pytest.approx(2 * 4 * 0.3 + 4 * 4 * 0.4), 6)


def give_prices(net, start, hours, price):
    starts = start + HOUR * np.arange(hours)
    series = Series(starts, starts + HOUR, np.full(hours, price))
    net.setup = Setup(net.site, net.setup.keys, dict.fromkeys(net.site.price_files, series))
    net.hosts[PCC].machine.reconfigure(net.setup)


def test_a_slot_keeps_its_price_when_the_file_rolls_on_or_is_revised(run, tmp_path):
    net = years(tariffs=SPOT)
    give_prices(net, NOON, 4, 0.3)
    net.run(NOON + 60)
    net.crash("far")
    net.run(NOON + 2 * HOUR + 60)
    give_prices(net, NOON + HOUR, 4, 0.35)
    net.run(NOON + 4 * HOUR + 60)
    give_prices(net, NOON + 5 * HOUR, 4, 0.4)
    net.run(NOON + 6 * HOUR)
    net.boot("far")
    net.run(NOON + 7 * HOUR + 30)
    assert retail_cents(net, "far") == retail_cents(net, "near") == [30, 30, 30, 35, 35, 40, 40]
    replayed(run, net, tmp_path)


def test_slots_without_a_price_say_so_and_are_billed_once_they_have_one():
    net = years(tariffs=SPOT)
    net.run(NOON + 2 * HOUR + 30)
    assert stuck(net)["price"].startswith("2 slots from 2027-01-15T12:00:00Z")
    give_prices(net, NOON, 9, 0.3)
    net.run(NOON + 3 * HOUR + 30)
    assert retail_cents(net, "far") == [30] * 3 and stuck(net) == {}


@pytest.mark.parametrize(("before", "after"), [(15, 60), (60, 15), (20, 30)])
@pytest.mark.parametrize("first", [[PCC], ["sun", "near", "far"]], ids=["pcc first", "homes first"])
def test_a_new_length_of_slot_loses_nothing_whichever_end_gets_it_first(run, tmp_path, before, after, first):
    old, new = ({"slot_minutes": minutes, "tick_seconds": 150, "lead_seconds": 300} for minutes in (before, after))
    net = network(NOON - 300, timing=old, market={"method": "central", "sharing": True})
    net.run(NOON + HOUR + 1000)
    install(net, *first, timing=new)
    net.run(net.now + 4000)
    install(net, *(net.hosts.keys() - {*first}), timing=new)
    net.run(NOON + 4 * HOUR + 30)
    assert (billed_wh(net, "far"), billed_wh(net, "sun"), stuck(net)) == (16_000, 20_000, {})
    assert (entries(net, Committed)[-1].slot, len(entries(net, Committed)[-1].contracts)) == (NOON + 4 * HOUR, 2)
    replayed(run, net, tmp_path)


def test_a_length_of_slot_with_a_date_costs_one_market(run, tmp_path):
    changes = [{"from": "2027-01-15T13:10", "timing": {"slot_minutes": 15}}]
    net = network(timing={"tick_seconds": 150}, market={"method": "central"}, changes=changes)
    net.run(NOON + 3 * HOUR + 30)
    assert [(each.slot - NOON) // 60 for each in entries(net, Committed)] == [0, 60, 135, 150, 165, 180]
    assert [bill.metered.import_wh for bill in bills(net, "far")] == [4000] * 2 + [1000] * 4
    assert entries(net, Abandoned) == []
    replayed(run, net, tmp_path)


def test_a_reading_is_held_to_the_connection_of_its_time():
    net = years()
    steady = net._powers
    net._powers = lambda name, time: [22_000, 0, 0] if name == "far" and time < NOON + HOUR else steady(name, time)
    net.run(NOON + HOUR - 60)
    net.crash(PCC)
    net.run(NOON + HOUR + 60)
    sun, near, far = street()["customers"]
    install(net, PCC, "far", customers=[sun, near, far | {"connection_kw": 9}])
    net.run(NOON + 3 * HOUR + 30)
    assert billed_wh(net, "far") == 30_000 and stuck(net) == {}


def test_an_impossible_reading_is_a_gap_and_holds_up_no_later_one():
    sun, near, far = street()["customers"]
    net = years()
    install(net, PCC, customers=[sun, near, far | {"connection_kw": 9}])
    steady = net._powers
    net._powers = lambda name, time: [22_000, 0, 0] if name == "far" and time < NOON + HOUR else steady(name, time)
    net.run(NOON + 3 * HOUR + 30)
    assert billed_wh(net, "far") == 8000 and "22 kWh in" in stuck(net)["gap"]


def test_a_home_that_keeps_refusing_or_stays_silent_shows_with_what_to_do():
    net = years()
    net.run(NOON + HOUR + 60)
    install(net, PCC, "sun", tariffs=DEARER)
    net.crash("far")
    net.run(NOON + 8 * HOUR + 60)
    assert stuck(net)["refusal"].startswith("near does not trade: the PCC's prices are not those of this node's")
    assert stuck(net)["meter"].startswith("far is not billed in full from 2027-01-15T13:00:00Z")


def test_a_contract_does_not_wait_for_ever_for_a_meter(run, tmp_path, monkeypatch):
    monkeypatch.setattr(billing, "LAPSES_S", 3 * HOUR)
    net = years()
    net.run(NOON + 60)
    net.crash("far")
    net.run(NOON + 6 * HOUR)
    assert [contract.buyer for entry in entries(net, Settled) for contract in entry.lapsed] == ["far"]
    net.boot("far")
    net.run(NOON + 8 * HOUR + 30)
    assert billed_wh(net, "far") == 32_000 and bills(net, "far")[0].deliveries == []
    replayed(run, net, tmp_path)


@pytest.mark.parametrize("new_id", ["newcomer", "far"])
def test_one_leaves_with_a_final_statement_and_the_next_sees_nothing_of_it(run, tmp_path, new_id):
    sun, near, far = street()["customers"]
    net = years()
    net.run(NOON + 2 * HOUR + 3300)
    install(net, PCC, customers=[sun, near])
    net.run(NOON + 5 * HOUR + 60)
    # The slot that it had signed for is its last.
    assert billed_wh(net, "far") == 16_000 and all(bill.deliveries for bill in bills(net, "far")) and stuck(net) == {}
    assert "final statement" in run("bill", replayed(run, net, tmp_path), "--customer", "far").out

    net.crash("far")
    net.hosts["far"].entries, net.hosts["far"].state = [], {}
    install(net, PCC, new_id, customers=[sun, near, far | {"id": new_id}])
    net.run(NOON + 8 * HOUR + 30)
    assert sorted(slot for slot, _ in own_bills(net.hosts[new_id].entries)) == [NOON + 6 * HOUR, NOON + 7 * HOUR]
    assert stuck(net) == {}


def test_dates_hand_a_house_over_at_the_hour(run, tmp_path):
    sun, near, far = street()["customers"]
    net = years(
        customers=[sun, near, far | {"leaves": "2027-01-15T14:00"}, far | {"id": "new", "joins": "2027-01-15T14:00"}]
    )
    net.run(NOON + 5 * HOUR + 30)
    assert (billed_wh(net, "far"), billed_wh(net, "new"), stuck(net)) == (8000, 12_000, {})
    assert not any(
        '"far"' in "".join(entry.readings) for entry in entries(net, Settled) if entry.slot >= NOON + 2 * HOUR
    )
    statements = run("bill", replayed(run, net, tmp_path), "--json").json["statements"]
    assert [each["customer"] for each in statements if each["final"]] == ["far"]


def test_a_leaver_whose_node_is_gone_is_closed_by_a_correction(run, tmp_path):
    sun, near, far = street()["customers"]
    net = years(customers=[sun, near, far | {"leaves": "2027-01-15T15:00"}])
    net.run(NOON + HOUR + 60)
    net.crash("far")
    net.run(NOON + 15 * HOUR)
    assert "has left without its last readings" in stuck(net)["meter"]
    assert "not final yet" in run("bill", replayed(run, net, tmp_path), "--customer", "far").out

    last = {"id": "last", "customer": "far", "from": "2027-01-15T13:00", "until": "2027-01-15T15:00", "import_kwh": 8}
    install(net, PCC, corrections=[last])
    net.run(NOON + 16 * HOUR)
    assert billed_wh(net, "far") == 12_000 and stuck(net) == {}
    assert "final statement" in run("bill", replayed(run, net, tmp_path), "--customer", "far").out


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"changes": [{"from": "new year"}]}, "write a date such as"),
        ({"changes": [{"from": "2027-01-01", "tariffs": {"flatt": {"retail_price": 1}}}]}, 'cannot take "flatt"'),
        ({"changes": [{"from": "2027-01-01", "market": {"method": "central"}}]}, 'cannot take "method"'),
        ({"changes": [{"from": "2027-01-01", "market": {"alpha": 2}}]}, "alpha is 2"),
        ({"changes": [{"from": "2027-01-01", "timing": {"slot_minutes": 7}}]}, "must divide an hour"),
        ({"changes": [{"from": "2027-01-01", "customers": {"far": {"tariff": "x"}}}]}, "tariff must name one"),
        ({"corrections": [{"id": "a", "customer": "far", "from": "2027-01-02", "until": "2027-01-01"}]}, "not after"),
        ({"backup": {"folder": "/mnt/a b\nExecStart=x"}}, "write a whole path"),
    ],
)
def test_a_bad_date_or_change_is_named(refused, tmp_path, changes, cause):
    assert cause in refused("check", write_site(tmp_path, street(**changes)))


@pytest.mark.parametrize(("answer_s", "note"), [(30, "ADMM's deadline is shortened"), (100, "from 100 to 37.5")])
def test_deadlines_are_shortened_to_fit_and_a_slow_home_costs_no_slot(run, tmp_path, answer_s, note):
    timing = {"slot_minutes": 15, "tick_seconds": 75, "answer_seconds": answer_s}
    assert note in run("check", write_site(tmp_path, street(timing=timing))).out

    net = network(NOON - 150, timing=timing)
    net.route = lambda sender, _, packet: [(25 if sender == "far" else 0.01, packet)]
    net.run(NOON + HOUR - 200)
    assert [commit.left_out for commit in entries(net, Committed)] == [{}] * 4


def on_the_tariff(run, net, folder, name):
    return run("bill", replayed(run, net, folder), "--customer", name, "--json").json["statements"][0]["bill"]


def test_dating_one_tariff_back_leaves_the_history_of_another_alone(run, tmp_path):
    _, near, far = street()["customers"]
    tariffs = {"flat": {"retail_price": 0.3}, "other": {"retail_price": 0.3}}
    net = years(tariffs=tariffs, customers=[near | {"tariff": "other"}, far | {"tariff": "flat"}])
    net.run(NOON + HOUR + 60)
    install(net, *net.hosts, tariffs=tariffs | {"other": {"retail_price": 0.5}})
    net.run(NOON + 3 * HOUR + 60)
    install(net, *net.hosts, changes=rise("12:00"))
    net.run(NOON + 4 * HOUR + 30)
    assert on_the_tariff(run, net, tmp_path, "near") == pytest.approx(2 * 2 * 0.3 + 2 * 2 * 0.5)
    assert on_the_tariff(run, net, tmp_path, "far") == pytest.approx(4 * 4 * 0.4)


@pytest.mark.parametrize(
    ("edit", "dear_hours"),
    [({"changes": rise("15:00")}, 2), ({"changes": []}, 0), ({"changes": [], "tariffs": DEARER}, 4)],
    ids=["postponed", "withdrawn", "tidied away"],
)
def test_a_change_that_has_begun_can_be_moved_withdrawn_or_tidied_away(run, tmp_path, edit, dear_hours):
    net = years(customers=street()["customers"][1:], changes=rise("13:00"))
    net.run(NOON + 4 * HOUR + 60)
    install(net, *net.hosts, **edit)
    net.run(NOON + 5 * HOUR + 30)
    assert on_the_tariff(run, net, tmp_path, "far") == pytest.approx(4 * (5 * 0.3 + dear_hours * 0.1))


def test_a_move_that_is_entered_late_shows_on_both_sides_until_it_is_corrected(run, tmp_path):
    _, near, far = street()["customers"]
    net = years(customers=[near, far])
    net.run(NOON + 4 * HOUR + 60)
    moved = [near, far | {"leaves": "2027-01-15T14:00"}, far | {"id": "new", "joins": "2027-01-15T14:00"}]
    install(net, PCC, "new", customers=moved)
    net.run(NOON + 6 * HOUR + 30)
    assert [(gap.customer, gap.start - NOON, gap.end - NOON) for gap in net.hosts[PCC].machine.books.meters.gaps] == [
        ("far", 2 * HOUR, 4 * HOUR),
        ("new", 2 * HOUR, 5 * HOUR),
    ]

    since = {"from": "2027-01-15T14:00"}
    off = since | {"id": "off", "customer": "far", "until": "2027-01-15T16:00", "import_kwh": -8}
    on = since | {"id": "on", "customer": "new", "until": "2027-01-15T17:00", "import_kwh": 12}
    install(net, PCC, corrections=[off, on])
    net.run(NOON + 7 * HOUR + 30)
    assert (billed_wh(net, "far"), billed_wh(net, "new"), stuck(net)) == (8000, 20_000, {})
    replayed(run, net, tmp_path)


@pytest.mark.parametrize("edit", [None, {"import_kwh": 3}], ids=["taken out", "changed"])
def test_a_booked_correction_must_stay_in_the_site_file_as_it_was(edit):
    (net := years()).run(NOON + 2 * HOUR + 60)
    booked = {"id": "a", "customer": "far", "from": "2027-01-15T12:00", "until": "2027-01-15T13:00", "import_kwh": 30}
    told = []
    for hours, corrections in enumerate([[booked], [booked | edit] if edit else [], [booked]], 3):
        install(net, PCC, corrections=corrections)
        net.run(NOON + hours * HOUR + 60)
        told.append(stuck(net).get("correction"))
    assert told[0] is told[2] is None and "import_kwh = 30" in told[1]
    assert billed_wh(net, "far") == 30_000 + 5 * 4000


def test_a_leavers_correction_skips_nothing_before_it():
    sun, near, far = street()["customers"]
    net = years(customers=[sun, near, far | {"leaves": "2027-01-15T16:00"}])
    net.run(NOON + HOUR + 60)
    net.crash("far")
    last = {"id": "last", "customer": "far", "from": "2027-01-15T15:00", "until": "2027-01-15T16:00", "import_kwh": 4}
    install(net, PCC, corrections=[last])
    net.run(NOON + 5 * HOUR)
    assert billed_wh(net, "far") == 4000 and "billed only until 2027-01-15T13:00:00Z" in stuck(net)["correction"]


def test_a_member_whose_node_has_never_reported_shows():
    net = years()
    net.crash("far")
    net.run(NOON + 7 * HOUR)
    assert stuck(net)["meter"].startswith("far is not billed in full from 2027-01-15T12:00:00Z")
