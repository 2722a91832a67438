"""Simulated streets with phases, through the commands."""

import pytest

from gridpact.units import iso

from helpers import NOON, gridpact_json, write_site
from support.phases import ROOF, row, write_use

PHASES = "abcbcaacb"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Nine homes with loads by chance and a few large roofs, simulated for twelve hours."""
    write_use(folder := tmp_path_factory.mktemp("street"))
    write_site(folder, data(PHASES))
    return folder, gridpact_json("simulate", folder / "site.toml", "--slots", 12, "--out", folder / "run")


def data(phases):
    homes = [
        (ROOF if PHASES[n] == "a" else {}) | {"profile": "use.csv", "load_kw": {f"use{n}": 1}, "phase": phase}
        for n, phase in enumerate(phases)
    ]
    return row(*({key: value for key, value in home.items() if value} for home in homes), length_m=40)


@pytest.mark.xdist_group("phased")
def test_the_report_gives_each_phase_and_the_worst(folder, run):
    path, report = folder
    assert report["baseline_max_pu"] > 1.11 and report["max_pu"] < 1.101 and report["curtailed_kwh"] > 0
    assert report["max_pu"] == report["phases"]["max_pu"][0] and report["min_pu"] == min(report["phases"]["min_pu"])
    assert report["max_loading"] == max(report["phases"]["max_loading"]) and report["worse_off"] == 0
    assert "Highest voltage unbalance" in run("report", path / "run").out
    assert run("replay", path / "run", "--json").json["mismatches"] == 0


@pytest.mark.xdist_group("phased")
def test_phases_are_found_and_a_wrong_site_file_is_named(folder, run, tmp_path):
    def found(phases, expect=0):
        site = write_site(tmp_path, data(phases))
        return run("phases", folder[0] / "run", "--site", site, "--json", expect=expect).json["customers"]

    assert "".join(each["found"] for each in found(["a", *[None] * 8])) == PHASES
    wrong = found("abcbcaacc", expect=1)
    assert [each["customer"] for each in wrong if each["seems_wrong"]] == ["h8"]
    assert min(each["confidence"] for each in wrong) > 0.95


@pytest.mark.xdist_group("phased")
def test_too_short_a_record_is_refused(folder, refused):
    assert "let the site run for a day" in refused("phases", folder[0] / "run", "--until", iso(NOON + 3600))


@pytest.mark.parametrize("kind", ["pv", "chargers"])
def test_a_street_takes_more_with_control_and_more_still_on_three_phases(run, tmp_path, kind):
    site = write_site(tmp_path, row(*({"phase": phase, "load_kw": 0.5} for phase in "abcabc"), length_m=200))

    def placements(name, *options):
        return run("hosting", site, kind, "--out", tmp_path / name, "--placements", 3, "--json", *options).json[
            "placements"
        ]

    single, triple = placements("single", "--most-shed", 10), placements("triple", "--three-phase")
    gains = [each["with_control"] - each["without_control"] for each in single]
    assert min(gains) >= 0 and sum(gains) > 0
    assert sum(each["without_control"] for each in triple) > sum(each["without_control"] for each in single)
    assert placements("again", "--most-shed", 10) == single and (tmp_path / "single/hosting.png").stat().st_size


def test_hosting_agrees_with_arithmetic_and_names_a_street_that_is_full(run, tmp_path):
    # 140 A at 231 V carry 32.3 kW, so four chargers of 7.4 kW, if all are on at once.
    homes = [{"phase": "a", "load_kw": 0.001}] * 6
    site = write_site(tmp_path, row(*homes, length_m=1, transformer={"rating_kva": 630}))
    (one,) = run("hosting", site, "chargers", "--kwh", 60, "--placements", 1, "--out", tmp_path / "a", "--json").json[
        "placements"
    ]
    # With control, the night's 13 hours give about 420 kWh.
    assert one["without_control"] == 4 and one["with_control"] in (6, 7)

    write_site(tmp_path, row({"phase": "a", "load_kw": 40}, length_m=1))
    assert "breaks a limit as it is" in run("hosting", site, "pv", "--out", tmp_path / "b", expect=1).err


def test_hosting_says_which_limits_it_was_not_given(run, refused, tmp_path):
    data, options = row({"phase": "a", "load_kw": 1}), ("pv", "--placements", 1, "--out")
    site = write_site(tmp_path, data | {"grid": data["grid"] | {"transformer": {"rating_kva": 100}}})
    assert not run("hosting", site, *options, tmp_path / "a").err

    line = {key: value for key, value in data["grid"]["lines"][0].items() if key != "rating_a"}
    write_site(tmp_path, data | {"grid": {"busbar": data["grid"]["busbar"], "lines": [line]}})
    assert "no rating for the transformer and 1 more" in run("hosting", site, *options, tmp_path / "b").err

    write_site(tmp_path, data | {"grid": {"busbar": data["customers"][0]["bus"]}})
    assert "nothing limits it" in refused("hosting", site, *options, tmp_path / "c")
