"""The electrical loop and settlement, through the state machines."""

import pytest

from gridpact.home.sample import MeterReading
from gridpact.market.settlement import Energy
from gridpact.protocol.records import Committed, Settled, TickTrace
from gridpact.protocol.setup import Setup
from gridpact.site import PCC

from helpers import HOUR, NOON, entries, network, street


def bills(net, name):
    return [bill for entry in entries(net, Settled) for bill in entry.bills if bill.customer == name]


def test_a_der_follows_setpoints_until_they_expire():
    net = network()
    net.run(NOON + 30)
    assert net.hosts["sun"].command.reactive_var > 100

    net.crash(PCC)
    net.run(NOON + 130)
    assert net.hosts["sun"].command is not None
    net.run(NOON + 190)
    assert net.hosts["sun"].command is None


def test_a_silent_homes_last_reading_goes_stale():
    net = network()
    net.run(NOON + 30)
    net.crash("near")
    net.run(NOON + 300)
    traces = [trace for trace in net.hosts[PCC].traces if isinstance(trace, TickTrace)]
    assert traces[-1].power.keys() == {"sun", "far"}
    assert net.hosts["sun"].command.reactive_var == pytest.approx(0, abs=5)


def test_surround_control_follows_its_neighbours_while_the_pcc_is_down():
    def powers(name, time):
        return [1000, 0, 6000] if name == "sun" else [2000, 600 if time < NOON + 600 else 1500, 0]

    net = network(powers=powers, control={"controller": "cbsc"})
    net.run(NOON - 1)
    net.crash(PCC)
    net.run(NOON + 500)
    assert net.hosts["sun"].command.reactive_var == pytest.approx(600 * 100 / 150)
    net.run(NOON + 3 * HOUR + 30)
    assert net.hosts["sun"].command.reactive_var == pytest.approx(1500 * 100 / 150)


def test_peak_shaving_steers_by_broadcast():
    net, topics = network(control={"controller": "peak-shaving"}), set()
    net.route = lambda sender, _, packet: topics.add(packet.topic.split("/", 3)[3]) or [(0.01, packet)]
    net.run(NOON + 30)
    assert "all/shaving" in topics and "to/sun/setpoint" not in topics
    assert net.hosts["sun"].command.reactive_var == pytest.approx(500)


def test_a_controller_that_fails_leaves_the_site_on_self_consumption_and_tariffs():
    class Broken:
        def dispatch(self, grid, homes):
            raise RuntimeError("no")

    net = network()
    net.controller = Broken
    net.crash(PCC)
    net.boot(PCC)
    net.run(NOON + HOUR + 30)
    assert net.hosts["sun"].command is None and entries(net, Committed) == []
    assert [bill.metered for bill in bills(net, "near")] == [Energy(2000, 0)]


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


@pytest.mark.parametrize("false_wh", [0, 2**32 - 1, float("nan")])
def test_one_impossible_register_reading_never_reaches_a_bill(false_wh):
    net = network(customers=street()["customers"][1:])
    house = net.houses["far"]
    house.import_wh, sense = 8_000_000, house.sense

    def glitching(*arguments):
        meter, inverter = sense(*arguments)
        return (MeterReading(false_wh, 0, meter.active_w) if net.now == NOON + HOUR else meter), inverter

    house.sense = glitching
    net.run(NOON + 2 * HOUR + 30)
    assert [bill.metered.import_wh for bill in bills(net, "far")] == [4000, 4000]


def test_a_replaced_meter_is_picked_up_again():
    net = network()
    net.houses["far"].import_wh = 8_000_000
    net.run(NOON + 600)
    net.houses["far"].import_wh = 0
    net.run(NOON + 2 * HOUR + 30)
    first, second = (bill.metered.import_wh for bill in bills(net, "far"))
    assert 2500 < first < 4000 and second == 4000
