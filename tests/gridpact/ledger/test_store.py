"""Real SQLite files that are full, damaged, old, new, or being copied."""

import asyncio
import sqlite3

import pytest

from deploy.certificates.credentials import Credentials
from gridpact.errors import InputError
from gridpact.ledger import sqlite_layout
from gridpact.ledger.reader import open_ledger
from gridpact.ledger.store import open_store
from gridpact.node.config import read_private_key
from gridpact.protocol.machine import Effects
from gridpact.protocol.records import Abandoned, Committed, TickTrace
from gridpact.protocol.state import CycleState
from gridpact.site import PCC

from helpers import HOUR, NOON, body, gridpact, network, street
from support.wall_clock import QUICK, broker_for, nodes_of, until

IDENTITY = network().hosts[PCC].identity


def fill(store, slots):
    for slot in range(NOON, NOON + slots * HOUR, HOUR):
        trace = TickTrace(slot=slot, time=slot, power={}, broken_limits=[])
        store.apply(Effects([Abandoned(slot=slot, reason="x" * 500)], {"cycle": CycleState(slot=slot)}, [trace]))


def stored(path, kind):
    with open_ledger(path) as opened:
        return list(opened.entries(kind))


@pytest.mark.parametrize(
    ("node", "spoil", "mend"),
    [(PCC, "max_page_count = 1", "max_page_count = 100000"), ("far", "query_only = 1", "query_only = 0")],
    ids=["a full disk", "a card gone read-only"],
)
def test_a_node_sends_nothing_that_it_could_not_store_and_recovers_by_itself(tmp_path, capsys, node, spoil, mend):
    async def scenario():
        async with broker_for(tmp_path, street(timing=QUICK)) as (fleet, _, _), nodes_of(fleet) as (parts, runners):
            link, database, unstored, logged = runners[node].link, parts[node].store._database, [], []
            publish = link.publish

            def checked_publish(packet):
                message = body(packet)
                record = {"offer": "stance", "consent": '"signed":{', "commit": '"kind":"commit"'}.get(message.kind)
                rows = [row for (row,) in database.execute("SELECT body FROM state") if f":{message.slot}," in row]
                if record and not any(record in row for row in rows):
                    unstored.append(message)
                publish(packet)

            def full_markets():
                return [each for each in stored(fleet.bundle(PCC), Committed) if len(each.contracts) == 2]

            link.publish = checked_publish
            await until(full_markets)
            database.execute(f"PRAGMA {spoil}")
            await until(lambda: logged.append(capsys.readouterr().err) or "cannot be written" in "".join(logged))

            before = full_markets()
            database.execute(f"PRAGMA {mend}")
            await until(lambda: len(full_markets()) > len(before))
            assert unstored == [] and full_markets()[: len(before)] == before

    asyncio.run(scenario())


@pytest.mark.parametrize("offset", [0, 4096, 5 * 4096])
def test_a_damaged_store_is_refused_and_left_as_it_is(tmp_path, offset):
    with open_store(path := tmp_path / "store.sqlite", IDENTITY) as store:
        fill(store, 50)
    data = bytearray(path.read_bytes())
    data[offset : offset + 100] = b"\xee" * 100
    path.write_bytes(data)

    with pytest.raises(InputError, match="restore a backup"), open_store(path, IDENTITY):
        pass
    assert path.read_bytes() == data


def test_an_older_store_is_migrated_whole_and_a_newer_one_is_refused(tmp_path):
    with open_store(path := tmp_path / "store.sqlite", IDENTITY) as store:
        fill(store, 3)
    sqlite_layout.MIGRATIONS.append("CREATE TABLE later (x); this is no SQL;")
    try:
        with pytest.raises(InputError), open_store(path, IDENTITY):
            pass
        sqlite_layout.MIGRATIONS[-1] = "CREATE TABLE later (x);"
        with open_store(path, IDENTITY) as store:
            assert store.state() == [CycleState(slot=NOON + 2 * HOUR)] and len(stored(path, Abandoned)) == 3
    finally:
        sqlite_layout.MIGRATIONS.pop()
    with pytest.raises(InputError, match="from a newer gridpact"), open_store(path, IDENTITY):
        pass


def test_a_store_opens_again_after_a_later_release_has_been_tried_on_it(tmp_path):
    with open_store(path := tmp_path / "store.sqlite", IDENTITY) as store:
        fill(store, 3)
    sqlite_layout.MIGRATIONS.append("CREATE TABLE later (x);")
    try:
        with open_store(path, IDENTITY, is_on_trial=True) as store, store.archive.database as database:
            database.execute("""INSERT INTO state VALUES ('later', '{"kind": "later"}')""")
    finally:
        sqlite_layout.MIGRATIONS.pop()

    with open_store(path, IDENTITY) as store:
        assert store.state() == [CycleState(slot=NOON + 2 * HOUR)]
        store.archive.database.execute("UPDATE state SET body = '{}' WHERE key = 'later'")
        with pytest.raises(InputError, match="restore a backup"):
            store.state()


def test_traces_expire_and_entries_do_not(tmp_path):
    with open_store(path := tmp_path / "store.sqlite", IDENTITY, keep_traces_days=1) as store:
        fill(store, 72)
    with open_ledger(path) as opened:
        assert (len(list(opened.traces(TickTrace))), len(list(opened.rows()))) == (25, 72)


def test_a_backup_of_a_running_node_holds_what_was_committed_and_replaces_nothing(tmp_path):
    path, copy = tmp_path / "ledger.sqlite", tmp_path / "copy.sqlite"
    with open_store(path, IDENTITY) as store:
        fill(store, 5)
        store._database.execute("DELETE FROM entries")
        assert "5 entries" in gridpact("backup", tmp_path, copy).stdout
        store._database.rollback()
        with pytest.raises(InputError, match="another process"), open_store(path, IDENTITY):
            pass

    assert "exists already" in gridpact("backup", path, copy, expect=2).stderr
    with open_store(copy, IDENTITY) as restored:
        assert restored.state() == [CycleState(slot=NOON + 4 * HOUR)] and len(stored(copy, Abandoned)) == 5


def test_another_programs_database_is_not_touched(tmp_path):
    sqlite3.connect(path := tmp_path / "other.sqlite").execute("CREATE TABLE theirs (x)")
    with pytest.raises(InputError, match="not a gridpact database"), open_store(path, IDENTITY):
        pass


def test_a_key_that_others_can_read_is_refused(tmp_path):
    key = Credentials(tmp_path, "street").signing_key(tmp_path, "near")
    (tmp_path / "signing.key").chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        read_private_key(tmp_path / "signing.key", type(key))
