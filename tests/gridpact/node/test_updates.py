"""What a node takes from its PCC, which is not trusted with it, and what is left of that after a power cut."""

import asyncio
import base64
import itertools
import json
import os
import shutil
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from deploy.bundles.numbering import read_stamp
from deploy.bundles.provisioning import provision_fleet
from deploy.certificates.credentials import read_signer
from deploy.remote.rolling_out import Target
from gridpact.errors import InputError
from gridpact.files import read_toml, write_file
from gridpact.market.settlement import Prices
from gridpact.member.assembly import _own_prices
from gridpact.member.config import CustomerConfig
from gridpact.node.config import read_signing_key
from gridpact.node.program import _is_a_bundle
from gridpact.node.runner import Parts
from gridpact.node.updates import launcher, settings
from gridpact.node.updates.agent import Agent, trial_times_s
from gridpact.node.updates.installation import Generation, Installation
from gridpact.node.updates.parcels import Parcels, chunk_of, parcel_of
from gridpact.protocol.signing import Identity
from gridpact.protocol.upkeep import CHUNK_BYTES, Change, Chunk, Fetch, NodeView, SignedChange, Update
from gridpact.runtime import cancel_all
from gridpact.site import ADMIN, PCC
from gridpact.timing import Timing
from pcc_node.upkeep import Depot

from helpers import street, write_site


def provision(folder, price):
    tariffs = {"flat": {"retail_price": price, "feed_in_price": 0.08}}
    provision_fleet(write_site(folder, street(tariffs=tariffs)), folder / "fleet")


def change_for(folder, name="near", signer=None, **fields):
    """Return it signed, with its sealed settings."""
    bundle = folder / "fleet/nodes" / name
    sealed, stamp = (
        settings.seal(settings.read_settings(bundle), read_signing_key(bundle / "signing.key")),
        read_stamp(bundle),
    )
    own = {"site": "street", "node": name, "number": stamp.number, "program": "load_node", "software": stamp.software}
    change = Change(**own | fields, settings=parcel_of("settings", sealed), wheels=[])
    return SignedChange.of(change, signer or read_signer(folder / "fleet/authority", "street")), sealed


@pytest.fixture
def device(tmp_path):
    """Near's, as it was installed at 30 ct. It has no change that is offered before that one."""
    provision(tmp_path, 0.2)
    older = change_for(tmp_path)
    provision(tmp_path, 0.3)
    (shutil.copytree(tmp_path / "fleet/nodes/near", tmp_path / "device") / "data").mkdir()
    provision(tmp_path, 0.4)
    return Installation(tmp_path / "device/node.toml"), older


def price(installation):
    return read_toml(installation.config_of(installation.current), CustomerConfig).tariff.retail_price


async def offer(installation, signed, sealed, sender=PCC, **more):
    """To a newly started agent, for a hundred ticks."""
    config, ticks = read_toml(installation.config, CustomerConfig), itertools.count()
    parts = Parts(config, installation.config.parent, None, None, None, can_adopt=lambda _: True, **more)
    log = SimpleNamespace(warn=lambda *_: None, info=lambda *_: None)

    def tell(body):
        for listener in runner.listeners:
            listener(sender, body)

    def send(_, body):
        if isinstance(body, Fetch):
            tell(Chunk(slot=0, digest=body.digest, offset=0, data=base64.b64encode(sealed).decode()))

    async def next_tick():
        await asyncio.sleep(0.001)
        await asyncio.gather(*[agent._preparing] if agent._preparing else [], return_exceptions=True)
        tell(Update(slot=0, change=signed))
        if next(ticks) == 100:
            done.set()

    runner = SimpleNamespace(
        listeners=[], log=log, send=send, next_tick=next_tick, link=SimpleNamespace(is_online=False)
    )
    agent, done = Agent(installation, installation.current, parts, lambda: None), asyncio.Event()
    task = asyncio.create_task(agent.run(runner))
    await asyncio.wait_for(done.wait(), 30)
    await cancel_all([task])


