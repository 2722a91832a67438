"""When a device is told, and when it is trusted."""

from itertools import pairwise
from types import SimpleNamespace

import pytest

from gridpact.devices import control as module
from gridpact.devices.control import Control, Order
from gridpact.devices.loads.stored_energy import HeatLevel
from gridpact.devices.settings import Steered
from gridpact.load_model import Heat
from gridpact.modes import ModeSwitch

from helpers import DAY, HOUR


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(module, "time", clock)
    return clock


def told_in_a_day(clock, control, order):
    count = 0
    for clock.now in range(DAY):
        if control.want(order(clock.now)):
            control.note_told(has_renewed=control.needs_renewing)
            count += 1
    return count


@pytest.mark.parametrize(
    ("settings", "renew_s", "order", "count"),
    [
        ({}, None, lambda _: None, 1),
        ({}, None, lambda second: Order("charge", 1000 + second % 40), 1),
        ({}, 20, lambda _: Order("charge", 1000), DAY / 20),
        ({}, None, lambda second: Order("charge", 100 * second), 288 + 12),
        ({"changes_a_day": 48}, None, lambda second: Order("charge", 100 * second), 48 + 12),
        ({}, None, lambda second: Order("hold") if second % 2 else None, 2 * (288 + 12)),
    ],
    ids=["left alone", "steady", "renewed", "restless", "a budget of its own", "letting go is free"],
)
def test_a_device_is_told_on_change_and_within_its_budget(clock, settings, renew_s, order, count):
    control = Control("it", Steered(**settings), pytest.fail, renew_s=renew_s)
    assert told_in_a_day(clock, control, order) == pytest.approx(count, rel=0.02, abs=0)


def test_one_that_does_not_follow_is_let_go_and_tried_again_ever_later(clock):
    failed_at = []
    control = Control("it", Steered(), lambda _: failed_at.append(clock.now))
    for clock.now in range(0, DAY, 10):
        control.want(Order("hold"))
        assert (control.order is None) == (not control.is_trusted)
        control.watch(is_following=clock.now < 1000 and clock.now % 170 == 0, otherwise="no")
    pauses = [(later - earlier - 180) / HOUR for earlier, later in pairwise(failed_at)]
    assert failed_at[0] == 860 + 180 and pauses == [1, 2, 4, 8]


@pytest.mark.parametrize("wanted_w", [-5000, -3000, -700, 0, 400])
def test_modes_give_the_wanted_power_on_average_and_each_lasts(wanted_w):
    switch, powers_w = ModeSwitch(300), {"normal": 1000, "hold": 0, "charge": -5000}
    modes = [switch.pick(second, wanted_w, powers_w) for second in range(0, 4 * HOUR, 5)]
    assert sum(map(powers_w.get, modes)) / len(modes) == pytest.approx(wanted_w, abs=100)
    changes = [step for step in range(1, len(modes)) if modes[step] != modes[step - 1]]
    assert all(5 * (later - earlier) >= 300 for earlier, later in pairwise(changes))


def test_heat_falls_behind_while_blocked_and_its_thermostat_has_the_last_word():
    level, seconds = HeatLevel(Heat(kind="heat-pump", power_kw=3), 1000, 1200), iter(range(0, DAY, 10))

    def run(hours, power_w, order):
        return [level.observe(next(seconds), power_w, order) for _ in range(round(360 * hours))][-1]

    assert run(1, 1000, None).level_wh == 0
    assert run(2, 0, Order("off")).level_wh == pytest.approx(-1920, abs=20)
    assert run(0.5, 3000, None).level_wh == pytest.approx(-900, abs=30)
    assert run(0.4, 0, None).level_wh == 0
    assert run(1, 3000, Order("on", 3000)).level_wh == pytest.approx(2000, abs=50)
    assert run(3, 0, None).level_wh == 0


def test_a_state_that_cannot_be_afforded_is_let_go_and_not_left_in_the_old_one(clock):
    control = Control("car", Steered(changes_a_day=24), print)
    orders = []
    for state in ["on", "off"] * 8:
        control.want(Order(state))
        orders.append(control.order and control.order.state)
    assert orders == ["on", "off"] * 6 + [None] * 4


def test_a_release_that_keeps_failing_is_tried_less_and_less_often(clock):
    control, tries = Control("car", Steered(), print), []
    for clock.now in range(DAY):
        if control.want(None):
            control.note_told(has_renewed=False)
            control.retry_release()
            tries.append(clock.now)
    assert tries[:4] == [0, 1, 3, 7] and tries[-1] - tries[-2] == HOUR
