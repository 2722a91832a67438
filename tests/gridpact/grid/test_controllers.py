import random

import numpy as np
import pytest

from gridpact.files import read_toml
from gridpact.grid.cbsc import SurroundControl
from gridpact.grid.controller import DayAhead, Homes
from gridpact.grid.feeder import Feeder
from gridpact.grid.min_loss import MinLoss
from gridpact.grid.pairing import match_upward, nearest_sellers
from gridpact.grid.peak_shaving import PeakShaving, flattest_export_w
from gridpact.grid.power_flow import power_flow
from gridpact.grid.radial_grid import Grid
from gridpact.grid.span import Span
from gridpact.site import Site

from helpers import PAPER


def tree(parents, lengths_m, rating_a=None, **feeder):
    lines = [
        {"id": f"l{bus}", "from": f"b{parent}", "to": f"b{bus}", "length_m": length, "rating_a": rating_a}
        for bus, (parent, length) in enumerate(zip(parents, lengths_m, strict=True), 1)
    ]
    return Grid.of(Feeder(busbar="b0", lines=lines, **feeder))


def random_tree(chance, size):
    return tree([chance.randrange(bus) for bus in range(1, size)], [chance.uniform(5, 200) for _ in range(1, size)])


def load(watts, var=0):
    return Span(-watts, -watts, -watts, natural_var=-var)


def source(most_w):
    return Span(0, 0, most_w)


def below(grid):
    """Row n marks the buses that branch n feeds."""
    matrix = np.eye(len(grid))
    for bus in reversed(range(1, len(grid))):
        matrix[grid.parent[bus]] += matrix[bus]
    return matrix


def flow_of(grid, homes, dispatch):
    return power_flow(grid, grid.by_bus(homes.bus, dispatch.active_w), grid.by_bus(homes.bus, dispatch.reactive_var))


def test_cbsc_asks_50_and_100_kw_on_the_papers_grid():
    site = read_toml(PAPER, Site)
    homes = Homes.of(list(site.bus.values()), [source(1), source(1), load(100e3), load(100e3)])
    assert SurroundControl().dispatch(site.tree, homes).active_w[:2] == pytest.approx([50e3, 100e3])


def test_the_nearer_source_supplies_more_which_is_the_reverse_of_the_papers_formula():
    grid = tree([0, 1], [90, 10])
    dispatch = SurroundControl().dispatch(grid, Homes.of([1, 2], [load(1000), source(1)]))
    assert dispatch.active_w[1] == pytest.approx(1000 * 90 / (90 + 10))

    def loss_w(supply_w):
        return power_flow(grid, np.array([0, -1000.0, supply_w]), np.zeros(3)).loss_w

    assert loss_w(900) < min(loss_w(890), loss_w(910), loss_w(100))


@pytest.mark.parametrize("seed", range(25))
def test_cbsc_and_min_loss_find_the_least_losses_on_branched_clusters(seed):
    chance = random.Random(seed)
    grid = random_tree(chance, 14)
    sources = chance.sample(range(1, 14), 4)
    loads = [chance.randrange(14) for _ in range(12)]
    homes = Homes.of(sources + loads, [source(1e5)] * 4 + [load(chance.uniform(100, 900)) for _ in loads])

    weighted = np.sqrt(grid.resistance_ohm)[:, None] * below(grid)
    least, *_ = np.linalg.lstsq(weighted[:, sources], weighted[:, loads] @ -homes.natural_w[4:])
    assert SurroundControl().dispatch(grid, homes).active_w[:4] == pytest.approx(least, abs=1)
    assert MinLoss().dispatch(grid, homes).active_w[:4] == pytest.approx(least, abs=25)


def test_min_loss_stays_within_each_range_and_cancels_reactive_power():
    homes = Homes.of([1, 1], [load(8000, var=2000), Span(1000, 1000, 3000, adjustable_var=5000)])
    dispatch = MinLoss().dispatch(tree([0], [300]), homes)
    assert dispatch.active_w == pytest.approx([-8000, 3000], abs=1)
    assert dispatch.reactive_var == pytest.approx([-2000, 2000], abs=5)