async def test_only_the_authoritys_latest_word_for_this_node_counts(device, tmp_path):
    installation, older = device
    signed, sealed = change_for(tmp_path)
    for wrong in (
        older,
        change_for(
            tmp_path, signer=Identity("street", PCC, read_signing_key(tmp_path / "fleet/nodes/pcc/signing.key"))
        ),
        change_for(tmp_path, signer=Identity("street", ADMIN, read_signing_key(tmp_path / "fleet/admin/signing.key"))),
        change_for(tmp_path, "far"),
        change_for(tmp_path, "far", node="near", number=read_stamp(tmp_path / "device").number + 1),
        change_for(tmp_path, site="other"),
        (signed.model_copy(update={"change": signed.change.replace("load_node", "der_node")}), sealed),
        (signed, change_for(tmp_path)[1]),
        (signed, sealed, "far"),
    ):
        await offer(installation, *wrong)
        assert price(installation) == 0.3

    await offer(installation, signed, sealed)
    assert price(installation) == 0.4
    provision(tmp_path, 0.5)
    await offer(installation, *change_for(tmp_path))
    await offer(installation, signed, sealed)
    assert price(installation) == 0.5
    config = installation.config_of(installation.current)
    own_prices = _own_prices(read_toml(config, CustomerConfig), config.parent)
    for days, taken in (0, [30, 40, 50]), (8, [50]):
        offered = [Prices(cents * 10_000, 80_000) for cents in (20, 30, 40, 50)]
        slot = int(time.time()) // 3600 * 3600 + days * 86_400
        assert [each.retail_micro // 10_000 for each in offered if own_prices(slot, each) == each] == taken

    provision(tmp_path, 0.6)
    shutil.copytree(tmp_path / "fleet/nodes/near", tmp_path / "device", dirs_exist_ok=True)
    assert price(Installation(installation.config)) == 0.6


async def test_upgrades_that_are_turned_on_and_off_again_leave_the_settings_in_use_alone(device, tmp_path):
    installation, change = device[0], change_for(tmp_path, software="c" * 64)
    await offer(installation, *change, takes_upgrades=lambda _: False)
    (mark := installation.config_of(installation.current).with_name("mark")).touch()

    choices = itertools.chain([True], itertools.repeat(False))
    await offer(installation, *change, takes_upgrades=lambda _: next(choices))
    assert price(installation) == 0.4 and mark.exists()


def reporting(installation, **more):
    """Return an agent, and the list of what it sends."""
    config, sent = read_toml(installation.config, CustomerConfig), []
    parts = Parts(config, installation.config.parent, None, None, None, **more)
    agent = Agent(installation, installation.current, parts, lambda: None)
    agent._runner = SimpleNamespace(link=SimpleNamespace(is_online=True), send=lambda _, body: sent.append(body))
    return agent, sent


@pytest.mark.parametrize("troubles", [{"meter": "no reading yet"}, {"meter": ""}])
async def test_a_roll_call_is_answered_at_once_however_lately_the_node_has_reported(device, troubles):
    reports = iter([{"meter": "no reading yet"}, troubles, troubles])
    agent, sent = reporting(device[0], troubles=lambda: next(reports))

    agent._tell()
    agent._tell()
    assert len(sent) == 1
    agent._on_message(PCC, Update(slot=0))
    assert [each.troubles for each in sent[1:]] == [troubles]


def test_a_flood_of_roll_calls_gets_one_answer_at_once_and_one_in_the_next_tick(device, monkeypatch):
    agent, sent = reporting(device[0])
    monkeypatch.setattr("gridpact.node.updates.agent._REPEAT_S", 1000)
    for _ in range(100):
        agent._on_message(PCC, Update(slot=0))
    assert len(sent) == 1
    agent._tell()
    agent._tell()
    assert len(sent) == 2


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_text(""), lambda path: path.write_text("é")])
async def test_a_node_that_has_lost_the_authoritys_key_keeps_its_changes_and_asks_for_an_install(
    device, tmp_path, damage
):
    installation = device[0]
    await offer(installation, *change_for(tmp_path))
    damage(installation.config.with_name("ca.pub"))
    provision(tmp_path, 0.5)
    await offer(installation, *change_for(tmp_path))
    assert _is_a_bundle(installation.config) and price(installation) == 0.4

    agent, sent = reporting(installation)
    agent._tell()
    view = NodeView(status=sent[0], is_online=True)
    assert "ca.pub" in view.notes[0] and Target("near", tmp_path / "fleet/nodes/near", "load_node", view).needs_install


@pytest.mark.parametrize(("prolonged_s", "outcome"), [(0, "not well after"), (600, "ended with status 0")])
def test_a_trial_ends_at_its_deadline_unless_it_has_been_prolonged(device, monkeypatch, prolonged_s, outcome):
    installation = device[0]
    installation.note(prolonged_s=prolonged_s)
    monkeypatch.setattr(launcher, "_command", lambda *_: ["sleep", "0.5" if prolonged_s else "600"])
    trial = Generation(number=1, program="load_node", software=installation.stamp.software, time=0, differences=[])
    assert outcome in launcher._watch(installation, trial, 0.1)


def test_the_installed_launcher_undoes_a_later_releases_trial_at_once_and_keeps_what_that_wrote(device, monkeypatch):
    installation, starts = device[0], []
    path, number = installation.data / "updates/state.json", installation.stamp.number
    known = {"program": "load_node", "software": installation.stamp.software, "time": 0, "differences": []}
    installation.apply(Generation(number=number + 1, **known))
    installation.begin_trial(trial := Generation(number=number + 2, **known), 30)

    def later_release(*_):
        starts.append(state := json.loads(path.read_text()))
        for table in state, state["trial"], state["applied"][0]:
            table["added"] = {"later": [1]}
        path.write_text(json.dumps(state))
        return "its program ended with status 1"

    monkeypatch.setattr(launcher, "_watch", later_release)
    launcher._try(installation, trial)

    state = json.loads(path.read_text())
    assert (state["trial"], state["failed"], len(starts)) == (None, trial.number, 1)
    assert state["added"] == state["applied"][0]["added"] == {"later": [1]}


