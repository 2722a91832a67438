"""Who keeps the street on its plan. Of three homes, the first two usually have batteries that can move by 5 kW."""

from dataclasses import replace

import numpy as np
import pytest

from gridpact.grid.controller import Homes, SlotPlan
from gridpact.grid.delivery import Delivery
from gridpact.grid.span import Span
from gridpact.site import Site

from helpers import street


def delivered_w(
    natural_w, planned_w, *, exchanged_wh=0, past_hours=0, is_binding=False, room_w=(5000, 5000, 0), batteries=2
):
    spans = [Span(w, w - room, w + room, 0, 0, 0) for w, room in zip(natural_w, room_w, strict=True)]
    plan = SlotPlan(np.array(planned_w), is_binding, exchanged_wh, past_hours, 1 - past_hours, np.arange(3) < batteries)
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
    ("batteries", "export_w", "taken_w"),
    [(1, 4000, [4000, 0, 0]), (1, 9000, [5000, 300, 3700]), (0, 4000, [300, 0, 3700])],
)
def test_loads_get_only_what_batteries_cannot_take_and_one_after_another(batteries, export_w, taken_w):
    natural_w, room_w = [export_w * 3 / 4, export_w / 4, 0], (5000, 11_000, 3700)
    moved_w = delivered_w(natural_w, [0, 0, -1000], room_w=room_w, batteries=batteries) - natural_w
    assert -moved_w == pytest.approx(taken_w)
