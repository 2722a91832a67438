"""A PCC's ledger of twelve hours, held against exports that differ from it in known ways."""

import tomllib

import pytest

from gridpact.site import PCC
from gridpact.units import iso

from helpers import HOUR, NOON, billed_wh, install, save, street, write_site, years

KWH = [3, 5, 2, 7, 4, 1, 6, 8, 2, 5, 3, 9]


def powers(name, time):
    hour = int(time - NOON) // HOUR
    return [1000 * KWH[hour] if name == "far" and 0 <= hour < len(KWH) else 0, 0, 0]


@pytest.fixture
def net():
    (net := years(powers=powers)).run(NOON + len(KWH) * HOUR + 60)
    return net


def official(folder, values=KWH, shift_h=0, header="import kWh,export kWh"):
    rows = (f"{iso(NOON + (n + shift_h) * HOUR)},{kwh},0\n" for n, kwh in enumerate(values) if kwh is not None)
    (folder / "official.csv").write_text(f"start,{header}\n" + "".join(rows))
    return folder / "official.csv"


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({}, []),
        ({"values": [1.01 * kwh for kwh in KWH]}, []),
        ({"shift_h": -1}, ["60 minutes later"]),
        ({"values": [kwh / 4 for kwh in KWH]}, ["4 times"]),
        ({"header": "export kWh,import kWh"}, ["swapped"]),
        ({"values": [2 * kwh for kwh in KWH], "shift_h": 2}, ["120 minutes earlier", "0.5 times"]),
        ({"values": [*KWH[:4], None, None, *KWH[6:]]}, [f"The export has no values from {iso(NOON + 4 * HOUR)}"]),
        ({"values": [*KWH[:-1], 10]}, ["1 slots differ by 1.000 kWh"]),
    ],
)
def test_what_differs_is_named(run, net, tmp_path, changes, named):
    arguments = save(net, tmp_path / "ledger"), "far", official(tmp_path, **changes), "--json"
    found = run("reconcile", *arguments, expect=int(bool(named))).json["differences"]
    assert len(found) == len(named) and all(text in each["text"] for text, each in zip(named, found, strict=True)), (
        found
    )


def test_the_official_values_become_corrections_once(run, net, tmp_path):
    site, export = write_site(tmp_path, street()), official(tmp_path, [1, 5, 2.5, *KWH[3:]])
    arguments = save(net, tmp_path / "before"), "far", export, "--correct", site, "--json"
    assert [run("reconcile", *arguments).json["added"] for _ in range(2)] == [2, 0]

    install(net, PCC, corrections=tomllib.loads(site.read_text())["corrections"])
    net.run(NOON + (len(KWH) + 1) * HOUR + 60)
    assert billed_wh(net, "far") == 1000 * (sum(KWH) - 1.5)
    after = save(net, tmp_path / "after")
    assert "They agree" in run("reconcile", after, "far", export).out
    run("replay", after)


def test_an_export_of_one_direction_corrects_nothing_of_the_other(run, net, tmp_path):
    site, export = write_site(tmp_path, street()), tmp_path / "sold.csv"
    export.write_text(
        "start,export kWh\n" + "".join(f"{iso(NOON + n * HOUR)},{kwh}\n" for n, kwh in enumerate([0, 2, 0]))
    )
    run("reconcile", save(net, tmp_path / "ledger"), "far", export, "--correct", site)
    corrections = tomllib.loads(site.read_text())["corrections"]
    assert [(each["import_kwh"], each["export_kwh"]) for each in corrections] == [(0, 2)]


def test_a_direction_that_the_export_lacks_is_no_difference(run, net, tmp_path):
    (export := tmp_path / "sold.csv").write_text(f"start,export kWh\n{iso(NOON)},0\n{iso(NOON + HOUR)},0\n")
    assert run("reconcile", save(net, tmp_path / "ledger"), "far", export, "--json").json["differences"] == []


def test_it_passes_on_the_readers_warning_and_takes_the_hint_that_settles_it(run, net, tmp_path):
    (export := tmp_path / "sold.csv").write_text(f"start,kWh\n{iso(NOON)},0\n{iso(NOON + HOUR)},0\n")
    arguments = "reconcile", save(net, tmp_path / "ledger"), "far", export
    assert "Nothing says which way" in run(*arguments, expect=1).err
    assert not run(*arguments, "--direction", "export").err