def test_the_installed_launcher_keeps_a_change_whose_program_only_a_later_release_has(device):
    installation = device[0]
    later = {"number": installation.stamp.number + 1, "program": "heat_node", "software": "a", "time": 0}
    write_file(installation.data / "updates/state.json", json.dumps({"applied": [later | {"differences": []}]}))
    assert installation.current.program == "heat_node"


def test_a_pcc_whose_upgrade_was_undone_keeps_what_that_added_to_its_depot(tmp_path):
    (path := tmp_path / "depot.json").write_text(json.dumps({"changes": {}, "views": {}, "added": [1]}))
    Depot(tmp_path, tmp_path)._save()
    assert json.loads(path.read_text())["added"] == [1]


@pytest.mark.parametrize(("loses_touch", "minutes"), [(0, (10, 11)), (45, (49, 56)), (999, (184, 191))])
def test_a_trial_waits_three_slots_for_a_market_but_only_while_all_else_is_well(device, loses_touch, minutes):
    installation, config, minute = device[0], read_toml(device[0].config, CustomerConfig), 0
    parts = Parts(config, installation.config.parent, None, None, None, is_in_touch=lambda _: minute < loses_touch)
    trial = Generation(number=2**33, program="load_node", software="", time=0, differences=[], must_trade=True)
    installation.unpack(trial, settings.read_settings(installation.config.parent))
    agent = Agent(installation, trial, parts, lambda: None)
    agent._runner, agent._is_on_trial, agent._is_answered = SimpleNamespace(machine=None), True, True

    while 60 * minute <= max(trial_times_s(Timing())[1], installation.state.prolonged_s):
        agent._started_at = time.monotonic() - 60 * minute
        agent._judge_trial()
        minute += 1
    assert minutes[0] <= minute <= minutes[1] and installation.current is None


def test_the_pcc_cannot_read_a_homes_settings(device, tmp_path):
    with pytest.raises(InputError, match="other keys"):
        settings.unseal(change_for(tmp_path)[1], read_signing_key(tmp_path / "fleet/nodes/pcc/signing.key"))


def test_provisioning_again_changes_no_number(device, tmp_path):
    stamps = {path: path.read_text() for path in tmp_path.glob("fleet/**/bundle.toml")}
    provision(tmp_path, 0.4)
    assert len(stamps) == 5 and all(path.read_text() == text for path, text in stamps.items())


def test_a_secret_is_shown_only_as_changed():
    before, after = (
        {"node.toml": b'[meter]\ntoken = "%s"\nurl = "http://me:%s@x"' % (it, it)} for it in (b"old", b"new")
    )
    shown = settings.differences(settings.values_of(before), settings.values_of(after))
    assert [key for key, _, _ in shown] == ["node.toml meter.token", "node.toml meter.url"] and "new" not in str(shown)


def test_a_cut_before_any_write_leaves_the_old_or_the_new(device, tmp_path, monkeypatch):
    installation, _ = device
    files, real = settings.read_settings(tmp_path / "fleet/nodes/near"), {"fsync": os.fsync, "replace": os.replace}
    new = Generation(number=2**40, program="load_node", software=installation.stamp.software, time=0, differences=[])

    for last in itertools.count():
        steps = itertools.count()

        def cutting(name, last=last, steps=steps):
            return lambda *arguments: real[name](*arguments) if next(steps) < last else 1 / 0

        with monkeypatch.context() as patched:
            for name in real:
                patched.setattr(os, name, cutting(name))
            try:
                installation.unpack(new, files)
                installation.begin_trial(new, 1)
                installation.apply(new)
                break
            except ZeroDivisionError:
                pass
        installation.tidy()
        for each in installation.current, installation.state.trial:
            assert read_toml(installation.config_of(each), CustomerConfig).identity(installation.config_of(each).parent)
        shutil.rmtree(installation.data / "updates")
    assert last > 15 and price(installation) == 0.4


def test_a_download_goes_on_where_it_was_cut_off(tmp_path):
    (source := Path(tmp_path / "source")).write_bytes(os.urandom(2 * CHUNK_BYTES + 5))
    wanted, offsets = [parcel_of("wheel", source.read_bytes())], []
    while fetch := Parcels(tmp_path).next_fetch(wanted):
        offsets.append(fetch.offset)
        assert [Parcels(tmp_path).add(chunk_of(source, fetch), wanted) for _ in range(2)] == [True, False]
    assert offsets == [0, CHUNK_BYTES, 2 * CHUNK_BYTES]
    assert Parcels(tmp_path).path(wanted[0].digest).read_bytes() == source.read_bytes()
