"""The model by phase: against pandapower, and as controller, envelopes and plan use it."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandapower
import pytest
from pandapower import networks

from gridpact.errors import SolverError
from gridpact.grid.controller import Homes
from gridpact.grid.min_loss import MinLoss
from gridpact.grid.phases.envelopes import Envelopes, Wishes
from gridpact.grid.phases.homes import Phases
from gridpact.grid.power_flow import power_flow
from gridpact.grid.span import PhaseSpan, Span
from gridpact.inputs.grids.pandapower.json_file import import_pandapower
from gridpact.planning.line_and_voltage_limits import PhaseLimits
from gridpact.site import Site
from testbed.grid_measurements import PhasedFeeder

from helpers import write_site
from support.phases import flow_of, row

pytestmark = pytest.mark.filterwarnings("ignore:tap_dependency_table")


def imported(net, folder):
    pandapower.to_json(net, str(folder / "net.json"))
    return import_pandapower(folder / "net.json", folder / "site", zone="UTC", transformer=None).site


def assert_same_flow(site, net):
    pandapower.runpp_3ph(net, numba=False)
    homes_va = [
        1000 * (each.pv_kw or 0) * np.array(each.wiring.pv)
        - 1000 * complex(each.load_kw or 0, each.load_kvar or 0) * np.array(each.wiring.house)
        for each in site.customers
    ]
    flow = flow_of(site, homes_va)
    theirs = net.res_bus_3ph.loc[[int(name.removeprefix("bus-")) for name in PhasedFeeder(site).grid.buses]]
    losses = [net[table][f"pl_{phase}_mw"].sum() for table in ("res_line_3ph", "res_trafo_3ph") for phase in "abc"]
    assert flow.voltage_pu == pytest.approx(theirs[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy(), abs=0.002)
    assert flow.loss_w == pytest.approx(1e6 * sum(losses), rel=0.03)
    assert 100 * flow.unbalance == pytest.approx(theirs.unbalance_percent.to_numpy(), abs=0.01)


@pytest.mark.parametrize("snapshot", ["on_peak_566", "off_peak_1", "off_peak_1440"])
def test_the_ieee_feeder_agrees_with_pandapower(snapshot, tmp_path):
    assert_same_flow(imported(net := networks.ieee_european_lv_asymmetric(snapshot), tmp_path), net)


def test_several_phases_on_one_bus_are_imported_as_they_are(tmp_path):
    net = networks.ieee_european_lv_asymmetric("off_peak_1")
    far, other = net.asymmetric_load.bus.iloc[[-1, 20]]
    pandapower.create_asymmetric_load(net, far, p_a_mw=0.006, p_b_mw=0.002, p_c_mw=-0.005)
    pandapower.create_sgen(net, other, 0.03, type="wye")
    site = imported(net, tmp_path)
    assert (site.customer[f"home-{far}"].pv_phase, site.customer[f"home-{other}"].pv_phase) == ("c", "abc")
    assert_same_flow(site, net)


@pytest.mark.parametrize("spelling", ["b", "B", "L2", "l2", 2, "2", {"b": 3}, {"L2": 1, "a": 0}])
def test_a_phase_may_be_written_as_people_do(spelling):
    assert Site.model_validate(row({"phase": spelling})).wiring["h0"].house == (0, 1, 0)


@pytest.mark.parametrize("wrong", ["d", 0, 4, True, "", ["a"], {}, {"a": 0}, {"a": -1, "b": 2}, {"abc": 1}, {"a": "1"}])
def test_anything_else_is_refused(refused, tmp_path, wrong):
    assert 'write "a", "b", "c"' in refused("check", write_site(tmp_path, row({"phase": wrong, "load_kw": 1})))


def test_balanced_homes_give_the_balanced_flow_and_one_phase_has_six_times_the_drop():
    site = Site.model_validate(row({}, {}, transformer=None))
    balanced = power_flow(site.tree, np.array([0, 0, -300.0]), np.zeros(3))
    assert flow_of(site, [[0] * 3, [-100] * 3]).voltage_pu == pytest.approx(np.tile(balanced.voltage_pu, (3, 1)).T)
    drop_pu = 1 - flow_of(site, [[0] * 3, [-300, 0, 0]]).voltage_pu[-1]
    assert drop_pu[0] == pytest.approx(6 * (1 - balanced.voltage_pu[-1]), rel=0.01) and drop_pu[1:].max() < 0


def roofs(*phases, watts=9000):
    site = Site.model_validate(row(*({"phase": phase} for phase in phases)))
    spans = [Span(watts, watts, watts, curtailable_w=watts)] * len(phases)
    return site, replace(Homes.of([*site.bus.values()], spans), phases=Phases.of([*site.wiring.values()], spans))


def under(site, homes):
    dispatch = MinLoss(stays_near=True).dispatch(site.tree, homes)
    return dispatch, flow_of(site, (dispatch.active_w + 1j * dispatch.reactive_var)[:, None] * homes.phases.house)


def test_only_the_phase_that_is_too_high_is_shed_where_a_balanced_model_sees_nothing():
    site, homes = roofs("b", "a", "a", "a")
    assert MinLoss().dispatch(site.tree, replace(homes, phases=None)).active_w == pytest.approx([9000] * 4, abs=1)
    dispatch, flow = under(site, homes)
    assert flow.voltage_pu.max() == pytest.approx(1.099, abs=0.0011) and not dispatch.broken_limits
    assert dispatch.active_w[0] == pytest.approx(9000, abs=1) and dispatch.active_w[1:].max() < 8000


def test_a_phases_current_is_held():
    site = Site.model_validate(row(*[{"phase": "c"}] * 5, length_m=5))
    dispatch, flow = under(site, replace(roofs(*"ccccc")[1], bus=np.array([*site.bus.values()])))
    assert flow.loading.max() == pytest.approx(1, abs=0.01) and np.ptp(dispatch.active_w) < 200


def test_a_limit_that_cannot_be_held_is_named_with_its_phase():
    site, homes = roofs("a", "a", "b", "b", watts=-9000)
    broken = MinLoss().dispatch(site.tree, replace(homes, curtailable_w=np.zeros(4))).broken_limits
    assert broken and all(each.endswith("on phase b") for each in broken)


@pytest.mark.parametrize(("errors_v", "raised_pu"), [([6, 6, 6, 6], 0.026), ([0, 0, 0, 25], 0.02), ([0, 0, 0, 90], 0)])
def test_measured_voltages_correct_the_model_and_one_meter_only_so_far(errors_v, raised_pu):
    site, homes = roofs(*"aaaa")
    natural_va = homes.phases.natural_va
    true_v = flow_of(site, natural_va).voltage_pu[1:, 0] * 400 / 3**0.5
    phases = homes.phases.metered(natural_va.sum(axis=1), {}, (true_v + errors_v)[:, None].tolist())
    assert under(site, replace(homes, phases=phases))[1].voltage_pu.max() == pytest.approx(1.0995 - raised_pu, abs=1e-3)


def test_a_battery_on_another_phase_is_not_taken_to_absorb_the_pv():
    home = {"phase": "abc", "pv_phase": "a", "battery": {"capacity_kwh": 9, "power_kw": 5, "phase": "b"}}
    site, span = Site.model_validate(row(home, length_m=500)), Span(12_000, 7000, 12_000, curtailable_w=7000)
    told = PhaseSpan((12_000, 0, 0), (12_000, 0, 0), (1, 0, 0), 0, 0)
    homes = replace(Homes.of([1], [span]), phases=Phases.of([site.wiring["h0"]], [span], {0: told}))
    dispatch = MinLoss(stays_near=True).dispatch(site.tree, homes)
    shed_w = dispatch.parts_w[0, 1]
    assert shed_w > 2000 and dispatch.active_w[0] == pytest.approx(12_000 - shed_w, abs=1)
    assert flow_of(site, [[12_000 - shed_w, 0, 0]]).voltage_pu.max() == pytest.approx(1.099, abs=0.0011)


def test_a_balanced_site_goes_on_where_its_solver_stalls(monkeypatch):
    site, homes = roofs(*"aaaa", watts=30_000)
    usual = MinLoss().dispatch(site.tree, homes := replace(homes, phases=None))

    def stall(*_, **__):
        raise SolverError("stalled")

    monkeypatch.setattr("gridpact.grid.min_loss.minimise", stall)
    assert usual.active_w.sum() < 115_000
    assert MinLoss().dispatch(site.tree, homes).active_w.sum() == pytest.approx(usual.active_w.sum(), rel=0.01)


def envelopes_of(site, drawn_var=0):
    feeder, shares = PhasedFeeder(site), np.array([each.house for each in site.wiring.values()])
    return Envelopes(feeder.grid, feeder.nodes, shares[None], np.array([0 * shares, -drawn_var * shares])), shares


@pytest.mark.parametrize("seed", range(8))
def test_envelopes_hold_at_every_corner_and_waste_no_room(seed):
    chance = np.random.default_rng(seed)
    homes = ({"phase": str(each)} for each in chance.choice(["a", "b", "c", "abc"], 6))
    site = Site.model_validate(row(*homes, length_m=chance.uniform(10, 150), source_pu=chance.uniform(0.98, 1.05)))
    (envelopes, shares), firm_w = envelopes_of(site), chance.uniform(0, 300, (2, 6))
    limits_w = envelopes.limits_w(Wishes(firm_w, chance.uniform(-3000, 5000, (2, 6)), firm_w + 30_000))

    corners = (np.where(exports, limits_w[1], -limits_w[0]) for exports in product((0, 1), repeat=6))
    flows = [flow_of(site, corner[:, None] * shares) for corner in corners]
    beyond_pu = max(np.abs(flow.voltage_pu - 1).max() for flow in flows) - 0.1
    loading = max(flow.loading.max() for flow in flows)
    assert (limits_w >= firm_w).all() and beyond_pu < 0.002 and loading < 1.01
    assert beyond_pu > -0.005 or loading > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_envelopes_hold_whichever_homes_draw_reactive_power(seed):
    chance = np.random.default_rng(seed)
    site = Site.model_validate(row(*({"phase": str(each)} for each in chance.permutation([*"abca"])), length_m=150))
    nothing_w = np.zeros((2, 4))

    def beyond_pu(allowed_var):
        envelopes, shares = envelopes_of(site, allowed_var)
        limits_w = envelopes.limits_w(Wishes(nothing_w, nothing_w, nothing_w + 30_000))
        corners = np.reshape([*product((0, 1), repeat=8)], (-1, 2, 4))
        powers_va = [np.where(exports, limits_w[1], -limits_w[0]) - 1500j * draws for exports, draws in corners]
        return max(np.abs(flow_of(site, each[:, None] * shares).voltage_pu - 1).max() for each in powers_va) - 0.1

    assert -0.005 < beyond_pu(1500) < 0.002 and beyond_pu(0) > 0.005


def test_envelopes_are_alike_for_like_homes_and_follow_the_plan():
    site = Site.model_validate(row(*[{"phase": "a", "bus": "b3"}] * 3))
    envelopes, nothing_w = envelopes_of(site)[0], np.zeros((2, 3))
    even_w = envelopes.limits_w(Wishes(nothing_w, nothing_w, nothing_w + 9000))
    planned_w = envelopes.limits_w(Wishes(nothing_w, np.array([[0, 0, 0], [7000, 0, 0]]), nothing_w + 9000))
    assert np.ptp(even_w, axis=1).max() < 1 and even_w[1, 0] < 5000
    assert planned_w[1, 0] > 6500 and planned_w[1].sum() == pytest.approx(even_w[1].sum(), rel=0.05)


def test_the_plan_sees_a_limit_on_one_phase_and_the_relief_from_another():
    site = Site.model_validate(row({"phase": "a"}, {"phase": "b"}, {"phase": "a"}))
    shares = np.array([each.house for each in site.wiring.values()])
    limits = PhaseLimits(site.tree, np.array([*site.bus.values()]), shares, shares)
    (limit,) = limits(np.array([[-1, -8], [-1, 0], [-1, -11]], dtype=float))
    assert limit.step == 1 and limit.weights[2] == -1 and limit.weights[1] > 0
    lowest_pu = flow_of(site, [[0] * 3, [0] * 3, [-1000 * limit.most_kw, 0, 0]]).voltage_pu.min()
    assert lowest_pu == pytest.approx(0.9, abs=0.01)
