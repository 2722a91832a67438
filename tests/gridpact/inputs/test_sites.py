"""Starting a site, checking it, and the tutorial."""

import re
import shlex
import shutil

import pytest

from helpers import ROOT, street, write_site


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_starter_site_trades_even_after_notepad_has_saved_it(run, refused, tmp_path, encoding):
    run("init", tmp_path)
    assert "exists already" in refused("init", tmp_path)
    text = (path := tmp_path / "site.toml").read_text().replace("Our street", "Mühlenstraße")
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))

    assert "has no problems" in run("check", path).out
    assert "Mühlenstraße" in run("simulate", path, "--slots", 1, "--out", tmp_path / "run").out


def test_check_reports_every_problem_in_one_pass(run, tmp_path):
    data = street(market={"alpha": 2, "alpah": 0}, control={"controller": "best"})
    data["grid"]["lines"][0]["length_m"] = -1
    data["grid"]["lines"].append({"id": "x", "from": "b2", "to": "b3", "length_m": 9})
    data["tariffs"] |= {"spot": {"retail_price": {"file": "none.csv"}}, "odd": {"retail_price": "0,3"}}
    data["customers"] = [
        {"id": "a", "bus": "b9", "tariff": "flat", "load_kw": 900},
        {"id": "a", "bus": "b1", "tariff": "flat", "profile": "gone.csv", "battery": {"capacity_kwh": 0}},
        {"id": "b c", "bus": "b1", "tariff": "cheap", "profile": "bare.csv"},
    ]
    (tmp_path / "bare.csv").write_text("start,value\n2025-06-13 00:00,2\n2025-06-13 01:00,1")

    problems = run("check", write_site(tmp_path, data), "--json", expect=2).json["problems"]
    expected = [
        "alpha is 2", '"alpah"', "length_m is -1", "closes a loop", 'retail_price is "0,3"', "capacity_kwh is 0",
        "power_kw is missing", 'id is "b c"', "used twice", '"b9"', "tariff must name", '"best"', "none.csv",
        "gone.csv", "unit = …", "raise connection_kw",
    ]  # fmt: skip
    assert [text for text in expected if not any(text in problem for problem in problems)] == []
    assert len(problems) == len(expected)


@pytest.mark.parametrize(
    "text", ["", "grid = 3\ncustomers = [1]", "[grid]\nlines = [1, {}]\n[[customers]]", "tariffs = 1"]
)
def test_check_survives_a_site_with_nothing_right(run, tmp_path, text):
    (tmp_path / "site.toml").write_text(text)
    assert len(run("check", tmp_path / "site.toml", "--json", expect=2).json["problems"]) >= 4


def test_the_tutorial(run, tmp_path, monkeypatch):
    """Each command must print the lines that the page shows under it."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "tutorial.md").read_text().replace("\\\n", "")
    steps = re.findall(r"^\$ gridpact (.+)\n((?:[^$`].*\n|\n)*)", page, re.MULTILINE)
    assert len(steps) >= 4

    for command, shown in steps:
        if "with-car" in command:
            site = tmp_path / "street/site.toml"
            site.write_text(site.read_text() + re.search("```toml\n(.*?)```", page, re.DOTALL)[1])
        printed = [line.split() for line in run(*shlex.split(command)).out.splitlines()]
        assert [line for line in shown.splitlines() if line != "…" and line.split() not in printed] == []


def test_init_warns_where_no_time_zone_is_given_for_an_export(run, tmp_path):
    (export := tmp_path / "house.csv").write_text("time,import kWh\n2026-06-01 12:00,1\n2026-06-01 13:00,2\n")
    assert "taken as UTC" in run("init", tmp_path / "a", "--meter", export).err
    assert not run("init", tmp_path / "b", "--meter", export, "--timezone", "Europe/Berlin").err
