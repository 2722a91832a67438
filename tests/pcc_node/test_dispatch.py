"""The electrical loop, through the state machines."""

import pytest

from gridpact.market.settlement import Energy
from gridpact.protocol.records import Committed, TickTrace
from gridpact.site import PCC

from helpers import HOUR, NOON, bills, entries, network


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
