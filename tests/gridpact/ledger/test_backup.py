"""Backups: made by the PCC, checked, kept, and put back."""

import asyncio
import shutil
import sqlite3
import subprocess
import sys
import time
from base64 import b64encode
from contextlib import closing, suppress
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridpact.errors import InputError
from gridpact.files import read_toml
from gridpact.ledger.packing import pack, unpack
from gridpact.ledger.reader import Ledger, open_ledger
from gridpact.ledger.store import open_store
from gridpact.protocol.machine import Effects
from gridpact.protocol.records import Abandoned, Configured
from gridpact.site import Site
from gridpact.site_tables import Backup
from pcc_node.backups import Backups
from pcc_node.config import PccConfig

from helpers import DAY, HOUR, NOON, street, write_site


@pytest.fixture
def pcc(run, tmp_path):
    """A provisioned PCC's folder, with its identity and the place of its ledger."""
    run("provision", write_site(tmp_path, street(backup={"folder": "/mnt/usb/gridpact"})), "--out", tmp_path / "fleet")
    folder = tmp_path / "fleet/nodes/pcc"
    config = read_toml(folder / "node.toml", PccConfig)
    return folder, config.identity(folder), folder / config.store


def write(ledger, identity, count=1):
    with open_store(ledger, identity) as store:
        store.apply(Effects([Abandoned(slot=NOON, reason="x")] * count))


def count(path):
    with open_ledger(path) as ledger:
        return ledger.head()[0]


def test_a_deployed_pcc_is_told_to_back_up_and_may_write_there(pcc):
    folder, *_ = pcc
    assert read_toml(folder / "node.toml", PccConfig).backup.folder == "/mnt/usb/gridpact"
    assert "ReadWritePaths=-/mnt/usb/gridpact\n" in (folder / "gridpact@pcc.service").read_text()


def test_backups_come_on_time_and_after_new_settings_and_only_the_newest_stay(pcc):
    _, identity, ledger = pcc
    write(ledger, identity)
    backups, stranger = Backups(Backup(keep=2), ledger, identity), ledger.parent / "backups/notes.sqlite"
    made = [backups.make_if_due(NOON + hours * HOUR) for hours in (0, 23, 24, 25)]
    assert [bool(each) for each in made] == [True, False, True, False]

    stranger.touch()
    with open_store(ledger, identity) as store:
        store.apply(Effects([Configured(slot=NOON, site=Site.model_validate(street()), keys={})]))
    newest = backups.make_if_due(NOON + 26 * HOUR)
    assert {*stranger.parent.iterdir()} == {made[2], newest, stranger} and count(newest) == 2


def spoil(path, number, column="body"):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(f"UPDATE entries SET {column} = {column} || 'A' WHERE number = {number}")


@pytest.mark.parametrize("column", ["body", "signature"])
@pytest.mark.parametrize("number", [2, 5], ids=["backed up before", "new"])
def test_a_ledger_that_has_gone_bad_replaces_no_good_backup(pcc, number, column):
    _, identity, ledger = pcc
    write(ledger, identity, 4)
    backups = Backups(Backup(keep=1), ledger, identity)
    good = backups.make_if_due(NOON)
    write(ledger, identity)
    spoil(ledger, number, column)

    with pytest.raises(InputError, match=f"ledger.sqlite: is damaged .*entry {number}.* restore a backup"):
        backups.make_if_due(NOON + DAY)
    assert [*good.parent.iterdir()] == [good]


def test_a_backup_that_has_gone_bad_holds_up_no_new_one(pcc):
    _, identity, ledger = pcc
    write(ledger, identity, 4)
    backups = Backups(Backup(), ledger, identity)
    spoil(backups.make_if_due(NOON), 2)
    assert count(backups.make_if_due(NOON + DAY)) == 4


@pytest.mark.parametrize("mishap", [lambda path: spoil(path, 2), lambda path: path.write_bytes(b"x" * 4096)])
def test_a_drive_that_spoils_the_copy_is_not_blamed_on_the_ledger(pcc, monkeypatch, mishap):
    _, identity, ledger = pcc
    write(ledger, identity, 4)
    copy_to = Ledger.copy_to
    monkeypatch.setattr(Ledger, "copy_to", lambda self, path: (copy_to(self, path), mishap(path)))
    with pytest.raises(InputError, match="backups: spoils"):
        Backups(Backup(), ledger, identity).make_if_due(NOON)


