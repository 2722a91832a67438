"""Every field that is stored, sent or read from a user's file has a frozen sample, and comes through it unharmed.

Samples never change. For a new field, add a folder with a file that is named as in `FORMATS` and holds it.
"""

import dataclasses
import json
import sqlite3
import tomllib
from collections.abc import Callable
from contextlib import closing
from functools import cache, partial
from pathlib import Path
from typing import Literal, NamedTuple, get_args, get_origin, get_type_hints

import pytest
from pydantic import BaseModel

from broker.keeper import KeeperConfig
from deploy.bundles.fleet import write_toml
from deploy.bundles.provisioning import Manifest
from deploy.remote.pcc_connection import AdminConfig
from gridpact.devices.tables import InverterTable
from gridpact.files import read_json, read_toml
from gridpact.ledger.packing import unpack
from gridpact.ledger.store import open_store
from gridpact.market.case import Case
from gridpact.member.config import CustomerConfig
from gridpact.member.doctor_socket import Health
from gridpact.member.page.wishes import Wishes
from gridpact.node.updates import installation
from gridpact.protocol import wire
from gridpact.protocol.machine import Effects
from gridpact.protocol.records import Entry, Trace
from gridpact.protocol.state import State
from gridpact.protocol.upkeep import Change
from gridpact.site import Site
from pcc_node.config import CoordinatorConfig, Members, PccConfig
from pcc_node.dashboard.live import Live
from pcc_node.upkeep import Depot, _Saved
from testbed import run_folder

from helpers import ADMIN_IDENTITY

HERE = Path(__file__).parent


# Each of these opens a sample as the product does, and writes it again.


class Reopened(NamedTuple):
    read: object
    before: object
    after: object


def toml_file(model, path, scratch):
    write_toml(scratch / path.name, read := read_toml(path, model))
    return Reopened(read, tomllib.loads(path.read_text()), tomllib.loads((scratch / path.name).read_text()))


def json_file(model, path, _):
    read = read_json(path, model)
    return Reopened(read, json.loads(path.read_text()), json.loads(read.model_dump_json()))


def json_text(model, path, _):
    read = model.model_validate_json(path.read_bytes())
    return Reopened(read, json.loads(path.read_text()), json.loads(read.model_dump_json()))


def messages(path, _):
    payloads = [line.partition(b" ")[2] for line in path.read_bytes().splitlines()]
    read = [wire.peek(each) for each in payloads]
    before = [json.loads(each)["message"] for each in payloads]
    return Reopened(read, before, [json.loads(each.model_dump_json()) for each in read])


def physics(path, scratch):
    for each in (read := list(run_folder.read_physics(path.parent))):
        run_folder.append_physics(scratch, each)
    return Reopened(read, lines(path), lines(scratch / path.name))


def rollout_state(path, scratch):
    (copy := scratch / "data/updates/state.json").parent.mkdir(parents=True)
    copy.write_bytes(path.read_bytes())
    node = installation.Installation(scratch / "node.toml")
    node.note()
    return Reopened(node.state, json.loads(path.read_text()), json.loads(copy.read_text()))


def depot(path, scratch):
    (copy := scratch / path.name).write_bytes(path.read_bytes())
    (read := Depot(scratch, scratch))._save()
    return Reopened(read._saved, json.loads(path.read_text()), json.loads(copy.read_text()))


def records(path, scratch):
    """A node's database, or the bodies in its tables as lines of text."""
    before = bodies(path) if path.suffix == ".sqlite" else [(each["table"], each["body"]) for each in lines(path)]
    with open_store(scratch / "old.sqlite", ADMIN_IDENTITY) as store:
        for number, (table, body) in enumerate(before):
            slot, kind, text = body.get("slot"), body["kind"], json.dumps(body)
            row = {"entries": (number + 1, slot, kind, text, "", ""), "state": (number, text)}.get(
                table, (slot, kind, text)
            )
            store.archive.database.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
        entries, state = [row.entry for row in store.archive.all_rows()], store.state()
        traces = [each for kind in get_args(Trace) for each in store.archive.traces(kind)]

    with open_store(scratch / "new.sqlite", ADMIN_IDENTITY, keep_traces_days=10**5) as store:
        store.apply(Effects(entries=entries, state={each.key: each for each in state}, traces=traces))
    return Reopened([entries, state, traces], by_kind(before), by_kind(bodies(scratch / "new.sqlite")))


def bodies(path):
    with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as database:
        return [
            (table, json.loads(unpack(body)))
            for table in ("entries", "state", "traces")
            for (body,) in database.execute(f"SELECT body FROM {table}")
        ]


