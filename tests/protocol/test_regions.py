"""What a region's coordinator keeps from the PCC, and what it passes on."""

import pytest

from gridpact import clear
from gridpact.protocol.messages import Iterate, RegionStep
from gridpact.protocol.records import Committed, Planned
from gridpact.site import PCC

from helpers import HOUR, NOON, body, entries, largest_gap_wh, network

REGIONAL = {"market": {"method": "regional"}}


def overhear(net):
    """Return a list that fills with the sender, the receiver and the packet of all that is sent."""
    log = []
    net.route = lambda sender, receiver, packet: log.append((sender, receiver, packet)) or [(0.01, packet)]
    return log


def between(log, sender, receiver, kind):
    return [body(packet) for *ends, packet in log if ends == [sender, receiver] and isinstance(body(packet), kind)]


def test_a_region_is_told_once_and_its_inside_reported_once():
    log = overhear(net := network(**REGIONAL))
    net.run(NOON)
    first, *later = between(log, PCC, "region-b1", RegionStep)
    *rounds, last = between(log, "region-b1", PCC, Iterate)

    assert [(pair.seller, pair.buyer) for pair in first.region.case.pairs] == [("sun", "near")]
    assert later and not any(step.region for step in later)
    # One pair leaves the region, from sun to far.
    assert {len(each.answer.energy_kwh) for each in rounds} == {1}
    assert last.answer.energy_kwh == pytest.approx([2, 3], abs=0.01)


def test_a_coordinator_that_restarts_midway_costs_one_negotiation_and_no_trade():
    net = network(**REGIONAL, timing={"tick_seconds": 10})

    def route(sender, receiver, packet):
        if receiver == "region-b1" and body(packet).position == (NOON, 1, 2) and not restarts:
            restarts.append(net.now)
            net.crash(receiver)
            net.boot(receiver)
        return [(0.01, packet)]

    restarts, net.route = [], route
    net.run(NOON + HOUR)
    assert [(each.method, len(each.contracts)) for each in entries(net, Committed)] == [("central", 2), ("regional", 2)]


def test_late_copies_of_an_old_slots_steps_do_not_disturb_a_negotiation():
    log = overhear(net := network(**REGIONAL))
    net.run(NOON)
    old = next(packet for _, receiver, packet in log if receiver == "region-b1")

    def route(sender, receiver, packet):
        return [(0.01, old), (0.03, packet)] if receiver == "region-b1" else [(0.01, packet)]

    net.route = route
    net.run(NOON + HOUR)
    commit, plan = entries(net, Committed)[-1], entries(net, Planned)[-1]
    assert (commit.slot, commit.method) == (NOON + HOUR, "regional")
    assert largest_gap_wh([each.contract for each in commit.contracts], clear(plan.case).contracts) <= 2
