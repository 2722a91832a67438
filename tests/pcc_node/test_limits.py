"""Envelopes and caps between a PCC and its homes, on the simulated network."""

from dataclasses import replace

import pytest

from gridpact.protocol import wire
from gridpact.protocol.messages import CapOrder
from gridpact.protocol.records import Capped
from gridpact.protocol.state import EnvelopeState
from gridpact.site import ADMIN, PCC
from testbed.appliances import SimulatedCar, SimulatedHeat, Stay

from helpers import ADMIN_IDENTITY, HOUR, NOON, entries, network, replayed, restart, stuck
from support.phases import ROOF, flow_now, flow_of, row, sensed

TICK_S = 60
CAR = {"kind": "car", "power_kw": 7.4, "needs": [{"kwh": 40, "by": "18:00"}]}
BATTERY = {"capacity_kwh": 50, "power_kw": 5}


def running(*homes, **changes):
    net = network(**row(*homes) | changes)
    net.setup.keys[ADMIN] = ADMIN_IDENTITY.key
    for house in net.houses.values():
        for load in house.customer.flexible:
            stay = Stay(NOON - HOUR, NOON + 6 * HOUR, 90_000, 1000 * load.needs[0].kwh) if load.kind == "car" else None
            house.appliances[load.id] = SimulatedCar(load, [stay]) if stay else SimulatedHeat(load, lambda _: 3000)
    net.run(NOON + 600 + 30)
    return net


def order(net, home="", import_w=None, export_w=None, seconds=HOUR, time=None):
    """Return the packet."""
    time = time or net.now
    body = CapOrder(slot=int(time), time=time, home=home, limits_w=(import_w, export_w), until=int(time + seconds))
    net.publish(ADMIN, packet := wire.seal(ADMIN_IDENTITY, PCC, body))
    return packet


def imports_w(net, ticks=0):
    net.run(net.now + ticks * TICK_S)
    return [-meter.active_w for meter, _ in sensed(net).values()]


@pytest.mark.parametrize("wiring", [{"phase": "a"}, {"phase": "abc", "pv_phase": "a"}])
@pytest.mark.parametrize("changes", [{}, {"control": {"controller": "min-loss", "curtail": True}}])
def test_the_voltage_holds_by_setpoints_then_by_envelopes_and_then_by_their_default(wiring, changes):
    net = running({"phase": "b", "load_kw": 1}, *[ROOF | wiring] * 3, **changes)
    assert 1.097 < flow_now(net).voltage_pu.max() < 1.1005

    net.crash(PCC)
    for hours in 0.2, 2, 8:
        restart(net, "h2")
        net.run(net.now + hours * HOUR)
        assert 1.05 < flow_now(net).voltage_pu.max() < 1.102


def test_without_envelopes_nothing_holds_it_once_the_pcc_is_gone():
    net = running(*[ROOF | {"phase": "a"}] * 3, control={"controller": "plan", "curtail": True, "envelopes": False})
    net.crash(PCC)
    net.run(net.now + 600)
    assert flow_now(net).voltage_pu.max() > 1.12


def test_homes_behind_a_bridge_are_held_by_phase_too():
    bridged = {"market": {"method": "regional"}, "network": {"bridged": True}}
    net = running(*[ROOF | {"phase": "abc", "pv_phase": "a", "load_kw": 3}] * 4, **bridged)
    assert 1.097 < flow_now(net).voltage_pu.max() < 1.1005


def test_an_envelope_holds_chargers_back_until_their_owners_need_them():
    night = {"flat": {"retail_price": [{"from": "12:00", "price": 0.1}, {"from": "13:00", "price": 0.4}]}}
    car = CAR | {"needs": [{"kwh": 8, "by": "18:00"}]}
    net = running(*[{"phase": "a", "flexible": [car]}] * 4, tariffs=night)
    assert flow_now(net).voltage_pu.min() > 0.899
    net.crash(PCC)
    assert sum(imports_w(net, 10)) > 5000 and flow_now(net).voltage_pu.min() > 0.898
    net.run(NOON + 6 * HOUR + 600)
    assert not any(house.appliances["car"].missed for house in net.houses.values())