def test_a_damaged_ledger_is_named_and_not_copied_again_and_again(pcc):
    _, identity, ledger = pcc
    write(ledger, identity, 2)
    spoil(ledger, 2)
    backups, warned_at = Backups(Backup(every_hours=0.2 / HOUR), ledger, identity), []

    async def two_tries():
        task = asyncio.current_task()
        log = SimpleNamespace(warn=lambda *_: warned_at.append(time.monotonic()) or (warned_at[1:] and task.cancel()))
        await backups.run(SimpleNamespace(log=log))

    with suppress(asyncio.CancelledError):
        asyncio.run(two_tries())
    assert warned_at[1] - warned_at[0] >= 0.2 and backups.stuck[0].text.endswith("restore a backup")


def test_a_backup_that_cannot_be_read_goes_before_an_older_good_one(pcc):
    _, identity, ledger = pcc
    write(ledger, identity)
    backups = Backups(Backup(keep=2), ledger, identity)
    good, spoilt = (backups.make_if_due(NOON + days * DAY) for days in range(2))
    spoilt.write_bytes(b"x" * 4096)

    newest = backups.make_if_due(NOON + 2 * DAY)
    assert {*good.parent.iterdir()} == {good, newest}


def test_a_drive_that_is_not_mounted_is_not_made(pcc):
    _, identity, ledger = pcc
    write(ledger, identity)
    with pytest.raises(FileNotFoundError):
        Backups(Backup(folder="/mnt/not-mounted/gridpact"), ledger, identity).make_if_due(NOON)


def test_restore_takes_the_newest_backup_and_keeps_what_was_there(run, pcc):
    folder, identity, ledger = pcc
    for day in range(2):
        write(ledger, identity)
        backup = Backups(Backup(), ledger, identity).make_if_due(NOON + day * DAY)
    write(ledger, identity)

    assert "with 2 entries" in run("restore", backup.parent, "--config", folder / "node.toml").out
    assert (count(ledger), [count(each) for each in ledger.parent.glob("*.replaced-*")]) == (2, [3])


def test_a_new_cards_empty_ledger_neither_pushes_out_a_backup_nor_is_restored(run, pcc):
    folder, identity, ledger = pcc
    write(ledger, identity, 9)
    (backups := Backups(Backup(keep=1), ledger, identity)).make_if_due(NOON)
    ledger.unlink()
    with open_store(ledger, identity) as store:
        store.apply(Effects([Abandoned(slot=NOON + DAY, reason="x")]))

    empty = backups.make_if_due(NOON + DAY)
    assert "run gridpact restore" in backups.stuck[0].text
    assert "with 9 entries" in run("restore", empty.parent, "--config", folder / "node.toml").out


def test_restore_refuses_a_running_node_and_another_nodes_or_a_damaged_backup(run, refused, pcc, tmp_path):
    folder, identity, ledger = pcc
    write(ledger, identity, 50)
    run("backup", ledger, copy := tmp_path / "copy.sqlite")
    with open_store(ledger, identity):
        assert "stop it first" in refused("restore", copy, "--config", folder / "node.toml")
    assert "another node's" in refused("restore", copy, "--config", folder.parent / "far/node.toml")
    copy.write_bytes(copy.read_bytes()[:9000])
    assert "damaged" in refused("restore", copy, "--config", folder / "node.toml")
    assert count(ledger) == 50 and not [*ledger.parent.glob("*.replaced-*")]


def test_a_plain_copy_is_not_ruined_by_the_log_that_a_crash_left(run, pcc, tmp_path):
    _, identity, ledger = pcc
    write(ledger, identity, 5)
    run("backup", ledger, copy := tmp_path / "copy.sqlite")
    crash = "import os, sqlite3, sys; d = sqlite3.connect(sys.argv[1]); d.executescript(sys.argv[2]); os._exit(0)"
    subprocess.run([sys.executable, "-c", crash, ledger, "UPDATE head SET number = 99"], check=True)

    shutil.copyfile(copy, ledger)
    with open_store(ledger, identity) as store:
        assert store.archive.head()[0] == 5


# With a last letter that base64 would write, or one that it would not.
SIGNATURE = st.builds(
    lambda data, last: f'"{b64encode(data).decode()}x{last}==',
    st.binary(min_size=63, max_size=63),
    st.sampled_from("AQBx"),
)


@given(st.lists(SIGNATURE | st.text(st.characters(min_codepoint=32, codec="utf-8"))))
def test_a_packed_entry_comes_back_to_the_letter(pieces):
    text = "".join(pieces).ljust(5000)
    assert len(pack(text)) < len(text) and unpack(pack(text)) == text != unpack(pack(text) + b"x")
