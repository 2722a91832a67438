"""`gridpact restore`: a backup in the place of a node's file. Nothing is deleted."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from deploy.bundles.node_configs import read_node_config
from gridpact.errors import InputError
from gridpact.ledger.backup_files import best_backup, first_fault
from gridpact.ledger.reader import open_ledger
from gridpact.ledger.store import is_in_use


@dataclass(frozen=True)
class Restored:
    backup: Path
    path: Path
    entries: int
    replaced: Path | None


def restore_backup(backup: Path, config_file: Path) -> Restored:
    config = read_node_config(config_file)
    path, key = config_file.parent / config.store, config.identity(config_file.parent).key
    if backup.is_dir():
        backup = best_backup(backup, config.site)
    if is_in_use(path):
        raise InputError(f"{path}: its node is running; stop it first, with: systemctl stop gridpact@{config.id}")
    if fault := first_fault(backup, key):
        raise InputError(f"{backup}: is damaged, or another node's ({fault}); take another backup")

    draft = path.with_name(f"{path.name}.restoring")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)
        with open_ledger(backup) as ledger:
            entries = ledger.copy_to(draft)
        # The node runs as the owner of its folder, and this command as root.
        with suppress(PermissionError):
            os.chown(draft, path.parent.stat().st_uid, path.parent.stat().st_gid)
        replaced = _set_aside(path)
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); run this as root") from None
    return Restored(backup, path, entries, replaced)


def _set_aside(path: Path) -> Path | None:
    """With its write-ahead log, which is a part of it."""
    aside = path.with_name(f"{path.name}.replaced-{time.time_ns()}")
    for suffix in "", "-wal", "-shm":
        with suppress(FileNotFoundError):
            path.with_name(path.name + suffix).rename(aside.with_name(aside.name + suffix))
    return aside if aside.exists() else None
