"""The layout of a node's SQLite file: its tables and their migrations."""

import sqlite3
from pathlib import Path

from gridpact.errors import InputError

APPLICATION_ID = 0x67706374


# Script n brings a file from schema version n to n + 1. A released script never changes.
MIGRATIONS = [
    """
    CREATE TABLE entries (
        number INTEGER PRIMARY KEY, slot INTEGER NOT NULL, kind TEXT NOT NULL,
        body TEXT NOT NULL, hash TEXT NOT NULL, signature TEXT NOT NULL
    );
    CREATE INDEX entries_by_slot ON entries (slot, kind);
    CREATE INDEX configurations ON entries (number) WHERE kind = 'configured';
    CREATE TABLE head (number INTEGER NOT NULL, slot INTEGER NOT NULL, signature TEXT NOT NULL);
    CREATE TABLE state (key TEXT PRIMARY KEY, body TEXT NOT NULL);
    CREATE TABLE traces (slot INTEGER NOT NULL, kind TEXT NOT NULL, body TEXT NOT NULL);
    CREATE INDEX traces_by_slot ON traces (slot);
    """,
    # From this version on, a body may be packed.
    "CREATE INDEX rewinds ON entries (number, slot) WHERE kind = 'rewound';",
]


def schema_version(database: sqlite3.Connection, path: Path) -> int:
    """Return 0 for an empty file, and refuse one that this release must not touch."""
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    is_ours = database.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
    if not is_ours and (version or database.execute("SELECT 1 FROM sqlite_master").fetchone()):
        raise InputError(f"{path}: is not a gridpact database; check the path")
    if version > len(MIGRATIONS):
        raise InputError(f"{path}: has schema version {version}, from a newer gridpact; upgrade to open it")
    return version


class DamagedError(InputError):
    """A file that was written whole no longer is."""


def damaged(path: Path, cause: object) -> DamagedError:
    return DamagedError(f"{path}: is damaged or not a database ({cause}); it is left as it is, so restore a backup")