def by_kind(rows):
    found = {}
    for table, body in rows:
        found.setdefault(f"{table} {body['kind']}", []).append(body)
    return found


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


class Format(NamedTuple):
    root: object
    reopen: Callable[[Path, Path], Reopened]


def of(model, reopen):
    return Format(model, partial(reopen, model))


FORMATS = {
    "messages.txt": Format(wire.Envelope, messages),
    "*.sqlite": Format(Entry | State | Trace, records),
    "records.jsonl": Format(Entry | State | Trace, records),
    "change.json": of(Change, json_text),
    "state.json": Format(installation.State, rollout_state),
    "depot.json": Format(_Saved, depot),
    "health.json": of(Health, json_text),
    "live.json": of(Live, json_text),
    "wishes.json": of(Wishes, json_file),
    "case.json": of(Case, json_file),
    "run.json": of(run_folder.RunInfo, json_file),
    "grid.jsonl": Format(run_folder.SlotPhysics, physics),
    "site.toml": of(Site, toml_file),
    "battery.toml": of(InverterTable, toml_file),
    "der.toml": of(CustomerConfig, toml_file),
    "load.toml": of(CustomerConfig, toml_file),
    "pcc.toml": of(PccConfig, toml_file),
    "coordinator.toml": of(CoordinatorConfig, toml_file),
    "broker.toml": of(KeeperConfig, toml_file),
    "members.toml": of(Members, toml_file),
    "admin.toml": of(AdminConfig, toml_file),
    "fleet.toml": of(Manifest, toml_file),
    "bundle.toml": of(installation.Stamp, toml_file),
}
SAMPLES = {path: each.reopen for name, each in FORMATS.items() for path in sorted(HERE.glob(f"*/{name}"))}
# TOML elsewhere may be in a person's short forms, which are written out in full.
AS_WRITTEN = [path for path in SAMPLES if path.suffix != ".toml" or path.parent.name == "every_field"]
# Two stores hold this, from software that was never a release.
NEVER_RELEASED = {".state lead.0.stored_money"}


@pytest.fixture(scope="module")
def reopened(tmp_path_factory):
    return cache(lambda path: SAMPLES[path](path, tmp_path_factory.mktemp("sample")))


def leaves(value, place=""):
    if isinstance(value, dict):
        return {leaf for key, each in value.items() for leaf in leaves(each, f"{place}.{key}")}
    if isinstance(value, list):
        return {(place, f"{len(value)} long"), *leaves(dict(enumerate(value)), place)}
    return {(place, value)}


def is_model(kind):
    return isinstance(kind, type) and (issubclass(kind, BaseModel) or dataclasses.is_dataclass(kind))


@cache
def fields(model):
    """The type and the default of each. One that is required has a default that equals no value."""
    if issubclass(model, BaseModel):
        model.model_rebuild()
        own = model.model_fields
        return {name: (each.annotation, each.get_default(call_default_factory=True)) for name, each in own.items()}
    return {
        each.name: (
            get_type_hints(model)[each.name],
            each.default_factory() if callable(each.default_factory) else each.default,
        )
        for each in dataclasses.fields(model)
    }


def models_under(kind, found):
    if not is_model(kind):
        for each in get_args(kind):
            models_under(each, found)
    elif kind not in found:
        found.add(kind)
        for each, _ in fields(kind).values():
            models_under(each, found)
    return found


def instances_in(value):
    if is_model(type(value)):
        yield value
        value = [getattr(value, name) for name in fields(type(value))]
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from instances_in(each)


@pytest.mark.parametrize("path", AS_WRITTEN, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_sample_is_written_again_with_nothing_lost_or_changed(reopened, path):
    read, before, after = reopened(path)
    assert {place for place, _ in leaves(before) - leaves(after)} - NEVER_RELEASED == set()
    # Some models pass on what they do not know, which would hide that a field has gone.
    assert [unknown for each in instances_in(read) if (unknown := getattr(each, "model_extra", None))] == []


def test_every_field_has_a_sample_in_which_it_is_not_at_its_default(reopened):
    wanted = {
        (model, name)
        for each in FORMATS.values()
        for model in models_under(each.root, set())
        for name, (kind, _) in fields(model).items()
        if not (get_origin(kind) is Literal and len(get_args(kind)) == 1)
    }
    shown = {
        (type(each), name)
        for path in SAMPLES
        for each in instances_in(reopened(path).read)
        for name, (_, default) in fields(type(each)).items()
        if getattr(each, name) != default
    }
    missing = sorted(f"{model.__module__}.{model.__name__}.{name}" for model, name in wanted - shown)
    assert not missing, "no sample has:\n" + "\n".join(missing)
