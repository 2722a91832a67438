"""Each numbered folder holds files as a release wrote them. They never change, and must open for ever."""

import shutil
from pathlib import Path

import pytest

from deploy.rollout import Manifest
from gridpact.files import read_toml
from gridpact.node.config import CustomerConfig
from gridpact.node.store import open_store
from gridpact.site import PCC, Site
from pcc_node.config import CoordinatorConfig, Members, PccConfig

from helpers import network

FORMATS = sorted(Path(__file__).parent.glob("[0-9]*"))
MODELS = {
    "site": Site,
    "pcc": PccConfig,
    "der": CustomerConfig,
    "coordinator": CoordinatorConfig,
    "members": Members,
    "fleet": Manifest,
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_configuration_still_opens(folder, name):
    assert read_toml(folder / f"{name}.toml", MODELS[name]).version == int(folder.name)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_databases_still_open_whole_and_replay(run, tmp_path, folder):
    copy, hosts = shutil.copytree(folder, tmp_path / "copy"), network().hosts
    for file, node, kind in ("ledger", PCC, "unsettled"), ("store", "sun", "past-day"):
        with open_store(copy / f"{file}.sqlite", hosts[node].identity) as store:
            assert kind in {record.kind for record in store.state()}

    replayed = run("replay", copy, "--store", copy / "store.sqlite", "--json").json
    assert (replayed["slots"], replayed["mismatches"]) == (3, 0)
    assert run("report", copy, "--json").json["traded_kwh"] > 0
