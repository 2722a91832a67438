"""The PCC's site, members and prices, read again whenever their files change."""

from pathlib import Path

from gridpact.errors import InputError
from gridpact.files import read_toml
from gridpact.inputs.prices import read_price_files
from gridpact.node.log import Log
from gridpact.protocol.machine import Machine
from gridpact.site import Site
from pcc_node.config import Members, PccConfig
from pcc_node.machine import Pcc
from pcc_node.setup import Setup


class SiteFiles:
    def __init__(self, config: PccConfig, folder: Path) -> None:
        self._site_path, self._members_path = folder / config.site_file, folder / config.members_file
        site = read_toml(self._site_path, Site)
        if site.id != config.site:
            raise InputError(f'{self._site_path}: id is "{site.id}"; it must be the node\'s site, "{config.site}"')

        self.setup = Setup(site, read_toml(self._members_path, Members).keys)
        self._seen: list[object] = []

    def refresh(self, machine: Machine, log: Log) -> None:
        """Take each changed file that is sound. A broken one must not hold up a revocation in another."""
        if (stamps := self._stamps()) == self._seen:
            return
        self._seen = stamps
        site, keys, price_files = self.setup.site, self.setup.keys, self.setup.price_files

        try:
            keys = read_toml(self._members_path, Members).keys
        except InputError as error:
            log.warn("members", f"keeping the earlier members: {error}")
        try:
            site = self._read_site()
            price_files = read_price_files(site, self._site_path.parent)
        except InputError as error:
            log.warn("site", f"keeping what was read before: {error}")

        self.setup = Setup(site, keys, price_files)
        assert isinstance(machine, Pcc)
        machine.reconfigure(self.setup)

    def _read_site(self) -> Site:
        site, old = read_toml(self._site_path, Site), self.setup.site
        if (site.id, site.timing, site.control) != (old.id, old.timing, old.control):
            raise InputError(f"{self._site_path}: id, [timing] or [control] has changed; restart the PCC")
        return site

    def _stamps(self) -> list[object]:
        price_paths = sorted(self._site_path.parent / rate.file for rate in self.setup.site.price_files)
        return [_stamp(path) for path in (self._site_path, self._members_path, *price_paths)]


def _stamp(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino
