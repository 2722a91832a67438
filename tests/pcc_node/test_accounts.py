"""Settlement, through the state machines."""

import pytest

from gridpact.market.settlement import Energy
from gridpact.protocol.records import Settled
from gridpact.site import PCC
from pcc_node.setup import Setup

from helpers import HOUR, NOON, bills, entries, network


def reported_just_before_the_pccs_slot_ends():
    net = network()
    net.hosts[PCC].clock_error_s = -1
    net.run(NOON + HOUR + 0.5)
    net.route = lambda sender, receiver, packet: [] if packet.topic.endswith("metered") else [(0.01, packet)]
    return net


def billed_for_noon(net):
    return {bill.customer for entry in entries(net, Settled) if entry.slot == NOON for bill in entry.bills}


def test_an_early_meter_is_billed_once_the_slot_ends_without_a_repeat():
    net = reported_just_before_the_pccs_slot_ends()
    assert billed_for_noon(net) == set()
    net.run(NOON + HOUR + 61)
    assert billed_for_noon(net) == {"sun", "near", "far"}


def test_an_early_meter_is_not_billed_under_a_key_that_has_been_replaced():
    net = reported_just_before_the_pccs_slot_ends()
    net.hosts[PCC].machine.reconfigure(Setup(net.site, net.setup.keys | {"far": net.hosts[PCC].identity.key}))
    net.run(NOON + HOUR + 90)
    assert "far" not in billed_for_noon(net)


def test_a_late_meter_holds_up_nobody_and_is_settled_by_a_new_entry():
    net = network()
    net.run(NOON + HOUR - 30)
    net.crash("far")
    net.run(NOON + HOUR + 30)
    (early,) = entries(net, Settled)
    assert [bill.customer for bill in early.bills] == ["near", "sun"]
    assert [each.contract.buyer for each in bills(net, "sun")[0].deliveries] == ["near"]

    net.boot("far")
    net.run(NOON + HOUR + 200)
    assert entries(net, Settled)[0] == early
    late = bills(net, "sun")[1]
    assert late.metered is None and [each.contract.buyer for each in late.deliveries] == ["far"]
    assert [bill.metered for bill in bills(net, "far")] == [Energy(4000, 0)]


@pytest.mark.parametrize("minutes", [15, 30, 60])
def test_slots_of_any_length_trade_and_bill_the_same_energy(minutes):
    net = network(NOON - 60 * (minutes // 6), timing={"tick_seconds": 30, "slot_minutes": minutes})
    net.run(NOON + HOUR + 20)
    assert sum(bill.metered.import_wh for bill in bills(net, "far")) == 4000
    assert sum(each.delivered_wh for bill in bills(net, "sun") for each in bill.deliveries) == pytest.approx(
        5000, abs=4
    )
