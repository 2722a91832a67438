"""Who keeps the street on its plan. Of three homes, the first two usually have batteries that can move by 5 kW."""

from dataclasses import replace

import numpy as np
import pytest

from gridpact.grid.controller import Homes, SlotPlan
from gridpact.grid.delivery import Delivery
from gridpact.grid.span import Span, Switching
from gridpact.site import Site

from helpers import street


def delivered_w(
    natural_w, planned_w, *, exchanged_wh=0, past_hours=0, is_binding=False, room_w=(5000, 5000, 0), **by_home
):
    spans = [Span(w, w - room, w + room, 0, 0, 0) for w, room in zip(natural_w, room_w, strict=True)]
    plan = SlotPlan(np.array(planned_w), is_binding, exchanged_wh, past_hours, 1 - past_hours, **by_home)
    homes = replace(Homes.of([1, 2, 3], spans), plan=plan)
    return Delivery().dispatch(Site.model_validate(street()).tree, homes).active_w


def test_a_battery_takes_its_own_export_before_a_neighbours_battery_does():
    assert delivered_w([3000, 0, -1000], [3000, 0, -4000]) == pytest.approx([1000, 0, -1000])
    assert delivered_w([1000, 0, 1800], [1000, 0, -4000]) == pytest.approx([-800, -1000, 1800])


@pytest.mark.parametrize(("is_binding", "exchange_w"), [(False, 1000), (True, 0)])
def test_an_export_is_netted_against_the_slots_earlier_import_unless_a_limit_binds(is_binding, exchange_w):
    powers_w = delivered_w([0, 0, 3000], [0, 0, -1000], exchanged_wh=-500, past_hours=0.5, is_binding=is_binding)
    assert powers_w.sum() == pytest.approx(exchange_w)


@pytest.mark.parametrize(
    ("export_w", "taken_w"),
    [
        (4000, [4000, 0, 0]),
        (6000, [5000, 0, 0]),
        (8000, [5000, 3000, 0]),
        (12_000, [5000, 7000, 0]),
        (16_100, [5000, 7400, 3700]),
    ],
)
def test_a_load_is_started_only_for_what_batteries_cannot_take_and_only_by_a_whole_step(export_w, taken_w):
    natural_w, steps = [export_w, 0, 0], {1: Switching((0, 0), (1380, 0)), 2: Switching((0, 0), (3700, 0))}
    moved_w = delivered_w(natural_w, [0, 0, -1000], room_w=(5000, 7400, 3700), switching=steps) - natural_w
    assert -moved_w == pytest.approx(taken_w)


def test_a_battery_keeps_the_street_on_its_plan_only_as_far_as_its_hedge():
    powers_w = delivered_w([0, 0, 7000], [0, 0, -1000], hedged_w={0: (1000, 0)})
    assert powers_w == pytest.approx([-1000, -5000, 7000])


def held_w(rating_kva, spans, switching, *, line_a=None, buses=(1, 1, 1, 1), more_planned_w=0):
    """Four homes under a plan that is what they do by themselves, and that much more import for each."""
    grid = street()["grid"] | {"transformer": {"rating_kva": rating_kva}}
    grid["lines"] = [line | ({"rating_a": line_a} if line_a else {}) for line in grid["lines"]]
    homes = Homes.of(buses, spans)
    plan = SlotPlan(homes.natural_w - more_planned_w, True, 0, 0, 1, switching=dict(enumerate(switching)))
    dispatch = Delivery().dispatch(Site.model_validate(street(grid=grid)).tree, replace(homes, plan=plan))
    assert not dispatch.broken_limits
    return dispatch.active_w


CHARGING, STOPPABLE = Span(-4140, -4140, 0), Switching((0, 0), (0, 4140))


def test_a_limit_stops_one_of_four_cars_that_run_at_their_least_power():
    assert sorted(held_w(14, [CHARGING] * 4, [STOPPABLE] * 4)) == pytest.approx([-4140, -4140, -4140, 0], abs=1)


def test_the_cars_that_still_run_take_up_what_a_stopped_one_frees():
    powers_w = held_w(14, [Span(-4140, -11_000, 0)] * 4, [Switching((6860, 0), (0, 4140), 6860)] * 4)
    assert sorted(powers_w)[-1] == pytest.approx(0, abs=1) and -14_000 < powers_w.sum() < -13_000