@pytest.mark.parametrize("is_paused", [False, True])
def test_a_cap_on_a_home_goes_before_its_need_outlasts_the_pcc_and_ends(run, tmp_path, is_paused):
    net = running({"load_kw": 1, "flexible": [CAR | {"needs": [{"kwh": 80, "by": "18:00"}]}]}, {"load_kw": 9})
    net.hosts["h0"].machine._choose(
        net.hosts["h0"].machine.household.choices.model_copy(update={"is_paused": is_paused})
    )
    assert imports_w(net, 2) == pytest.approx([8400, 9000], abs=1)

    order(net, "h0", import_w=4200)
    for _ in range(4):
        assert imports_w(net, 1) == pytest.approx([4200, 9000], abs=1)
    assert "h0 is capped at 4.2 kW of import" in run("report", replayed(run, net, tmp_path)).out

    net.crash(PCC)
    restart(net, "h0")
    assert imports_w(net, 20)[0] == pytest.approx(4200, abs=1) and imports_w(net, 40)[0] == pytest.approx(8400, abs=1)


def test_a_cap_is_lifted_also_for_a_home_that_was_away_and_an_old_order_does_nothing():
    net = running({"flexible": [CAR | {"needs": [{"kwh": 80, "by": "18:00"}]}]})
    first = order(net, "h0", import_w=2000)
    assert imports_w(net, 1) == pytest.approx([2000], abs=1)
    net.crash("h0")
    order(net, "h0", seconds=0)
    net.run(net.now + 1)
    net.publish(ADMIN, first)
    order(net, "h0", import_w=0, time=net.now + HOUR)
    order(net, "nobody", import_w=0)
    net.run(net.now + 1)
    restart(net, PCC, "h0")
    assert imports_w(net, 3) == pytest.approx([7400], abs=1) and len(entries(net, Capped)) == 2


def test_a_cap_on_the_site_is_shared_evenly_among_those_that_can_give_way():
    eager = {"load_kw": 0.5, "flexible": [CAR | {"needs": [{"kwh": 80, "by": "18:00"}]}]}
    net = running({"load_kw": 6}, eager, eager, {"load_kw": 1}, {"pv_kw": 2})
    order(net, import_w=13_000)
    assert sum(imports_w(net, 2)) <= 13_001
    for _ in range(3):
        assert imports_w(net, 1) == pytest.approx([6000, 4000, 4000, 1000, -2000], abs=110)
        assert sum(imports_w(net)) <= 13_001 and "cap" not in stuck(net)

    order(net, import_w=3000)
    assert imports_w(net, 20) == pytest.approx([6000, 500, 500, 1000, -2000], abs=1)
    assert "the site is above its cap" in stuck(net)["cap"]


def test_a_cap_on_export_fills_the_battery_before_it_sheds_also_where_the_site_does_not_curtail():
    net = running(ROOF | {"battery": BATTERY}, ROOF, control={"controller": "peak-shaving"})
    order(net, export_w=4000)
    assert imports_w(net, 3) == pytest.approx([-2000, -2000], abs=110)
    assert [round(inverter.battery_w, -2) for _, inverter in sensed(net).values()] == [-5000, 0]


def test_a_heat_pump_that_a_cap_has_stopped_takes_its_rest():
    net = running({"flexible": [{"kind": "heat-pump", "power_kw": 4, "shift_hours": 0}]})
    assert imports_w(net)[0] > 2000
    order(net, "h0", import_w=500)
    assert imports_w(net, 2) == [0]
    order(net, "h0", import_w=9000)
    assert imports_w(net, 10) == [0] and imports_w(net, 6)[0] > 2000


