"""Each mistake gets exit 2 and one line that names the file, the place and the fix."""

import json

import pytest

from testbed.processes import free_port

from helpers import CASES, street, write_site


def line(name, start, end, length_m=10):
    return {"id": name, "from": start, "to": end, "length_m": length_m}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda site: site["grid"]["lines"].append(line("x", "b2", "b3")), 'line "x" closes a loop'),
        (lambda site: site["grid"]["lines"].append(line("x", "b8", "b9")), 'line "x" is an island'),
        (lambda site: site["grid"]["lines"][1].update(length_m=-40), '"l2": length_m is -40; it must be above 0'),
        (lambda site: site.update(market={"alpah": 0.1}), 'market: unknown key "alpah"; did you mean "alpha"?'),
        (lambda site: site.update(market={"alpha": 1}), "market: alpha is 1; it must be below 1"),
        (lambda site: site.update(timezone="Berlin"), 'timezone is "Berlin"; use a name from the tz database'),
        (lambda site: site.update(timing={"slot_minutes": 25}), "slot_minutes is 25; it must divide an hour"),
        (lambda site: site.update(control={"controller": "best"}), "choose one of cbsc, min-loss, peak-shaving"),
        (lambda site: site.update(version=2), "version is 2; it must be 1"),
        (lambda site: site["customers"][1].update(id="sun"), 'the id "sun" is used twice'),
        (lambda site: site["customers"][1].update(id="a/#"), 'id is "a/#"; use up to 48 letters'),
        (lambda site: site["customers"][1].update(id="pcc"), "are taken; rename it"),
        (lambda site: site["customers"][1].update(bus="b7"), '"near": no line reaches the bus "b7"'),
        (lambda site: site["customers"][1].update(tariff="x"), '"near": tariff must name one of [tariffs]: flat'),
        (lambda site: site["customers"][1].update(load_kw=-2), '"near": load_kw is -2; it must be at least 0'),
        (lambda site: site["customers"][1].update(load_kw=float("nan")), "load_kw is NaN; it must be a finite"),
        (lambda site: site["customers"][1].update(load_kw=2000), "raise connection_kw"),
        (lambda site: site["customers"][1].update(profile="p.csv", load_kw="x"), 'the profile "p.csv" does not exist'),
        (lambda site: site["tariffs"]["flat"].update(retail_price="0,30"), 'retail_price is "0,30"'),
    ],
)
def test_a_bad_site(refused, tmp_path, spoil, message):
    spoil(data := street())
    error = refused("testbed", write_site(tmp_path, data), "--out", tmp_path / "run")
    assert error.startswith(f"{tmp_path / 'site.toml'}: ") and message in error
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda case: case["sellers"][0].update(surplus_kwh=-1),
            'sellers "G1": surplus_kwh is -1; it must be at least 0',
        ),
        (lambda case: case["buyers"][1].update(demand_kwh=float("nan")), 'buyers "L2": demand_kwh is NaN'),
        (lambda case: case["buyers"][1].update(demand_kwh=True), "demand_kwh is true; it must be a number"),
        (lambda case: case["buyers"][1].pop("retail_price"), 'buyers "L2": retail_price is missing'),
        (lambda case: case["buyers"][1].update(id="G1"), 'the id "G1" is used twice'),
        (lambda case: case["pairs"][2].update(seller="G9"), 'pairs entry 3: "G9" is not a seller'),
        (lambda case: case["pairs"].append(case["pairs"][0]), '"G1" to "L1" is listed twice'),
        (lambda case: case.update(alpha=-0.1), "alpha is -0.1; it must be at least 0"),
        (lambda case: case["sellers"][0].update(feed_in_price=-1), 'has a negative feed_in_price; use rule "split"'),
    ],
)
def test_a_bad_case(refused, tmp_path, spoil, message):
    spoil(case := json.loads((CASES / "paper-tight.case.json").read_text()))
    (path := tmp_path / "case.json").write_text(json.dumps(case))
    error = refused("clear", path, "--json")
    assert error.startswith(f"{path}: ") and message in error


@pytest.mark.parametrize("text", ["", "[]", '{"alpha": 0.1, "alpha": 0.2}', "[" * 100_000, "\0\xff\1"])
def test_a_file_that_is_no_case(refused, tmp_path, text):
    (path := tmp_path / "case.json").write_text(text)
    assert refused("clear", path).startswith(f"{path}: ")


def test_an_unreachable_broker(refused, tmp_path):
    site, port = write_site(tmp_path, street()), free_port()
    error = refused("testbed", site, "--out", tmp_path / "run", "--broker-url", f"mqtt://127.0.0.1:{port}")
    assert f"no MQTT broker answers at 127.0.0.1:{port}" in error


def test_an_earlier_run_is_never_overwritten(refused, tmp_path):
    assert "is not empty" in refused("testbed", write_site(tmp_path, street()), "--out", tmp_path)


def test_a_folder_that_is_no_run(refused, tmp_path):
    assert "no such file" in refused("report", tmp_path)
    (tmp_path / "ledger.sqlite").write_text("not a database, but long enough to be mistaken for one" * 9)
    assert "damaged or not a database" in refused("report", tmp_path)