@pytest.mark.parametrize(
    ("grid", "measure", "limit"),
    [
        (tree([0], [900], max_pu=1.05), lambda flow: flow.voltage_pu.max(), 1.05),
        (tree([0], [50], rating_a=40), lambda flow: flow.current_a[1], 40),
        (tree([0], [50], transformer={"rating_kva": 25}), lambda flow: -flow.exchange_w, 25_000),
    ],
    ids=["voltage", "line", "transformer"],
)
def test_min_loss_curtails_just_enough_where_allowed_and_reports_the_limit_where_not(grid, measure, limit):
    homes = Homes.of([1], [Span(60e3, 60e3, 60e3, curtailable_w=60e3)])
    dispatch = MinLoss().dispatch(grid, homes)
    assert measure(flow_of(grid, homes, dispatch)) == pytest.approx(limit, rel=1e-3)
    assert dispatch.broken_limits == []

    dispatch = MinLoss().dispatch(grid, Homes.of([1], [Span(60e3, 55e3, 60e3)]))
    assert dispatch.active_w == pytest.approx([55e3], abs=1)
    assert len(dispatch.broken_limits) == 1


def test_min_loss_never_curtails_only_to_save_losses():
    homes = Homes.of([1], [Span(20e3, 20e3, 20e3, curtailable_w=20e3)])
    assert MinLoss().dispatch(tree([0], [300]), homes).active_w == pytest.approx([20e3], abs=0.1)


def test_the_flattest_exchange_spreads_the_batteries_over_the_peak():
    evening = np.array([-10.0, -10, -2, -2])
    assert flattest_export_w(DayAhead(evening, stored_wh=6, room_wh=0)) == -7
    # The room is kept for the noon peak, so the morning's small surplus is exported.
    assert flattest_export_w(DayAhead(np.array([2.0, 10, 10, 0]), stored_wh=0, room_wh=6)) == 2


def test_each_der_derives_its_dispatch_from_the_two_broadcast_numbers():
    spans = [load(9000, var=900), Span(0, 0, 2000, adjustable_var=1000), Span(0, 0, 6000, adjustable_var=2000)]
    day = DayAhead(np.array([-9000.0, -5000]), stored_wh=4000, room_wh=0)
    dispatch = PeakShaving().dispatch(tree([0], [50]), Homes.of([1, 1, 1], spans, day))

    assert dispatch.broadcast == pytest.approx((0.5, 0.3))
    derived = np.array([span.at(*dispatch.broadcast) for span in spans])
    assert pytest.approx(np.array([dispatch.active_w, dispatch.reactive_var])) == derived.T


@pytest.mark.parametrize("seed", range(25))
def test_matching_follows_the_line_flows(seed):
    chance = random.Random(seed)
    grid = random_tree(chance, 20)
    bus = np.array([chance.randrange(20) for _ in range(25)])
    injection = np.array([chance.uniform(-5, 5) for _ in bus])
    matched = match_upward(grid, bus, injection)

    assert len(matched) < len(bus)
    assert sum(matched.values()) == pytest.approx(min(injection.clip(0).sum(), -injection.clip(max=0).sum()))
    for inside in below(grid)[:, bus]:
        crossing = sum(power for (giver, taker), power in matched.items() if inside[giver] != inside[taker])
        assert crossing <= abs(inside @ injection) + 1e-6


@pytest.mark.parametrize("seed", range(10))
def test_nearest_sellers_agree_with_measuring_every_path(seed):
    chance = random.Random(seed)
    grid = random_tree(chance, 30)
    bus, feeds = np.array(chance.sample(range(30), 8)), below(grid)

    for at, nearest in enumerate(nearest_sellers(grid, bus, range(8), 3)):
        ohms = grid.resistance_ohm @ np.abs(feeds[:, bus] - feeds[:, [at]])
        assert nearest == np.argsort(ohms)[:3].tolist()
