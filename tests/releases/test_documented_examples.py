"""The examples in a release's README and manual, taken from its own pages, still run."""

import json
import re
import shlex
import shutil
import tomllib
from dataclasses import replace

import pytest

from helpers import write_site
from releases.workspace import add_card, add_community, add_network, add_phased_site

# The pages' words that are placeholders, that need a real device, or that would take hours.
STAND_INS = {
    "--slots 8760": "--slots 24",
    "--slots 24 --out RUN": "--slots 2 --out RUN",
    "--slots 8 --chaos SEED": "--slots 2 --tick-minutes 30 --chaos 1",
    "--schedules 10000": "--schedules 4",
    "/media/me/bootfs": "bootfs --wheels wheels",
    "sudo gridpact doctor": "gridpact doctor --config fleet/nodes/pcc/node.toml --wait 0",
    "--meter june.csv": "--meter examples/exports/community.csv",
    "share SITE.toml": "share eeg/site.toml",
    "july.csv fixed.csv": "examples/exports/community.csv",
    "house official.csv": "home-3 examples/exports/cottage.csv",
    "--correct site.toml": "--correct RUN/fleet/nodes/pcc/site.toml",
    "phases RUN [--site SITE.toml]": "phases PHASED --site phased/site.toml",
    "hosting SITE.toml pv": "hosting SITE.toml pv --kw 100 --placements 1",
    "--kw 11 --three-phase": "--kw 11 --three-phase --placements 1",
}
# These need a running site or a real device. test_mixed_site.py runs those of the first kind.
NOT_RUN = re.compile(r"(cap|submit|rollout|status URL)\b|doctor .*--test-control")
# No broker runs here, and the export is of another home.
FINDS_A_FAULT = "doctor", "reconcile"


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [text for language, text in found if language in languages]


def pages(release):
    return [release.source / "README.md", *sorted(release.source.glob("docs/*.md"))]


def commands_of(page):
    text = "".join(blocks(page, "sh", "console")).replace("\\\n", " ")
    for old, new in STAND_INS.items():
        text = text.replace(old, new)
    lines = re.findall(r"^(?:\$ )?gridpact (.*)", text, re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines if not NOT_RUN.match(line)]


def example_site(release):
    return tomllib.loads(blocks(release.source / "docs/site.md", "toml")[0])


@pytest.fixture(scope="module")
def workspace(release, tmp_path_factory):
    """A folder that holds what the examples speak of."""
    folder = tmp_path_factory.mktemp("workspace")
    shutil.copytree(release.source / "examples", folder / "examples")
    shutil.copy(
        write_site(folder, example_site(release) | {"network": {"broker": "127.0.0.1:1"}}), folder / "SITE.toml"
    )
    add_card(folder)
    add_network(folder)
    feeder = release.source / "testbed/examples/rural1/site.toml"
    release.gridpact("testbed", feeder, "--start", "2016-07-04T10:00", "--slots", 2, "--out", "RUN", folder=folder)
    if release.is_from("0.2"):
        release.gridpact("simulate", add_phased_site(folder), "--slots", 12, "--out", "PHASED", folder=folder)
        add_community(release, folder)
    return folder


def run_commands(today, page, workspace, folder):
    folder = shutil.copytree(workspace, folder / page.stem)
    for words in commands_of(page):
        if makes := next((word for word in ("--out", "init") if word in words), None):
            shutil.rmtree(folder / words[words.index(makes) + 1], ignore_errors=True)
        today.gridpact(*words, folder=folder, expect=1 if words[0] in FINDS_A_FAULT and "--correct" not in words else 0)
    return len(commands_of(page))


def test_its_commands_run(release, today, workspace, tmp_path):
    assert sum(run_commands(today, page, workspace, tmp_path) for page in pages(release)) >= 20


def test_its_python_runs_and_prints_what_its_page_shows(release, today):
    page = release.source / "docs/api.md"
    assert today.python("-W", "error", "-c", blocks(page, "python")[0], folder=release.source) == blocks(page, "")[0]


def test_its_controller_runs_from_another_package(release, today, tmp_path):
    page = release.source / "docs/control.md"
    (tmp_path / "my_package.py").write_text(blocks(page, "python")[0])
    (project,) = (piece["project"] for piece in map(tomllib.loads, blocks(page, "toml")) if "project" in piece)
    (name, target), *_ = project["entry-points"]["gridpact.controllers"].items()
    (info := tmp_path / "my_package-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my-package\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[gridpact.controllers]\n{name} = {target}\n")

    today = replace(today, extra_environment={"PYTHONPATH": str(tmp_path)})
    site = write_site(tmp_path, example_site(release))
    assert today.json("simulate", site, "--controller", name, "--out", "run", folder=tmp_path)["traded_kwh"] > 0


def test_its_case_file_clears_the_same(release, today, tmp_path):
    (tmp_path / "case.json").write_text(blocks(release.source / "docs/market.md", "json")[0])
    before, now = (each.json("clear", "case.json", folder=tmp_path)["contracts"] for each in (release, today))
    assert json.dumps(before) == json.dumps([{key: each[key] for key in before[0]} for each in now])


def test_its_pieces_of_site_files_are_accepted(release, today, tmp_path):
    """Each piece is laid over the whole example, and what it says of customers over that one's first."""
    site, checked = example_site(release), 0
    starts = "version", "[network]", "[[customers]]", "[customers."
    if release.is_from("0.2"):
        starts += "[market]", "[control]", "[backup]"
    for text in (text for page in pages(release) for text in blocks(page, "toml")):
        if not text.startswith(starts):
            continue
        piece = tomllib.loads(text)
        given = piece.get("customers", {})
        first, *others = site["customers"]
        first = first | (given[0] if isinstance(given, list) else given) | {"id": first["id"], "bus": first["bus"]}
        if "loads" in first and "flexible" not in first:
            first["flexible"] = [{"kind": kind, "power_kw": 3} for kind in first["loads"]]
            first["home_broker"] = {"url": "mqtt://127.0.0.1"}
        data = site | piece | {"customers": [first, *others]}
        if "region_brokers" in data.get("network", {}):
            data["market"] = {"method": "regional"}
            data["network"]["region_brokers"] = {"region-a": "10.0.3.1"}
        assert today.json("check", write_site(tmp_path, data), folder=tmp_path)["problems"] == []
        checked += 1
    assert checked >= 5


def test_the_guard_notices_an_example_that_no_longer_runs(release, broken, workspace, tmp_path):
    with pytest.raises(AssertionError, match="No such option"):
        run_commands(broken('"--until"', '"--to"'), release.source / "docs/market.md", workspace, tmp_path)
