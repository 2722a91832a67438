"""Each numbered folder holds files as a release wrote them. They never change, and must open for ever."""

import json
import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

import pytest

from broker.keeper import KeeperConfig
from deploy.bundles.numbering import read_stamp, stamp, values_at
from deploy.bundles.provisioning import Manifest
from deploy.remote.pcc_connection import AdminConfig
from der_node.catalogue import Catalogue
from gridpact.devices.tables import InverterTable
from gridpact.files import read_toml
from gridpact.ledger.reader import open_ledger
from gridpact.ledger.store import open_store
from gridpact.member.assembly import boot_member
from gridpact.member.config import CustomerConfig
from gridpact.node.updates.installation import Installation
from gridpact.node.updates.settings import read_authority_key
from gridpact.protocol import wire
from gridpact.protocol.machine import Effects
from gridpact.protocol.messages import Message
from gridpact.site import ADMIN, PCC, Site
from gridpact.units import iso
from pcc_node.config import CoordinatorConfig, Members, PccConfig
from pcc_node.upkeep import Depot
from testbed.run_folder import read_physics

from helpers import ADMIN_IDENTITY, HOUR, network, restart
from support.phases import row

FORMATS = sorted(Path(__file__).parent.glob("[0-9]*"))
# What a site that plans and shares adds to version 1.
PLANNING = Path(__file__).parent / "planning"
# What a battery's hedge adds to messages and stores.
HEDGED = Path(__file__).parent / "hedged"
# What several tariffs add to a plan.
STAKES = Path(__file__).parent / "stakes"
# What a plan that reaches a limit adds.
AT_LIMIT = Path(__file__).parent / "at_limit"
# What registers, dates and recovery add, in databases of schema version 2.
DATED = Path(__file__).parent / "dated"
# What flexible loads and the household's page add.
FLEXIBLE = Path(__file__).parent / "flexible"
# What a car that is plugged in, and is to be full, adds to a store.
ARRIVAL = Path(__file__).parent / "arrival"
# What stopping a car early, or on other phases than its battery, adds.
LAST_RESORT = Path(__file__).parent / "last_resort"
# What the drivers that take tables, evcc and Home Assistant add.
DEVICES = Path(__file__).parent / "devices"
# What members with no node add.
EXPORTS = Path(__file__).parent / "exports"
# What phases, envelopes and caps add.
PHASES = Path(__file__).parent / "phases"
# What rollouts add.
UPKEEP = Path(__file__).parent / "upkeep"
# What telling why PV was shed adds to a run folder.
SHED = Path(__file__).parent / "shed"
# What no other folder has a sample of.
EVERY_FIELD = Path(__file__).parent / "every_field"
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


def messages(folder):
    return [line.split(b" ", 1) for line in (folder / "messages.txt").read_bytes().splitlines()]


