"""pandapower's own networks, imported and then held to pandapower's power flow."""

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest

from gridpact.files import read_toml
from gridpact.grid.power_flow import power_flow
from gridpact.site import Site

pytestmark = [pytest.mark.xdist_group("pandapower"), pytest.mark.filterwarnings("ignore")]


@pytest.fixture
def imported(run, tmp_path):
    def imported(net, *options, expect=0):
        pp.to_json(net, str(tmp_path / "net.json"))
        result = run("import", "pandapower", tmp_path / "net.json", "--out", tmp_path / "site", *options, expect=expect)
        return (None, result.err) if expect else (read_toml(tmp_path / "site" / "site.toml", Site), result.out)

    return imported


def assert_same_voltages(site, net):
    pp.runpp(net, numba=False)
    watts = [1000 * ((each.pv_kw or 0) - (each.load_kw or 0)) for each in site.customers]
    var = [-1000 * (each.load_kvar or 0) for each in site.customers]
    bus = np.array(list(site.bus.values()))
    flow = power_flow(site.tree, site.tree.by_bus(bus, watts), site.tree.by_bus(bus, var))
    theirs = [net.res_bus.vm_pu[int(each.id.removeprefix("home-"))] for each in site.customers]
    assert flow.voltage_pu[bus] == pytest.approx(theirs, abs=5e-4)


@pytest.mark.parametrize(
    ("make", "customers"),
    [
        (networks.create_kerber_dorfnetz, 57),
        (networks.kb_extrem_landnetz_freileitung, 26),
        (lambda: networks.create_dickert_lv_network("long", "C&OHL", "multiple", "average"), 90),
        (networks.create_cigre_network_lv, 15),
        (networks.ieee_european_lv_asymmetric, 55),
    ],
)
def test_published_networks(imported, run, tmp_path, make, customers):
    site, _ = imported(net := make())
    assert len(site.customers) == customers
    assert_same_voltages(site, net)
    report = run("simulate", tmp_path / "site" / "site.toml", "--slots", 1, "--out", tmp_path / "run", "--json").json
    assert report["slots_cleared"] == 1


def test_one_of_several_transformers(imported):
    site, output = imported(networks.create_cigre_network_lv(), "--transformer", 0)
    assert (len(site.customers), site.grid.transformer.rating_kva) == (6, 500) and '"Load I2"' in output


def ring():
    net = pp.create_empty_network()
    high, *low = pp.create_bus(net, 20), *pp.create_buses(net, 5, 0.4)
    pp.create_ext_grid(net, high, vm_pu=1.02)
    pp.create_transformer(net, high, low[0], "0.4 MVA 20/0.4 kV", tap_pos=-1)
    for number, (start, end) in enumerate([(0, 1), (1, 2), (2, 0), (2, 3)]):
        pp.create_line(net, low[start], low[end], 0.1, "NAYY 4x50 SE", name=f"cable {number}")
    pp.create_switch(net, low[3], low[4], "b")
    pp.create_loads(net, low[1:], 0.01, scaling=0.5)
    pp.create_sgen(net, low[4], 0.02)
    return net


def test_a_loop_is_named(imported):
    assert 'a loop is closed by line 2 "cable 2"' in imported(ring(), expect=2)[1]


def test_switches_taps_and_whatever_is_out_of_service_are_honoured_and_named(imported):
    net = ring()
    pp.create_switch(net, 1, 2, "l", closed=False)
    pp.create_shunt(net, 2, 0)
    net.load.loc[0, "in_service"] = False
    site, output = imported(net)

    assert [each.id for each in site.customers] == ["home-3", "home-4", "home-5"]
    assert_same_voltages(site, net)
    assert all(text in output for text in ('open switch: line 2 "cable 2"', "grid: load 0", "not modelled: shunt 0"))


@pytest.mark.parametrize("text", ["[]", "{}", '{"_object": {"bus": {"_class": "DataFrame", "_object": "3"}}}'])
def test_a_file_that_is_no_network(refused, tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    assert "not a whole pandapower" in refused("import", "pandapower", tmp_path / "net.json", "--out", tmp_path / "x")
