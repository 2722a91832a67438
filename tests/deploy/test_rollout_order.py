"""Whom a rollout sends what, and where it stops. The PCC and the nodes are played by their answers."""

from types import SimpleNamespace

import pytest

from deploy.bundles.numbering import read_stamp
from deploy.bundles.provisioning import provision_fleet
from deploy.remote.rolling_out import Rollout, Target
from gridpact.errors import CheckFailed
from gridpact.protocol.upkeep import Change, NodeView, Status, Surveyed

from helpers import street, write_site

HOMES, EVERYONE = {"sun", "near", "far"}, {"sun", "near", "far", "pcc.keeper", "pcc"}
OLD = {"software": "0" * 64}


@pytest.fixture
def sent(tmp_path):
    provision_fleet(write_site(tmp_path, street()), tmp_path / "fleet")

    async def deliver(statuses=(), *, off=(), undoing=(), first=(), stops=None):
        rollout, names = Rollout(tmp_path / "fleet", SimpleNamespace(site="street")), set()
        for name, bundle, program in rollout._bundles():
            usual = read_stamp(bundle).model_dump() | {"version": "0.2.0", "platform": "3.11 aarch64", "number": 1}
            view = NodeView(status=Status(slot=0, **usual | dict(statuses).get(name, {})))
            rollout.targets.append(Target(name, bundle, program, view, is_on=name not in off))

        async def upload(signed, _):
            change = Change.model_validate_json(signed.change)
            (target,) = (each for each in rollout.targets if each.name == change.node)
            names.add(target.name)
            status = target.view.status
            taken = {"number": change.number, "software": change.software if status.takes_upgrades else status.software}
            if target.is_on:
                update = {"failed": change.number} if target.name in undoing else taken
                target.view = NodeView(status=status.model_copy(update=update))

        rollout._upload = upload
        if stops:
            with pytest.raises(CheckFailed, match=stops):
                await rollout.deliver(first, 1, lambda _: None)
        else:
            await rollout.deliver(first, 1, lambda _: None)
        return names

    return deliver


async def test_a_home_that_is_off_and_has_missed_an_upgrade_holds_nobody_up(sent):
    assert await sent({"far": OLD}, off=["far"]) == EVERYONE


async def test_software_that_nobody_has_tried_goes_no_further(sent):
    old = dict.fromkeys(EVERYONE, OLD)
    assert not await sent(old, off=HOMES, stops="No home is on")
    assert not await sent(old | {"far": OLD | {"takes_upgrades": False}}, first=["far"], stops="None of --first")
    assert await sent(old, first=["far"], undoing=["far"], stops="The first nodes") == {"far"}
    assert await sent(old, first=["far"]) == EVERYONE


async def test_the_pcc_changes_over_only_with_most_of_the_homes(sent):
    assert await sent(undoing=["near"]) == EVERYONE
    assert await sent(undoing=["near", "far"], stops="Most homes") == HOMES


async def test_a_node_that_has_the_software_needs_no_wheels(sent):
    assert await sent({"pcc.keeper": {"requirements": "installed long ago", "platform": "3.11 x86_64"}}) == EVERYONE


async def test_a_survey_waits_also_for_nodes_that_the_pcc_knows_nothing_of(tmp_path):
    provision_fleet(write_site(tmp_path, street()), tmp_path / "fleet")
    heard, answering = NodeView(heard_at=1001), iter([set(), EVERYONE - {"near"}, EVERYONE])

    async def ask(request, _):
        return Surveyed(slot=request.slot, time=1000, nodes=dict.fromkeys(next(answering), heard))

    await (rollout := Rollout(tmp_path / "fleet", SimpleNamespace(site="street", ask=ask))).survey()
    assert {each.name for each in rollout.targets if each.is_on} == EVERYONE
