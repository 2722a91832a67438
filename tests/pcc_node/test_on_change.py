"""Readings and setpoints that are sent only on a change."""

import random
from collections import Counter

import pytest

from gridpact.protocol.on_change import BEAT, LASTS, OnChange
from gridpact.site import PCC

from helpers import NOON, network
from support.phases import sensed


@pytest.mark.parametrize(("is_der", "most"), [(False, 5600), (True, 12_500)])
def test_no_day_has_more_messages_than_its_budget_and_none_is_silent(is_der, most):
    chance, sender = random.Random(0), OnChange(is_der=is_der)
    ticks = [tick for tick in range(86_400) if sender.is_due(tick, [chance.uniform(0, 10_000)])]
    assert most / 2 < len(ticks) < most and max(map(int.__sub__, ticks[1:], ticks)) <= BEAT


def test_a_step_goes_at_once_a_drift_sheds_no_pv_and_the_silent_are_missed():
    power_w = {"sun": [0, 0, 5000], "near": [2000, 500, 0], "far": [4000, 0, 0]}
    net = network(NOON, lambda name, _: power_w[name], timing={"tick_seconds": 1}, control={"curtail": True})
    net.run(NOON + 10.9)
    sent, readings = Counter(), net.hosts[PCC].machine.dispatcher.readings
    net.route = lambda sender, receiver, packet: sent.update([packet.topic.rpartition("/")[2]]) or [(0.01, packet)]
    net.run(net.now + 3 * BEAT)
    assert (sent["reading"], sent["setpoint"]) == (9, 3) and len(readings.fresh) == 3

    power_w["sun"][2], power_w["far"][0] = 5040, 7000
    net.run(net.now + 1)
    assert readings.fresh["far"].active_w == -7000 and readings.fresh["sun"].active_w == 5000
    assert sensed(net)["sun"][1].shed_w == 0 and net.hosts["sun"].command.reactive_var > 100

    net.crash("far")
    net.run(net.now + LASTS + 1)
    assert "far" not in readings.fresh
    net.crash(PCC)
    net.run(net.now + LASTS + 1)
    assert net.hosts["sun"].command is None
