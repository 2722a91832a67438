"""Writing a node's SQLite file: hash-chained entries, working state and traces."""

import fcntl
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from gridpact.errors import InputError
from gridpact.ledger.hash_chain import chain_hash, head_text, link_text
from gridpact.ledger.packing import pack
from gridpact.ledger.reader import Ledger
from gridpact.ledger.sqlite_layout import APPLICATION_ID, MIGRATIONS, damaged, schema_version
from gridpact.protocol.machine import Effects
from gridpact.protocol.signing import Identity
from gridpact.protocol.state import State
from gridpact.units import DAY_S

# The place in an SQLite file's header that holds 2 if it has a write-ahead log, and 1 if not, as in a backup.
_WRITE_VERSION = 18


class Store:
    def __init__(self, database: sqlite3.Connection, path: Path, identity: Identity, keep_traces_days: float) -> None:
        self._database, self._identity = database, identity
        self.archive = Ledger(database, path)
        self._keep_traces_s = keep_traces_days * DAY_S
        self._pruned_slot = 0

    def state(self) -> list[State]:
        return self.archive.state()

    def apply(self, effects: Effects) -> None:
        """Write all of it or none. Entries and new state are on the disk when this returns.

        Forgetting need not be: what comes back after a power cut is sent again, and gets its receipt again.
        """
        must_last = bool(effects.entries or any(effects.state.values()))
        if not (effects.entries or effects.state or effects.traces):
            return

        database = self._database
        database.execute(f"PRAGMA synchronous = {'FULL' if must_last else 'NORMAL'}")
        with database:
            self._append(effects)
            for key, record in effects.state.items():
                if record is None:
                    database.execute("DELETE FROM state WHERE key = ?", (key,))
                else:
                    database.execute("REPLACE INTO state VALUES (?, ?)", (key, record.model_dump_json()))
            self._trace(effects)

    def _append(self, effects: Effects) -> None:
        if not effects.entries:
            return
        last = self._database.execute("SELECT number, hash FROM entries ORDER BY number DESC LIMIT 1").fetchone()
        number, digest = last or (0, "")

        for entry in effects.entries:
            number += 1
            text = entry.model_dump_json(exclude_none=True)
            digest = chain_hash(digest, number, entry.slot, entry.kind, text)
            row = number, entry.slot, entry.kind, pack(text)
            signature = self._identity.sign(link_text(digest))
            self._database.execute("INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?)", (*row, digest, signature))

        head = number, effects.entries[-1].slot, self._identity.sign(head_text(digest))
        self._database.execute("REPLACE INTO head (rowid, number, slot, signature) VALUES (1, ?, ?, ?)", head)

    def _trace(self, effects: Effects) -> None:
        for trace in effects.traces:
            self._database.execute(
                "INSERT INTO traces VALUES (?, ?, ?)", (trace.slot, trace.kind, trace.model_dump_json())
            )
            if trace.slot > self._pruned_slot:
                self._pruned_slot = trace.slot
                self._database.execute("DELETE FROM traces WHERE slot < ?", (trace.slot - self._keep_traces_s,))


@contextmanager
def open_store(
    path: Path, identity: Identity, *, keep_traces_days: float = 7, is_on_trial: bool = False
) -> Iterator[Store]:
    """Open or create a node's file for this process alone, and bring its schema up to date.

    Software that is on trial leaves the schema as it is, so that the release before it can take over again.
    """
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(path.with_name(path.name + ".lock").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _set_aside_a_strange_log(path)
            database = stack.enter_context(closing(sqlite3.connect(path)))
            _prepare(database, path, is_on_trial=is_on_trial)
        except BlockingIOError:
            raise InputError(f"{path}: another process is using it; stop that one first") from None
        except (OSError, sqlite3.OperationalError) as error:
            raise InputError(f"{path}: cannot be written ({error}); free some space or check permissions") from None
        except sqlite3.DatabaseError as error:
            raise damaged(path, error) from None
        yield Store(database, path, identity, keep_traces_days)


def is_in_use(path: Path) -> bool:
    try:
        with path.with_name(path.name + ".lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _set_aside_a_strange_log(path: Path) -> None:
    """A backup that is copied over a node's file finds that one's write-ahead log, which would ruin it."""
    log = path.with_name(path.name + "-wal")
    if log.exists() and path.exists():
        with path.open("rb") as file:
            uses_a_log = file.read(_WRITE_VERSION + 1)[_WRITE_VERSION:] != b"\x01"
        if not uses_a_log:
            log.replace(log.with_name(f"{log.name}.replaced"))
            path.with_name(path.name + "-shm").unlink(missing_ok=True)


def _check_what_a_start_reads(database: sqlite3.Connection, path: Path) -> None:
    """Checking years of entries would take minutes, so that is left to each backup."""
    for table in "head", "state":
        if (verdict := database.execute(f"PRAGMA quick_check({table})").fetchone()[0]) != "ok":
            raise damaged(path, verdict.splitlines()[-1])
    for table, key in ("entries", "number"), ("entries", "slot"), ("traces", "slot"):
        database.execute(f"SELECT * FROM {table} ORDER BY {key} DESC LIMIT 1").fetchone()


def _prepare(database: sqlite3.Connection, path: Path, *, is_on_trial: bool) -> None:
    version = schema_version(database, path)
    if version:
        _check_what_a_start_reads(database, path)

    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA cache_size = -512")
    if version and is_on_trial:
        return
    for number, script in enumerate(MIGRATIONS[version:], version + 1):
        stamp = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {number};"
        database.executescript(f"BEGIN; {script} {stamp} COMMIT;")
