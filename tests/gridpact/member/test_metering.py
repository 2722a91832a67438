"""Meters that glitch or are replaced, through the state machines."""

import pytest

from gridpact.devices.readings import MeterReading

from helpers import HOUR, NOON, bills, network, street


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