def test_a_battery_beside_an_idle_car_does_not_buy_what_a_stopped_one_frees():
    spans, switching = [CHARGING] * 3 + [Span(0, -16_000, 0)], [STOPPABLE] * 3 + [Switching((5000, 0), (4140, 0))]
    assert held_w(11.5, spans, switching)[3] == pytest.approx(0, abs=1)


def test_a_battery_beside_a_car_at_full_power_does_not_buy_what_a_stopped_one_frees():
    spans, switching = [CHARGING] * 3 + [Span(-4140, -9140, 0)], [STOPPABLE] * 3 + [Switching((5000, 0), (0, 4140))]
    assert held_w(15.5, spans, switching)[3] == pytest.approx(-4140, abs=1)


@pytest.mark.parametrize(("is_binding", "car_w"), [(False, -4140), (True, -7000)])
def test_a_running_car_takes_up_the_planned_import_only_where_a_limit_binds_and_no_battery_does(is_binding, car_w):
    running = {0: Switching((5000, 0), (0, 0), running_w=5000)}
    powers_w = delivered_w([-4140, 0, -1000], [-2500, 0, -5500], is_binding=is_binding, switching=running)
    assert powers_w == pytest.approx([car_w, 0, -1000], abs=20)  # the losses count for a little


JUST_STARTED = Span(-4140, -4140, -4140), Switching((0, 0), (0, 0), last_resort_w=4140)


@pytest.mark.parametrize(("rating_kva", "running"), [(14, 3), (10, 2)])
def test_a_car_that_has_just_started_is_stopped_only_where_no_other_can_be(rating_kva, running):
    spans, switching = zip(*[JUST_STARTED] * 3, (CHARGING, STOPPABLE), strict=True)
    powers_w = held_w(rating_kva, spans, switching)
    assert sorted(powers_w) == pytest.approx([-4140] * running + [0] * (4 - running), abs=1)
    assert running < 3 or powers_w[3] == pytest.approx(0, abs=1)


def test_a_car_is_stopped_early_after_the_heat_pumps_and_only_one():
    spans, switching = [Span(-6000, -6000, -4140)] * 4, [Switching((0, 0), (0, 1860), last_resort_w=4140)] * 4
    assert sum(watts > -4000 for watts in held_w(15.5, spans, switching)) == 1


def test_no_battery_makes_room_on_a_line_for_what_a_car_takes_up():
    """The line carries 7.6 kW."""
    spans = [Span(-4140, -11_000, -4140), Span(0, -5000, 5000), Span(0, 0, 0), Span(0, 0, 0)]
    powers_w = held_w(100, spans, [Switching((6860, 0), (0, 0), 6860)], line_a=11, more_planned_w=1500)
    assert -7700 < powers_w[0] < -7400 and powers_w[1] == pytest.approx(0, abs=1)


def test_a_limit_on_export_starts_one_of_three_cars_in_full():
    waiting, startable = Span(0, -4140, 0), Switching((0, 0), (4140, 0))
    powers_w = held_w(14, [waiting] * 3 + [Span(17_000, 17_000, 17_000)], [startable] * 3)
    assert sorted(powers_w[:3]) == pytest.approx([-4140, 0, 0], abs=1)


def test_a_line_that_cannot_be_held_does_not_cost_another_its_limit():
    """Each of two lines carries 15.2 kW."""
    grid = street()["grid"]
    grid["lines"] = [line | {"rating_a": 22} for line in grid["lines"]]
    homes = Homes.of([1, 1, 1, 1, 2], [CHARGING] * 4 + [Span(-17_000, -17_000, -17_000)])
    plan = SlotPlan(homes.natural_w, False, 0, 0, 1, switching=dict(enumerate([STOPPABLE] * 4)))
    dispatch = Delivery().dispatch(Site.model_validate(street(grid=grid)).tree, replace(homes, plan=plan))
    assert len(dispatch.broken_limits) == 1
    assert sorted(dispatch.active_w[:4]) == pytest.approx([-4140, -4140, -4140, 0], abs=1)


def test_a_car_that_stops_makes_no_room_on_another_line():
    """Each of two lines carries 7.6 kW, so each must lose a car, though one would do for their sum."""
    powers_w = held_w(100, [CHARGING] * 4, [STOPPABLE] * 4, line_a=11, buses=(1, 1, 2, 2))
    assert all(min(abs(watts), abs(watts + 4140)) < 1 for watts in powers_w)
    assert min(powers_w[:2].sum(), powers_w[2:].sum()) > -4141
