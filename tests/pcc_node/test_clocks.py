"""Clocks that are wrong, at a home, at the PCC or everywhere."""

import pytest

from gridpact.protocol.records import Committed, Rewound
from gridpact.site import PCC

from helpers import DAY, HOUR, NOON, billed_wh, bills, entries, replayed, restart, stuck, years


def set_clocks(net, error_s):
    for host in net.hosts.values():
        host.clock_error_s = error_s


def committed(net):
    return [(commit.slot - NOON) // HOUR for commit in entries(net, Committed)]


@pytest.mark.parametrize("error_s", [-25 * 365 * DAY, 3 * HOUR])
def test_a_home_with_no_time_server_takes_the_pccs_time_and_says_so(error_s):
    net = years()
    net.hosts["far"].clock_error_s = error_s
    net.run(NOON + 2 * HOUR + 30)
    assert [commit.left_out for commit in entries(net, Committed)] == [{}] * 3 and billed_wh(net, "far") == 8000
    assert any("taking the PCC's time" in text for _, text in net.hosts["far"].warnings)


@pytest.mark.parametrize("error_s", [30 * DAY, -2 * HOUR, -30 * DAY, 1800])
def test_a_time_server_that_is_wrong_for_two_hours_costs_nothing(error_s):
    net = years()
    net.run(NOON + HOUR + 60)
    set_clocks(net, error_s)
    net.run(NOON + 3 * HOUR + 60)
    assert "check its time server" in stuck(net)["clock"]
    set_clocks(net, 0)
    net.run(NOON + 5 * HOUR + 30)
    assert committed(net) == [0, 1, 2, 3, 4, 5] and stuck(net) == {}
    assert [(bill.metered.import_wh, bill.is_estimated) for bill in bills(net, "far")] == [(4000, False)] * 5


@pytest.mark.parametrize("restarts", [False, True])
def test_a_site_that_starts_days_ahead_annuls_that_time_and_bills_each_kwh_once(run, tmp_path, restarts):
    net = years()
    net.run(NOON + HOUR + 60)
    set_clocks(net, 3 * DAY)
    net.hosts[PCC].boots += 1
    restart(net, *net.hosts)
    net.run(NOON + 3 * HOUR + 60)
    assert committed(net)[-1] == 3 * 24 + 3

    set_clocks(net, 0)
    net.hosts[PCC].boots += restarts
    restart(net, *(net.hosts if restarts else ()))
    net.run(NOON + 10 * HOUR + 30)
    assert len(entries(net, Rewound)) == 1 and committed(net)[-3:] == [8, 9, 10] and stuck(net) == {}
    statement = run("bill", replayed(run, net, tmp_path), "--customer", "far", "--json").json["statements"][0]
    assert statement["local_bought_kwh"] + statement["tariff_bought_kwh"] == pytest.approx(40, abs=0.001)


@pytest.mark.parametrize(("back_at", "behind"), [(5, 17), (19, 12)], ids=["long ago", "just now"])
def test_a_clock_that_falls_back_into_a_real_outage_annuls_nothing(back_at, behind):
    net = years()
    net.run(NOON + HOUR)
    net.crash(PCC)
    net.run(NOON + back_at * HOUR)
    net.hosts[PCC].boots += 1
    net.boot(PCC)
    net.run(NOON + 20 * HOUR)
    set_clocks(net, -behind * HOUR)
    net.run(NOON + 25 * HOUR + 30)
    assert entries(net, Rewound) == [] and billed_wh(net, "far") == 25 * 4000


@pytest.mark.parametrize("error_s", [3 * HOUR, -3 * HOUR])
def test_a_step_that_lasts_is_followed_and_no_slot_is_committed_or_billed_twice(error_s):
    net = years()
    net.run(NOON + 60)
    set_clocks(net, error_s)
    net.run(NOON + 32 * HOUR + 30)
    assert committed(net) == sorted(set(committed(net))) and committed(net)[-1] == 32 + error_s // HOUR
    assert billed_wh(net, "far") == 32 * 4000 and stuck(net) == {}


@pytest.mark.parametrize("error_s", [3 * DAY, -3 * HOUR])
def test_a_pcc_whose_program_restarts_on_a_wrong_clock_keeps_the_sites_time(error_s):
    net = years()
    net.run(NOON + HOUR + 60)
    net.crash(PCC)
    set_clocks(net, error_s)
    net.run(NOON + HOUR + 300)
    net.boot(PCC)
    net.run(NOON + 4 * HOUR + 30)
    assert committed(net) == [0, 1, 2, 3, 4] and "check its time server" in stuck(net)["clock"]
    assert [(bill.metered.import_wh, bill.is_estimated) for bill in bills(net, "far")] == [(4000, False)] * 4


def test_a_clock_that_falls_back_further_than_the_site_has_leapt_annuls_nothing():
    net = years()
    net.run(NOON + HOUR + 60)
    for name, host in net.hosts.items():
        net.crash(name)
        host.boots += 1
    net.run(NOON + 21 * HOUR + 60)
    restart(net, *net.hosts)
    net.run(NOON + 32 * HOUR + 60)
    set_clocks(net, -30 * HOUR)
    net.run(NOON + 37 * HOUR + 30)
    assert entries(net, Rewound) == [] and billed_wh(net, "far") == 37 * 4000


def test_a_step_back_that_was_followed_stays_so_after_a_reboot():
    net = years()
    net.run(NOON + 60)
    set_clocks(net, -3 * HOUR)
    net.run(NOON + 25 * HOUR + 60)
    net.hosts[PCC].boots += 1
    restart(net, PCC)
    net.run(NOON + 26 * HOUR + 60)
    assert net.hosts[PCC].machine.context.clock.offset_s == 0


def test_a_pcc_that_has_just_been_switched_on_follows_its_time_server_at_once():
    net = years()
    net.run(NOON + 60)
    net.crash(PCC)
    net.run(NOON + 10 * HOUR + 60)
    net.hosts[PCC].switched_on, net.hosts[PCC].clock_error_s = net.now, -10 * HOUR
    net.boot(PCC)
    net.run(net.now + 600)
    net.hosts[PCC].clock_error_s = 0
    net.run(NOON + 13 * HOUR + 30)
    assert committed(net)[-3:] == [11, 12, 13] and billed_wh(net, "far") == 13 * 4000
