"""SimBench feeders go through the importer, and pandapower solves the originals."""

import numpy as np
import pandapower
import pytest
import simbench
from scipy.optimize import minimize

from gridpact.grid.controller import Homes
from gridpact.grid.min_loss import MinLoss
from gridpact.grid.power_flow import power_flow
from gridpact.grid.span import Span
from gridpact.inputs.grids.simbench_site import import_simbench
from testbed.scenario import load_scenario

pytestmark = pytest.mark.xdist_group("simbench")
MOMENT = "06.07.2016 13:00"


@pytest.fixture(scope="module", params=["1-LV-rural1--2-sw", "1-LV-rural3--2-sw"])
def feeder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("simbench")
    import_simbench(request.param, folder, ["2016-07-04"])
    scenario = load_scenario(folder / "site.toml", slots=1, start="2016-07-06T13:00")

    net = simbench.get_simbench_net(request.param)
    row = net.profiles["load"].index[net.profiles["load"].time == MOMENT][0]
    for (table, field), values in simbench.get_absolute_values(net, profiles_instead_of_study_cases=True).items():
        if table in ("load", "sgen"):
            net[table][field] = values.loc[row]
    net.storage.in_service = False
    net.trafo.pfe_kw = net.trafo.i0_percent = 0.0
    return scenario.site, scenario.profiles.means_w(scenario.start, 900, 1)[..., 0], net


def test_power_flow_agrees(feeder):
    site, (load_w, load_var, sun_w), net = feeder
    grid, bus = site.tree, np.array(list(site.bus.values()))
    flow = power_flow(grid, grid.by_bus(bus, sun_w - load_w), grid.by_bus(bus, -load_var))
    pandapower.runpp(net, numba=False)

    theirs = net.res_bus.vm_pu[[int(name.removeprefix("bus-")) for name in grid.buses]]
    assert flow.voltage_pu == pytest.approx(theirs.to_numpy(), abs=2e-4)
    assert flow.loss_w == pytest.approx(1e6 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()), rel=5e-3)
    assert flow.exchange_w == pytest.approx(1e6 * net.res_ext_grid.p_mw.sum(), rel=2e-3)


def sweep(grid, injection_va):
    """An AC power flow that shares no code with the product. Returns the losses and the voltages."""
    feeds = np.eye(len(grid))
    for bus in reversed(range(1, len(grid))):
        feeds[grid.parent[bus]] += feeds[bus]
    impedance, source = grid.resistance_ohm + 1j * grid.reactance_ohm, grid.feeder.voltage_v * grid.feeder.source_pu
    rise = feeds.T @ (impedance[:, None] * feeds)

    def solve(extra_va):
        voltage = np.full(len(grid), source, dtype=complex)
        for _ in range(12):
            current = np.conj((injection_va + extra_va) / voltage)
            voltage = source + rise @ current
        branch = np.abs(feeds @ current)
        return grid.resistance_ohm @ branch**2, np.abs(voltage) / grid.feeder.voltage_v, branch / 3**0.5

    return solve


@pytest.mark.parametrize("limit_binds", [False, True])
def test_min_loss_is_within_two_percent_of_an_ac_optimiser(feeder, limit_binds):
    site, (load_w, load_var, sun_w), _ = feeder
    spans = []
    for customer, net_w, var in zip(site.customers, 0.7 * sun_w - load_w, load_var, strict=True):
        battery_w = 300 * customer.battery.power_kw if customer.battery else 0
        spans.append(Span(net_w, net_w - battery_w, net_w + battery_w, 0, -var, 400 * customer.inverter_kva))
    grid, homes = site.tree, Homes.of(list(site.bus.values()), spans)
    solve = sweep(grid, grid.by_bus(homes.bus, homes.natural_w) + 1j * grid.by_bus(homes.bus, homes.natural_var))

    def measure(dispatch):
        shift_w, shift_var = dispatch.active_w - homes.natural_w, dispatch.reactive_var - homes.natural_var
        return solve(grid.by_bus(homes.bus, shift_w) + 1j * grid.by_bus(homes.bus, shift_var))

    if limit_binds:
        highest_pu = measure(MinLoss().dispatch(grid, homes))[1].max()
        grid = site.replace(grid=site.grid.replace(max_pu=float(highest_pu - 0.003))).tree
    loss_w, voltage_pu, _ = measure(MinLoss().dispatch(grid, homes))

    batteries, inverters = np.flatnonzero(homes.highest_w > homes.natural_w), np.flatnonzero(homes.adjustable_var)
    room = np.append((homes.highest_w - homes.natural_w)[batteries], 1j * homes.adjustable_var[inverters])
    spread = np.eye(len(grid))[:, homes.bus[np.append(batteries, inverters)]] * room

    def margins(x):
        _, voltage, current_a = solve(spread @ x)
        return np.append(100 * (grid.feeder.max_pu - voltage), 1 - current_a / grid.rating_a)

    best = minimize(
        lambda x: solve(spread @ x)[0] / loss_w,
        np.zeros(len(room)),
        method="SLSQP",
        bounds=[(-1, 1)] * len(room),
        constraints={"type": "ineq", "fun": margins},
        options={"ftol": 1e-7, "maxiter": 200},
    )
    assert best.success
    assert best.fun == pytest.approx(1, abs=0.02)
    assert voltage_pu.max() <= grid.feeder.max_pu + 1e-4


@pytest.mark.slow
def test_flexible_loads_are_taken_out_of_the_houses_and_nothing_is_lost(tmp_path):
    def load_wh(flexible):
        import_simbench("1-LV-rural1--2-sw", folder := tmp_path / str(flexible), ["2016-01-11"], flexible=flexible)
        scenario = load_scenario(folder / "site.toml", slots=168, tick_minutes=15)
        loads = [(home, load) for home in scenario.site.customers for load in home.flexible]
        steered_w = sum(scenario.profiles.use_w(*each, scenario.start, 900, 672).sum() for each in loads)
        return (scenario.profiles.means_w(scenario.start, 900, 672)[0].sum() + steered_w) / 4, loads

    (whole_wh, none), (parted_wh, loads) = load_wh(False), load_wh(True)
    assert none == [] and parted_wh == pytest.approx(whole_wh)
    assert sorted(load.kind for _, load in loads) == ["car"] * 7 + ["heat-pump"] * 8
