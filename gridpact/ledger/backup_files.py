"""Backups in a folder, each named by its time, and checking one."""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from gridpact.errors import InputError
from gridpact.ledger.reader import Row, open_ledger
from gridpact.ledger.replay.chain import Chain
from gridpact.ledger.replay.findings import Findings

_STAMP = "%Y-%m-%dT%H%M%SZ"


def backup_path(folder: Path, site: str, time: float) -> Path:
    return folder / f"{site}-{datetime.fromtimestamp(time, UTC).strftime(_STAMP)}.sqlite"


def backups_in(folder: Path, site: str) -> list[Path]:
    """Oldest first. Other files, and other sites', are left alone."""
    return sorted(folder.glob(f"{site}-????-??-??T??????Z.sqlite"))


def first_row(path: Path) -> Row | None:
    """All copies of one ledger share it, and a ledger that was begun afresh has another."""
    with suppress(InputError), open_ledger(path) as ledger:
        return next(ledger.all_rows(), None)
    return None


def best_backup(folder: Path, site: str) -> Path:
    """The newest of the oldest ledger there. A PCC on a new card may already have backed up its own, empty one."""
    begun = {path: row.slot for path in backups_in(folder, site) if (row := first_row(path))}
    if not begun:
        raise InputError(f"{folder}: holds no backup of the site {site}; give another folder, or a file")
    return min(reversed(begun), key=begun.__getitem__)


def first_fault(path: Path, key: str, *, verified: Path | None = None) -> str | None:
    """What shows that a backup is not whole, or not signed with this key.

    Signatures are slow to check, so those entries are passed over that a backup which was `verified` has too.
    """
    findings, known = Findings(), 0
    with open_ledger(path) as ledger:
        if verified:
            with suppress(InputError), open_ledger(verified) as earlier:
                known = ledger.rows_shared_with(earlier)
        Chain(ledger, findings, key).check_links(min(known + 1, max(ledger.head()[0], 1)))
        ledger.state()
    return findings.first[0].text if findings.count else None