EAGER = {"load_kw": 0.5, "flexible": [CAR | {"needs": [{"kwh": 80, "by": "18:00"}]}]}


def test_a_home_that_is_cut_off_keeps_its_part_of_the_sites_cap_and_a_restart_stops_no_neighbour():
    net = running(EAGER, EAGER, EAGER)
    order(net, import_w=9000)
    imports_w(net, 4)
    restart(net, "h1")
    assert imports_w(net, 4) == pytest.approx([3000] * 3, abs=110)
    net.route = lambda sender, receiver, packet: [] if "h0" in (sender, receiver) else [(0.01, packet)]
    assert imports_w(net, 25) == pytest.approx([3000] * 3, abs=110) and stuck(net)["cap"].startswith("h0")


def test_a_cap_holds_with_no_meter():
    net = running(EAGER, {"load_kw": 1})
    tick = (house := net.houses["h0"]).tick
    house.tick = lambda *arguments: replace(tick(*arguments), meter=None)
    imports_w(net, 4)
    order(net, "h0", import_w=4200)
    assert imports_w(net, 2)[0] == pytest.approx(4200 + 500, abs=1)


def test_each_cap_has_its_own_direction_and_its_own_end():
    net = running(EAGER)
    for changes in {"import_w": 5000, "seconds": 24 * HOUR}, {"export_w": 0}:
        order(net, "h0", **changes)
        assert imports_w(net, 1) == pytest.approx([5000], abs=1)
    order(net, import_w=3000, seconds=600)
    assert imports_w(net, 3) == pytest.approx([3000], abs=110)
    net.crash(PCC)
    assert imports_w(net, 15) == pytest.approx([5000], abs=1)

    net.crash("h0")
    net.boot(PCC)
    imports_w(net, 2)
    order(net, "h0", import_w=6000, seconds=300)
    imports_w(net, 10)
    net.boot("h0")
    assert imports_w(net, 3) == pytest.approx([7900], abs=1)


@pytest.mark.parametrize(("length_m", "is_shed"), [(5, False), (200, True)])
def test_a_sun_that_nobody_forecast_is_shed_only_where_the_grid_needs_it(length_m, is_shed):
    def powers(_, time):
        return [300, 0, 9000 * (time > NOON + HOUR)]

    net = network(powers=powers, **row(*[ROOF | {"phase": "a"}] * 3, length_m=length_m))
    net.run(NOON + 600)
    net.crash(PCC)
    for hours in 1, 6:
        net.run(net.now + hours * HOUR + 30)
        assert flow_now(net).voltage_pu.max() < 1.102
        assert any(inverter.shed_w for _, inverter in sensed(net).values()) == is_shed


def test_envelopes_leave_room_for_the_day_that_a_new_node_has_not_seen():
    def powers(_, time):
        return [100 + 900 * (time > NOON + 900), 0, 0]

    night = {"flat": {"retail_price": [{"from": "12:00", "price": 0.1}, {"from": "15:00", "price": 0.4}]}}
    cars = [{"phase": "a", "flexible": [CAR | {"needs": [{"kwh": 8, "by": "23:00"}]}]}] * 3
    net = running(*cars, *[{"phase": "a"}] * 3, tariffs=night, powers=powers)
    net.crash(PCC)
    assert imports_w(net, 10)[3:] == [1000] * 3 and flow_now(net).voltage_pu.min() > 0.898


def test_envelopes_grant_no_allowance_for_a_busy_day_that_the_grid_has_no_room_for():
    net = running(*[{"phase": "a", "load_kw": 1, "flexible": [CAR]}] * 4)
    held = [each for host in net.hosts.values() for each in host.state.values() if isinstance(each, EnvelopeState)]
    busy_var = 0.33 * (3 * 1000 + 1000)
    flow = flow_of(net.site, [(-each.default_w[0] - 1j * busy_var, 0, 0) for each in held])
    assert 0.898 < flow.voltage_pu.min() < 0.91
