"""What a region's coordinator keeps from the PCC, and what it passes on."""

import pytest

from gridpact import clear
from gridpact.grid.span import Span
from gridpact.mqtt.packet import Packet
from gridpact.protocol.messages import Iterate, Reading, RegionReading, RegionStep
from gridpact.protocol.records import Committed, Planned, TickTrace
from gridpact.protocol.wire import seal
from gridpact.site import PCC

from helpers import HOUR, NOON, body, entries, largest_gap_wh, network, street

REGIONAL = {"market": {"method": "regional"}}
BRIDGED = REGIONAL | {"network": {"bridged": True}}
BATTERY = {"capacity_kwh": 10, "power_kw": 4}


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


def heard_by_pcc(net):
    return net.hosts[PCC].machine.dispatcher.readings.fresh


@pytest.mark.parametrize("controller", ["min-loss", "peak-shaving", "cbsc"])
def test_bridges_change_no_command_and_no_entry(controller):
    def powers(name, time):
        swing = 1 + time % 700 / 700
        return [1000, 0, 4000 * swing] if name == "sun" else [1500 * swing, 300 * swing, 0]

    sun, *loads = street()["customers"]
    site = {"control": {"controller": controller}, "customers": [sun | {"battery": BATTERY}, *loads]}
    nets = [network(powers=powers, **site, **layout) for layout in (REGIONAL, BRIDGED)]
    for time in range(NOON + 30, NOON + HOUR + 90, 60):
        for net in nets:
            net.run(time)
        assert nets[0].hosts["sun"].command == nets[1].hosts["sun"].command is not None

    plain, bridged = (net.hosts[PCC] for net in nets)
    assert plain.entries[1:] == bridged.entries[1:]
    assert len({tuple(each.power.values()) for each in bridged.traces if isinstance(each, TickTrace)}) > 10


def test_a_regions_readings_reach_the_pcc_as_one_message_a_tick():
    log = overhear(net := network(**BRIDGED))
    net.run(NOON - 1)
    assert [set(each.rows) for each in between(log, "region-b1", PCC, RegionReading)] == 10 * [{"sun", "near"}]
    assert len(between(log, "near", "region-b1", Reading)) == 10 and between(log, "near", PCC, Reading) == []


def test_a_silent_home_neither_delays_its_neighbours_nor_is_kept_alive():
    net = network(**BRIDGED, timing={"tick_seconds": 1}, start=NOON - 20)
    net.run(NOON + 0.9)
    net.crash("near")
    net.run(NOON + 1.4)
    assert {name: each.tick - NOON for name, each in heard_by_pcc(net).items()} == {"sun": 1, "near": 0, "far": 1}
    net.run(NOON + 6.4)
    assert heard_by_pcc(net).keys() == {"sun", "far"}


def test_without_its_coordinator_a_region_trades_but_is_not_steered():
    net = network(**BRIDGED)
    net.run(NOON + 30)
    net.crash("region-b1")
    net.run(NOON + HOUR + 30)
    assert heard_by_pcc(net).keys() == {"far"} and net.hosts["sun"].command is None
    assert [len(each.contracts) for each in entries(net, Committed)] == [2, 2]

    net.boot("region-b1")
    net.run(NOON + HOUR + 150)
    assert net.hosts["sun"].command is not None


def reading(net, watts):
    tick = net.site.timing.tick_of(net.now) + 1
    return Reading(slot=NOON, tick=tick, active_w=watts, reactive_var=0, span=Span(watts, watts, watts))


@pytest.mark.parametrize(
    ("layout", "sender", "watts", "believed", "reason"),
    [
        (BRIDGED, "region-b1", {"far": -7, "near": -7}, {"near"}, "unknown sender"),
        (BRIDGED, "region-b1", {"stranger": -7, "near": -7}, {"near"}, "unknown sender"),
        (BRIDGED, "region-b1", {"sun": 1e9, "near": -7}, {"near"}, "beyond rated power"),
        (BRIDGED, "sun", {"sun": -7, "near": -7}, set(), "unknown sender"),
        (REGIONAL, "region-b1", {"near": -7}, set(), "unknown sender"),
    ],
)
def test_the_pcc_believes_only_sound_rows_from_behind_the_senders_bridge(layout, sender, watts, believed, reason):
    net = network(**layout)
    net.run(NOON + 10)
    rows = RegionReading.of(NOON, {name: reading(net, each) for name, each in watts.items()})
    net.publish(sender, seal(net.hosts[sender].identity, PCC, rows))
    net.run(NOON + 11)
    assert {name for name, each in heard_by_pcc(net).items() if each.active_w in watts.values()} == believed
    assert net.hosts[PCC].machine.dropped[reason] == 1


def test_a_coordinator_passes_on_no_forged_reading():
    net = network(**BRIDGED)
    net.run(NOON + 10)
    net.crash("near")
    forged = seal(net.hosts["sun"].identity, PCC, reading(net, -7))
    net.publish("near", Packet(forged.topic.replace("/sun/", "/near/"), forged.payload))
    net.run(NOON + 100)
    assert heard_by_pcc(net)["near"].active_w == -2000
    assert net.hosts["region-b1"].machine.dropped == {"wrongly signed": 1}


@pytest.mark.parametrize("error_s", [-3e8, -HOUR, -45, 45, HOUR, 3e8])
def test_a_coordinators_wrong_clock_does_not_blind_the_pcc(error_s):
    net = network(**BRIDGED)
    for time, error_now_s in (NOON + 600, error_s), (NOON + 1200, 0):
        net.hosts["region-b1"].clock_error_s = error_now_s
        net.run(time + 30)
        assert heard_by_pcc(net)["near"].tick >= time // 60 - 1
        assert net.hosts["sun"].command is not None
