"""Meters that glitch or are replaced, through the state machines."""

from dataclasses import replace

import pytest

from gridpact.devices.readings import MeterReading
from gridpact.site import PCC

from helpers import HOUR, NOON, billed_wh, bills, network, restart, street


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
    assert [bill.metered.import_wh for bill in bills(net, "far")] == [4000, 4000]


@pytest.mark.parametrize("wrap_wh", [10**8, 10**9, 2**32])
def test_a_register_that_wraps_loses_nothing(wrap_wh):
    net = network()
    house = net.houses["far"]
    house.import_wh, sense = wrap_wh - 6000, house.sense

    def wrapping(*arguments):
        meter, inverter = sense(*arguments)
        return replace(meter, import_wh=meter.import_wh % wrap_wh), inverter

    house.sense = wrapping
    net.run(NOON + 3 * HOUR + 30)
    assert [(bill.metered.import_wh, bill.is_estimated) for bill in bills(net, "far")] == [(4000, False)] * 3


def test_a_meter_that_is_replaced_while_its_node_is_off_is_no_wrap_and_leaves_a_gap():
    net = network(timing={"tick_seconds": 600})
    net.houses["far"].import_wh = 98_000_000
    net.run(NOON + HOUR + 30)
    net.crash("far")
    net.run(NOON + 25 * HOUR)
    net.houses["far"].import_wh = 0
    net.boot("far")
    net.run(NOON + 27 * HOUR + 30)

    (gap,) = net.hosts[PCC].machine.books.meters.gaps
    assert (gap.customer, gap.start, gap.end) == ("far", NOON + HOUR, NOON + 26 * HOUR)
    assert sum(bill.metered.import_wh for bill in bills(net, "far")) < 3 * 4000


@pytest.mark.parametrize("loses_its_card", [False, True])
def test_a_new_meter_that_overtakes_the_old_one_unseen_is_told_by_its_serial_number(loses_its_card):
    net = network(timing={"tick_seconds": 600})
    net.run(NOON + HOUR + 30)
    net.crash("far")
    net.run(NOON + 10 * HOUR)
    net.houses["far"].import_wh, net.houses["far"].serial = 0, "new"
    if loses_its_card:
        net.hosts["far"].entries, net.hosts["far"].state = [], {}
    net.run(NOON + 15 * HOUR)
    net.boot("far")
    net.run(NOON + 18 * HOUR + 30)

    (gap,) = net.hosts[PCC].machine.books.meters.gaps
    assert (gap.customer, gap.start, gap.end) == ("far", NOON + HOUR, NOON + 16 * HOUR)


def test_a_new_meter_that_is_at_once_replaced_by_another_leaves_a_gap():
    net = network(timing={"tick_seconds": 600})
    for minutes, serial in (61, "second"), (71, "third"):
        net.run(NOON + 60 * minutes)
        net.houses["far"].import_wh, net.houses["far"].serial = 0, serial
    net.run(NOON + 3 * HOUR + 30)

    (gap,) = net.hosts[PCC].machine.books.meters.gaps
    assert (gap.customer, gap.start, gap.end) == ("far", NOON + HOUR, NOON + 2 * HOUR)


def test_what_flowed_in_an_outage_is_billed_though_the_site_goes_on_from_its_last_slot():
    net = network(timing={"tick_seconds": 600})
    net.run(NOON + HOUR + 30)
    for name, host in net.hosts.items():
        net.crash(name)
        host.boots += 1
    net.run(NOON + 49 * HOUR)
    net.hosts[PCC].clock_error_s = -300 * HOUR
    restart(net, *net.hosts)
    net.run(NOON + 55 * HOUR + 30)
    assert net.hosts[PCC].machine.books.meters.gaps == [] and 53 * 4000 < billed_wh(net, "far") <= 55 * 4000