def holds(new, old):
    """A later release may add fields, and do nothing else."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize(
    "folder",
    [*FORMATS, PLANNING, HEDGED, STAKES, AT_LIMIT, DATED, FLEXIBLE, LAST_RESORT, EXPORTS, PHASES, UPKEEP, EVERY_FIELD],
    ids=lambda path: path.name,
)
def test_messages_are_still_understood_and_still_written_so(folder):
    hosts = network(market={"method": "regional"}).hosts | network(**row({}, {})).hosts
    for topic, payload in messages(folder):
        old = json.loads(payload)["message"]
        sender = hosts[old["sender"]].identity if old["sender"] != ADMIN else ADMIN_IDENTITY
        body = wire.unseal(payload, site=sender.site, sender=sender.name, key=sender.key, to=old["to"])
        packet = wire.seal(sender, old["to"], body)
        assert packet.topic == topic.decode() and holds(json.loads(packet.payload)["message"], old)


def test_every_kind_of_message_has_an_example():
    folders = [path.parent for path in Path(__file__).parent.glob("*/messages.txt")]
    kinds = {type(wire.peek(payload).body) for folder in folders for _, payload in messages(folder)}
    assert kinds == set(get_args(Message))


@pytest.mark.parametrize(("name", "has_offers"), [("without-offers", False), ("with-offers", True)])
def test_simulated_ledgers_still_replay(run, name, has_offers):
    replayed = run("replay", Path(__file__).parent / "simulated" / f"{name}.sqlite", "--json").json
    assert (replayed["slots"], replayed["mismatches"], replayed["contracts_recomputed"]) == (2, 0, has_offers)


def test_other_terms_need_offers(refused):
    assert "no offers" in refused(
        "replay", Path(__file__).parent / "simulated/without-offers.sqlite", "--json", "--alpha", 0
    )


@pytest.mark.parametrize(
    ("name", "cents", "energies_wh"), [("store", (69, 0), (-3552, 0)), ("within-a-slot", (6, 1), (-287, -97))]
)
def test_a_homes_lead_over_its_twin_still_opens(tmp_path, name, cents, energies_wh):
    copy = shutil.copy(HEDGED / f"{name}.sqlite", tmp_path / "store.sqlite")
    with open_store(copy, network().hosts["far"].identity) as store:
        (lead,) = (record for record in store.state() if record.kind == "lead")
    assert (round(lead.money / 1e7), round(lead.slot_money / 1e7)) == cents
    assert (round(lead.more_wh), round(lead.slot_wh)) == energies_wh


def test_a_plan_at_a_limit_still_opens(tmp_path):
    copy = shutil.copy(AT_LIMIT / "store.sqlite", tmp_path / "store.sqlite")
    with open_store(copy, network().hosts["far"].identity) as store:
        assert max(record.plan.at_limit for record in store.state() if record.kind == "stance") > 0.1


def test_the_files_of_a_site_that_plans_still_open_and_replay(run, tmp_path):
    copy = shutil.copytree(PLANNING, tmp_path / "copy")
    assert read_toml(copy / "site.toml", Site).control.plans and read_toml(copy / "der.toml", CustomerConfig).sharing
    with open_store(copy / "store.sqlite", network().hosts["far"].identity) as store:
        assert {"stance", "unshared", "lead"} <= {record.kind for record in store.state()}

    assert run("replay", copy, "--store", copy / "store.sqlite", "--json").json["mismatches"] == 0
    assert run("report", copy, "--json").json["shared_kwh"] > 0


def test_the_files_of_a_site_with_dates_still_open_and_replay(run, tmp_path):
    copy = shutil.copytree(DATED, tmp_path / "copy")
    site, der, pcc = (read_toml(copy / f"{name}.toml", MODELS[name]) for name in ("site", "der", "pcc"))
    assert (len(site.eras), len(der.changes), pcc.backup.keep) == (3, 2, 3)
    with open_store(copy / "ledger.sqlite", network().hosts[PCC].identity) as store:
        assert {"clock", "corrections", "sent"} <= {record.kind for record in store.state()}

    assert run("replay", copy, "--store", copy / "store.sqlite", "--json").json["mismatches"] == 0
    (far,) = run("bill", copy, "--customer", "far", "--json").json["statements"]
    assert far["local_bought_kwh"] + far["tariff_bought_kwh"] == pytest.approx(11 * 4 + 0.5)


def test_the_files_of_a_home_with_flexible_loads_still_open(tmp_path):
    copy, identity = shutil.copytree(FLEXIBLE, tmp_path / "copy"), network().hosts["far"].identity
    config = read_toml(copy / "load.toml", CustomerConfig)
    assert config.home.flexible == read_toml(copy / "site.toml", Site).customer["far"].flexible and config.page.token
    with open_store(copy / "store.sqlite", identity) as store:
        member = boot_member(config, identity, None, store.state())
    assert member.household.choices.cars["car"].by == "06:30" and member.trader.offers.outlook.gains.crowding
    assert member.household.loads.all["heat-pump"].needs.band_wh > 500


def test_the_store_of_a_home_whose_car_is_plugged_in_still_opens(tmp_path):
    copy = shutil.copy(ARRIVAL / "store.sqlite", tmp_path / "store.sqlite")
    with open_store(copy, network().hosts["far"].identity) as store:
        state = {record.key: record for record in store.state()}
    arrival = state["arrival/car"]
    assert (iso(arrival.time), arrival.seen_at - arrival.time) == ("2027-01-15T18:00:00Z", HOUR)
    assert arrival.charged_wh == 11_000 and state["choices"].cars["car"].until_full


def test_the_files_of_homes_with_every_driver_still_open(run):
    site, der = read_toml(DEVICES / "site.toml", Site), read_toml(DEVICES / "der.toml", CustomerConfig)
    assert run("check", DEVICES / "site.toml", "--json").json["problems"] == []
    assert der.inverter.table == read_toml(DEVICES / "battery.toml", InverterTable)
    assert (der.meter, der.loads) == (site.customer["far"].meter, site.customer["far"].loads)


def test_a_site_goes_on_from_the_files_of_release_0_1_0_and_its_ledger_replays_as_one(run, tmp_path):
    copy = shutil.copytree(FORMATS[0], tmp_path / "copy")
    with open_ledger(copy) as ledger:
        site, slot = ledger.configuration().site, max(ledger.slots())
    net = network(slot + 60, **site.model_dump())
    pcc = net.hosts[PCC]

    with open_store(copy / "ledger.sqlite", pcc.identity) as store:
        pcc.entries, pcc.state = [row.entry for row in store.archive.rows()], {each.key: each for each in store.state()}
        count, read_until = len(pcc.entries), pcc.state["meters"].read_until
        restart(net, PCC)
        net.run(slot + 3 * HOUR + 30)
        store.apply(Effects(pcc.entries[count:]))

    # Its homes are on new cards here, which nothing in the old ledger can make up for.
    replayed = run("replay", copy, "--store", copy / "store.sqlite", "--json", expect=1).json
    assert replayed["mismatches"] == 0 and replayed["slots"] >= 5
    gaps = {each["customer"]: (each["from"], each["until"]) for each in replayed["gaps"]}
    assert gaps == {name: (iso(last + HOUR), iso(slot + HOUR)) for name, last in read_until.items()}


def test_the_files_of_a_community_that_shares_still_open_and_replay(run):
    folder = Path(__file__).parent / "community"
    assert read_toml(folder / "site.toml", Site).keys == {"anna": 0.75, "ben": 0.25}
    assert run("replay", folder, "--json").json["mismatches"] == 0
    _, _, ben = run("bill", folder, "--json").json["statements"]
    assert (ben["local_purchases"], ben["tariff_bought_kwh"]) == (pytest.approx(24 * 0.12), 22 * 1 + 2 * 5)


def test_the_files_of_a_site_with_members_who_have_no_node_still_open_and_replay(run, tmp_path):
    copy = shutil.copytree(EXPORTS, tmp_path / "copy")
    assert read_toml(copy / "site.toml", Site).nodes == ["sun", "near"]
    assert read_toml(copy / "admin.toml", AdminConfig).id in read_toml(copy / "members.toml", Members).senders
    assert run("replay", copy, "--json").json["mismatches"] == 0
    assert run("bill", copy, "--customer", "shop", "--json").json["statements"][0]["local_bought_kwh"] == 3


def test_the_files_of_a_site_with_phases_still_open_and_replay(run, tmp_path):
    copy = shutil.copytree(PHASES, tmp_path / "copy")
    site = read_toml(copy / "site.toml", Site)
    assert site.wiring["h1"].loads == {"car": (0.5, 0.5, 0)} and site.tree.zero_sequence_ohm[0] == 0.01 + 0.03j
    with open_store(copy / "store.sqlite", network(**row({}, {})).hosts["h1"].identity) as store:
        assert {"envelope", "cap"} <= {record.kind for record in store.state()}
    assert run("replay", copy, "--store", copy / "store.sqlite", "--json").json["mismatches"] == 0
    assert "h1 is capped at 4.2 kW" in run("report", copy).out


def test_what_a_rollout_has_left_on_a_device_and_at_the_pcc_still_counts(tmp_path):
    copy = shutil.copytree(UPKEEP, tmp_path / "copy")
    shutil.copytree(UPKEEP, copy / "data/updates")
    current = Installation(copy / "node.toml").current
    assert current.differences == [("node.toml tariff.retail_price", "0.3", "0.4")]
    held = Depot(copy, copy)._saved.changes["near"]
    assert held.verified(read_authority_key(copy), "street").number == current.number
    assert read_toml(copy / "broker.toml", KeeperConfig).id == "pcc.keeper"


def test_a_run_folder_still_says_why_pv_was_shed():
    (physics,) = read_physics(SHED)
    assert (physics.market.curtailed_for_price_wh, physics.market.shed_for_limits_wh) == (4096.95, 0)
    assert round(physics.baseline.shed_for_limits_wh) == 3468


def test_a_fleets_history_still_tells_that_a_bundle_has_not_changed(tmp_path):
    fleet = shutil.copytree(EVERY_FIELD / "fleet", tmp_path / "fleet")
    bundle = fleet / "nodes/near"
    for name in "requirements.txt", "gridpact-0.2.0-py3-none-any.whl", "gridpact@near.service":
        (bundle / name).write_text(name)

    before = read_stamp(bundle)
    assert values_at(fleet, "near", before.number)["node.toml tariff.retail_price"] == "0.3"
    assert stamp(fleet, "near", bundle) == before


async def test_drivers_still_find_what_their_devices_were_set_to_before(tmp_path):
    for path in EVERY_FIELD.glob("*.found"):
        shutil.copy(path, tmp_path)
    with_sunspec, with_evcc = (read_toml(folder / "der.toml", CustomerConfig) for folder in (FORMATS[0], DEVICES))

    with ExitStack() as stack:
        first, second = (
            Catalogue(each, tmp_path / "node.toml", stack, "store.sqlite") for each in (with_sunspec, with_evcc)
        )
        assert first.inverter(with_sunspec.home, print)._writer._ceiling_percent == 70
        assert second.load(with_evcc.home.flexible[0], print)._endpoint._owners_a == 13

    let_go = second._found("load-van")
    assert let_go.value is None and not let_go.is_first_start
