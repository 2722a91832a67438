"""Every command, flag, JSON field and name that a release had is still there."""

import json
import shutil

import pytest

from helpers import street, write_site
from releases.documents import changes, fields
from releases.installations import HERE
from releases.workspace import add_card, add_community, add_flexible_site, add_network, add_phased_site

# How to see each command's JSON, in this order and in one folder.
JSON_COMMANDS = [
    "check site.toml",
    "clear case.json --method admm",
    "testbed site.toml --slots 2 --out run",
    "testbed site.toml --slots 2 --tick-minutes 30 --chaos 1 --out chaos",
    "simulate site.toml --slots 2 --out simulated",
    "faults --schedules 1",
    "report run",
    "bill run",
    "status run",
    "replay run --alpha 0.1",
    "provision site.toml --out fleet",
    "flash fleet near bootfs --wheels wheels",
    "doctor --config fleet/nodes/near/node.toml --wait 0",
    "study --out study",
    "sweep case.json --alphas 0.2 --out sweep",
    "import meter farm.csv --timezone Europe/Berlin",
    "import tariff prices.csv --timezone UTC",
    "import simbench 1-LV-rural1--2-sw --week 2016-07-04 --out simbench",
    "import pandapower NET.json --out pandapower",
]
JSON_COMMANDS_FROM_0_2 = [
    "share eeg/site.toml --out books",
    "bill books",
    "simulate flexible/site.toml --start 2027-01-15T17:00 --slots 3 --out steered",
    "simulate phased/site.toml --slots 12 --out by-phase",
    "phases by-phase",
    "hosting site.toml pv --kw 100 --placements 1 --out hosting",
    "simulate site.toml --start 2016-07-04 --slots 6 --out metered",
    "reconcile metered near cottage.csv",
]
# These need a running site, so test_mixed_site.py asks them.
LIVE_COMMANDS = ["submit", "rollout"]
# The node has neither a broker nor a meter, and the export is of another home.
FINDS_A_FAULT = "doctor", "reconcile"
# Internal functions that have gone with the code that needed them. Modules, classes and the API never go.
REMOVED = {"gridpact.node.customer.assemble_customer", "gridpact.protocol.accounts.settle"}


def surface(installation, *arguments):
    return json.loads(installation.python(HERE / "surface.py", *arguments, folder=HERE))


def newly_required(old, new):
    """The parameters that an old call does not give, and would now have to."""
    for name, value in new.items():
        if isinstance(value, dict) and name in old:
            yield from (f"{name} {inner}" for inner in newly_required(old[name], value))
        elif isinstance(value, dict) and value.get("required") is True:
            yield f"{name} is new and required"


def lost(release, today, part):
    old, new = surface(release, part), surface(today, part)
    return [*changes(old, new), *newly_required(old, new)]


def lost_names(release, today, folder):
    (folder / "names.json").write_text(json.dumps(surface(release, "names")))
    return set(surface(today, "missing", folder / "names.json")) - REMOVED


def json_fields(installation, release, folder, commands):
    folder.mkdir()
    write_site(folder, street(network={"broker": "127.0.0.1:1"}))
    shutil.copy(release.source / "tests/cases/split-rural1-noon.case.json", folder / "case.json")
    for export in "farm.csv", "cottage.csv":
        shutil.copy(release.source / "examples/exports" / export, folder)
    (folder / "prices.csv").write_text("start,EUR/MWh\n2016-07-04T00:00Z,80.5\n2016-07-04T01:00Z,70.5\n")
    add_card(folder)
    add_network(folder)
    if release.is_from("0.2"):
        add_community(release, folder)
        add_flexible_site(folder)
        add_phased_site(folder)

    def printed(command):
        return installation.json(*command.split(), folder=folder, expect=1 if command.startswith(FINDS_A_FAULT) else 0)

    return fields({command: printed(command) for command in commands})


@pytest.mark.parametrize("part", ["commands", "api"])
def test_commands_flags_and_the_python_api_are_all_there(release, today, part):
    assert lost(release, today, part) == []


def test_every_module_class_and_function_imports_under_its_old_name(release, today, tmp_path):
    assert lost_names(release, today, tmp_path) == set()


def test_every_json_field_is_there(release, today, tmp_path):
    with_json = [
        name.removeprefix("gridpact ") for name, flags in surface(release, "commands").items() if "--json" in flags
    ]
    commands = [*JSON_COMMANDS, *JSON_COMMANDS_FROM_0_2] if release.is_from("0.2") else JSON_COMMANDS
    assert [name for name in with_json if not any(each.startswith(name) for each in commands + LIVE_COMMANDS)] == []

    before = json_fields(release, release, tmp_path / "release", commands)
    assert before - json_fields(today, release, tmp_path / "today", commands) == set()


@pytest.mark.parametrize(
    ("part", "old", "new", "noticed"),
    [
        ("commands", '"--vat", "--vat-percent"', '"--vat"', ".gridpact import tariff.--vat-percent is gone"),
        ("commands", "    status.status,\n", "", ".gridpact status is gone"),
        ("commands", '"--config",', '"--configuration",', ".console_scripts pcc-node.--config is gone"),
        ("api", "def clear(case: Case, *,", "def clear(case: Case, *, how: str,", "clear parameters how is new"),
        ("api", "def traded_kwh(", "def sold_kwh(", ".Outcome.traded_kwh is gone"),
    ],
)
def test_the_guard_notices_a_changed_command_or_api(release, broken, part, old, new, noticed):
    assert any(change.startswith(noticed) for change in lost(release, broken(old, new), part))


def test_the_guard_notices_a_renamed_class(release, broken, tmp_path):
    (name,) = lost_names(release, broken("Credentials", "Secrets"), tmp_path)
    assert name.endswith(".credentials.Credentials")


def test_the_guard_notices_a_renamed_json_field(release, broken, tmp_path):
    commands, today = ["check site.toml"], broken('"problems": checked', '"faults": checked')
    before = json_fields(release, release, tmp_path / "release", commands)
    assert ".check site.toml.problems" in before - json_fields(today, release, tmp_path / "today", commands)
