"""The PCC's own backups: on a timer and after each change of settings, verified, and only the newest kept."""

import asyncio
import shutil
import time
from contextlib import suppress
from pathlib import Path

from gridpact.errors import InputError
from gridpact.ledger.backup_files import backup_path, backups_in, first_fault, first_row
from gridpact.ledger.reader import open_ledger
from gridpact.ledger.sqlite_layout import DamagedError, damaged
from gridpact.ledger.stuck import Stuck
from gridpact.node.runner import Runner
from gridpact.protocol.signing import Identity
from gridpact.runtime import in_a_thread
from gridpact.site_tables import Backup
from gridpact.units import HOUR_S

_LOOK_EVERY_S = 60
# Backups must never take the room that the ledger needs.
_SPARE_BYTES = 200 * 2**20


class Backups:
    def __init__(self, settings: Backup, ledger: Path, identity: Identity) -> None:
        self._settings, self._ledger, self._identity = settings, ledger, identity
        self._folder = Path(settings.folder) if settings.folder else ledger.parent / "backups"
        self.stuck: list[Stuck] = []

    async def run(self, runner: Runner) -> None:
        while True:
            await asyncio.sleep(min(_LOOK_EVERY_S, self._settings.every_hours * HOUR_S / 4))
            try:
                if made := await in_a_thread(lambda: self.make_if_due(time.time())):
                    runner.log.info("backup", f"wrote {made}")
            except DamagedError as error:
                self._give_up(runner, f"the ledger is not backed up, since {error}")
                # Each try copies the whole ledger, which would wear out the drive.
                await asyncio.sleep(self._settings.every_hours * HOUR_S)
            except (InputError, OSError) as error:
                advice = "see that the folder is there with room to spare, and that the user gridpact can write to it"
                self._give_up(runner, f"the ledger is not backed up ({error}); {advice}")

    def _give_up(self, runner: Runner, why: str) -> None:
        self.stuck = [Stuck("backup", why)]
        runner.log.warn("backup", why, "error")

    def make_if_due(self, now: float) -> Path | None:
        folder, site = self._folder, self._identity.site
        if not self._settings.folder:
            folder.mkdir(exist_ok=True)
        path, own = backup_path(folder, site, now), first_row(self._ledger)
        first_rows = {each: first_row(each) for each in backups_in(folder, site)}
        earlier = [each for each, row in first_rows.items() if row in (own, None)]
        others = f"{folder} holds backups of another ledger of this site, which are kept"
        is_alone = len(earlier) == len(first_rows)
        self.stuck = [] if is_alone else [Stuck("backup", f"{others}; run gridpact restore, or move them away")]

        # The first to go are those that cannot be read, and then those that are dated ahead, by a wrong clock.
        earlier.sort(key=lambda each: (first_rows[each] is not None, each <= path))
        too_old = backup_path(folder, site, now - self._settings.every_hours * HOUR_S)
        last = earlier[-1] if earlier else None
        if (last and too_old < last <= path and self._has_the_latest_settings(last)) or path in first_rows:
            return None

        while shutil.disk_usage(folder).free < self._ledger.stat().st_size + _SPARE_BYTES:
            if len(earlier) < 2:
                raise InputError(f"{folder}: is too full")
            earlier.pop(0).unlink()
        self._write(path, last)
        for old in [*earlier, path][: -self._settings.keep]:
            old.unlink()
        return path

    def _has_the_latest_settings(self, backup: Path) -> bool:
        try:
            with open_ledger(backup) as copy, open_ledger(self._ledger) as ledger:
                count = copy.head()[0]
                is_same = next(copy.all_rows(count), None) == next(ledger.all_rows(count), None)
                return is_same and ledger.configuration_number() <= count
        except InputError:
            return False

    def _write(self, path: Path, last: Path | None) -> None:
        draft = self._folder / f"{self._identity.site}.unverified"
        try:
            draft.unlink(missing_ok=True)
            with open_ledger(self._ledger) as ledger:
                ledger.copy_to(draft)
            with suppress(DamagedError):
                if not first_fault(draft, self._identity.key, verified=last):
                    draft.replace(path)
                    return
            if fault := first_fault(self._ledger, self._identity.key, verified=last):
                raise damaged(self._ledger, fault)
            raise DamagedError(f"{self._folder}: spoils what it is given; replace that drive")
        finally:
            draft.unlink(missing_ok=True)
