"""The PCC's site, members and prices, read again whenever their files change."""

import hashlib
from pathlib import Path

from gridpact.errors import InputError
from gridpact.files import read_toml
from gridpact.inputs.prices import read_prices
from gridpact.node.log import Log
from gridpact.node.updates.settings import FORMER
from gridpact.protocol.machine import Machine
from gridpact.site import Site
from gridpact.tariff import PriceFile
from pcc_node.config import Members, PccConfig
from pcc_node.machine import Pcc
from pcc_node.setup import Setup


class SiteFiles:
    def __init__(self, config: PccConfig, folder: Path) -> None:
        self._config, self._downloads = config, (folder / config.store).parent / "prices"
        self.move_to(folder)
        site = read_toml(self._site_path, Site)
        if site.id != config.site:
            raise InputError(f'{self._site_path}: id is "{site.id}"; it must be the node\'s site, "{config.site}"')

        self.setup = Setup(site, read_toml(self._members_path, Members).senders)
        self._seen: list[object] = []

    def move_to(self, folder: Path) -> None:
        self._site_path, self._members_path = folder / self._config.site_file, folder / self._config.members_file
        self.folder = self._site_path.parent
        # Settings that came by a rollout lead to their bundle's data, and a price file may still be replaced there.
        is_rolled_out = (folder / FORMER).exists()
        self._bundle = (folder / "data").readlink().parent if is_rolled_out else self.folder

    def refresh(self, machine: Machine, log: Log) -> None:
        """Take each changed file that is sound. A broken one must not hold up a revocation in another."""
        if (stamps := self._stamps()) == self._seen:
            return
        self._seen = stamps
        site, keys, price_files = self.setup.site, self.setup.keys, self.setup.price_files

        try:
            keys = read_toml(self._members_path, Members).senders
        except InputError as error:
            log.warn("members", f"keeping the earlier members: {error}")
        try:
            site = self._read_site()
            price_files = {
                rate: read_prices(
                    Path(), rate.replace(file=str(self._newest(rate))), site.timezone, in_a_site=True
                ).per_kwh
                for rate in site.price_files
            }
        except InputError as error:
            log.warn("site", f"keeping what was read before: {error}")

        self.setup = Setup(site, keys, price_files)
        assert isinstance(machine, Pcc)
        machine.reconfigure(self.setup)

    def downloaded(self, rate: PriceFile) -> Path:
        """Beside the ledger, since the node cannot write to its site's folder."""
        return self._downloads / hashlib.sha256((rate.url or "").encode()).hexdigest()[:16]

    def _newest(self, rate: PriceFile) -> Path:
        if rate.url and self.downloaded(rate).exists():
            return self.downloaded(rate)
        paths = self.folder / rate.file, self._bundle / rate.file
        return max(paths, key=lambda path: path.stat().st_mtime if path.exists() else 0)

    def _read_site(self) -> Site:
        site, old = read_toml(self._site_path, Site), self.setup.site
        if (site.id, site.timing, site.control) != (old.id, old.timing, old.control):
            raise InputError(f"{self._site_path}: id, [timing] or [control] has changed; restart the PCC")
        return site

    def _stamps(self) -> list[object]:
        price_paths = sorted(map(self._newest, self.setup.site.price_files))
        return [_stamp(path) for path in (self._site_path, self._members_path, *price_paths)]


def _stamp(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino
