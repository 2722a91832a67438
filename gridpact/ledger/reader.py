"""Reading a node's SQLite file. The PCC's is the site's ledger."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import takewhile
from operator import eq
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import Field, TypeAdapter, ValidationError

from gridpact.errors import InputError
from gridpact.ledger.dated_settings import Calendar
from gridpact.ledger.packing import unpack
from gridpact.ledger.sqlite_layout import damaged, schema_version
from gridpact.protocol.archive import E
from gridpact.protocol.records import Configured, Entry, Trace
from gridpact.protocol.state import State
from gridpact.units import FAR_FUTURE as FAR_FUTURE
from gridpact.units import iso

_ENTRY: TypeAdapter[Entry] = TypeAdapter(Annotated[Entry, Field(discriminator="kind")], config={"defer_build": True})
_LAST = 2**62
_STATE: TypeAdapter[State] = TypeAdapter(Annotated[State, Field(discriminator="kind")], config={"defer_build": True})
T = TypeVar("T", bound=Trace)


@dataclass(frozen=True)
class Row:
    number: int
    slot: int
    kind: str
    body: str
    hash: str
    signature: str

    @classmethod
    def of(cls, number: int, slot: int, kind: str, body: str | bytes, hash: str, signature: str) -> "Row":
        return cls(number, slot, kind, unpack(body), hash, signature)

    @property
    def entry(self) -> Entry:
        return _ENTRY.validate_json(self.body)


class Ledger:
    """A read-only view. Entries stream in the order that they were written, without those that were annulled."""

    def __init__(self, database: sqlite3.Connection, path: Path, before_number: int = _LAST) -> None:
        self.database, self.path, self._before_number = database, path, before_number
        # A file of schema version 1 has no index for them, and has none.
        self._may_rewind = database.execute("PRAGMA user_version").fetchone()[0] > 1

    def before(self, number: int) -> "Ledger":
        """As it was when an entry was about to be written."""
        return Ledger(self.database, self.path, number)

    def rows(self, kinds: Sequence[str] = (), start: int = 0, end: int = FAR_FUTURE) -> Iterator[Row]:
        if [*kinds] == ["configured"] and (start, end) == (0, FAR_FUTURE):
            query = "SELECT * FROM entries WHERE kind = 'configured' AND number < ? ORDER BY number"
            return (Row.of(*row) for row in self.database.execute(query, (self._before_number,)))
        of_kind = f"AND kind IN ({', '.join('?' * len(kinds))})" if kinds else ""
        query = f"""SELECT * FROM entries WHERE number IN
                    (SELECT number FROM entries WHERE slot >= ? AND slot < ? {of_kind} AND {self._stands()})
                    ORDER BY number"""
        return (Row.of(*row) for row in self.database.execute(query, (start, end, *kinds)))

    def rows_of(self, slot: int) -> Iterator[Row]:
        return self.rows_between(slot, slot + 1)

    def rows_between(self, start: int, end: int, last_number: int = _LAST) -> Iterator[Row]:
        """Annulled or not."""
        query = "SELECT * FROM entries WHERE slot >= ? AND slot < ? AND +number <= ? ORDER BY +number"
        return (Row.of(*row) for row in self.database.execute(query, (start, end, last_number)))

    def next_slot(self, start: int) -> int | None:
        query = f"SELECT slot FROM entries WHERE slot >= ? AND {self._stands()} ORDER BY slot LIMIT 1"
        return next((slot for (slot,) in self.database.execute(query, (start,))), None)

    def _stands(self) -> str:
        """As a condition on a row. The + keeps SQLite to the index of slots."""
        query = "SELECT number, slot FROM entries WHERE kind = 'rewound' AND number < ?"
        rewinds = self.database.execute(query, (self._before_number,)) if self._may_rewind else ()
        spared = [f"(+number >= {number:d} OR +slot < {slot:d} OR kind = 'configured')" for number, slot in rewinds]
        return " AND ".join([f"+number < {self._before_number:d}", *spared])

    def entries(self, *types: type[E], start: int = 0, end: int = FAR_FUTURE) -> Iterator[E]:
        by_kind = {each.model_fields["kind"].default: each for each in types}
        return (self._parse(row, by_kind[row.kind]) for row in self.rows(list(by_kind), start, end))

    def rows_after(self, number: int) -> Iterator[Row]:
        query = "SELECT * FROM entries WHERE number > ? ORDER BY number"
        return (Row.of(*row) for row in self.database.execute(query, (number,)))

    def all_rows(self, first: int = -_LAST) -> Iterator[Row]:
        """Every row from a number on, whatever a damaged or altered one may hold."""
        for number, slot, kind, body, *blobs in self._as_stored(first):
            kind, digest, signature = (blob.decode(errors="replace") for blob in (kind, *blobs))
            yield Row.of(number, slot, kind, body, digest, signature)

    def rows_shared_with(self, other: "Ledger") -> int:
        """How many, from the first on, are the same to the byte in both."""
        return sum(1 for _ in takewhile(bool, map(eq, self._as_stored(), other._as_stored())))

    def _as_stored(self, first: int = -_LAST) -> sqlite3.Cursor:
        texts = ", ".join(f"CAST({column} AS BLOB)" for column in ("kind", "body", "hash", "signature"))
        query = f"SELECT number, slot, {texts} FROM entries WHERE number >= ? ORDER BY number"
        return self.database.execute(query, (first,))

    def head(self) -> tuple[int, int, str]:
        """The newest entry's number and slot, and its signature as the newest."""
        return self.database.execute("SELECT * FROM head").fetchone() or (0, 0, "")

    def slots(self, start: int = 0, end: int = FAR_FUTURE, *, newest: int = -1) -> dict[int, int]:
        """Return the slots that had a market or bills, in order, each with the number of its last entry."""
        query = f"""SELECT slot, max(number) FROM entries WHERE slot >= ? AND slot < ?
                    AND kind NOT IN ('configured', 'priced', 'rewound') AND {self._stands()}
                    GROUP BY slot ORDER BY slot DESC LIMIT ?"""
        return dict(reversed(self.database.execute(query, (start, end, newest)).fetchall()))

    def of_slot(self, slot: int, kind: type[E]) -> list[E]:
        return list(self.entries(kind, start=slot, end=slot + 1))

    def configuration(self, before_number: int = _LAST) -> Configured:
        """The site and keys that were in force at an entry, by default the latest."""
        query = "SELECT * FROM entries WHERE kind = 'configured' AND number < ? ORDER BY number DESC LIMIT 1"
        if not (found := self.database.execute(query, (before_number,)).fetchone()):
            raise InputError(f"{self.path}: names no site; give the PCC's ledger, from a run that has started")
        return self._parse(Row.of(*found), Configured)

    def calendar(self) -> Calendar:
        self.configuration()
        return Calendar(self.entries(Configured))

    def state(self) -> list[State]:
        try:
            records = [_state_record(body) for (body,) in self.database.execute("SELECT body FROM state")]
        except (ValidationError, sqlite3.DatabaseError) as error:
            raise damaged(self.path, str(error).splitlines()[0]) from None
        return [each for each in records if each]

    def configuration_number(self) -> int:
        return self.database.execute("SELECT max(number) FROM entries WHERE kind = 'configured'").fetchone()[0] or 0

    def _parse(self, row: Row, kind: type[E]) -> E:
        try:
            return kind.model_validate_json(row.body)  # type: ignore[return-value]
        except ValidationError:
            raise damaged(self.path, f"entry {row.number}, for {iso(row.slot)}, cannot be read") from None

    def traces(self, of: type[T], start: int = 0, end: int = FAR_FUTURE) -> Iterator[T]:
        query = "SELECT body FROM traces WHERE slot >= ? AND slot < ? AND kind = ? ORDER BY slot, rowid"
        for (body,) in self.database.execute(query, (start, end, of.model_fields["kind"].default)):
            yield of.model_validate_json(body)  # type: ignore[misc]

    def copy_to(self, path: Path) -> int:
        """Write one consistent moment of the file to a new one, and return how many entries it holds."""
        if path.exists():
            raise InputError(f"{path}: exists already; name a new file")
        draft = path.with_name(f".{path.name}.new")
        try:
            draft.touch(0o600)
            with closing(sqlite3.connect(draft)) as copy:
                self.database.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")
                if (verdict := copy.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                    raise damaged(self.path, verdict.splitlines()[-1])
                count: int = copy.execute("SELECT count(*) FROM entries").fetchone()[0]
            draft.replace(path)
        except (OSError, sqlite3.OperationalError) as error:
            raise InputError(f"{path}: cannot be written ({error}); choose another place") from None
        finally:
            with suppress(OSError):
                draft.unlink()
        return count


def ledger_in(database: sqlite3.Connection, path: Path) -> Ledger:
    """`gridpact share` writes its site and its first days in one step."""
    if database.execute("SELECT 1 FROM entries WHERE number = 2 AND kind = 'shared-day'").fetchone():
        from gridpact.ledger.shared_ledger import SharedLedger  # a home has no numpy

        return SharedLedger(database, path)
    return Ledger(database, path)


@contextmanager
def open_ledger(path: Path) -> Iterator[Ledger]:
    """Open a run folder's ledger, or any node's file, even while its node is running."""
    path = path / "ledger.sqlite" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path}: no such file; give a run folder or a ledger")

    # With no write-ahead log beside it nobody is writing, and nothing need be created next to the file.
    mode = "mode=ro" if path.with_name(path.name + "-wal").exists() else "immutable=1"
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
            if schema_version(database, path) == 0:
                raise InputError(f"{path}: is empty; give a run folder or a ledger")
            # One transaction, so that all that is read belongs to one moment.
            database.execute("BEGIN")
            yield ledger_in(database, path)
    except sqlite3.DatabaseError as error:
        raise damaged(path, error) from None


def _state_record(body: str) -> State | None:
    """None for a kind that a later release has left behind, in a trial that was undone."""
    try:
        return _STATE.validate_json(body)
    except ValidationError as error:
        if [(each["type"], each["loc"]) for each in error.errors()] != [("union_tag_invalid", ())]:
            raise
    return None
