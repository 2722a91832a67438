"""What the PCC knows about its site. It can change while the PCC runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gridpact.market.settlement import Prices
from gridpact.series import Series
from gridpact.site import Site
from gridpact.tariff import PriceFile


@dataclass
class Setup:
    site: Site
    keys: dict[str, str]  # of the nodes that may take part
    price_files: Mapping[PriceFile, Series] = field(default_factory=dict)

    @property
    def members(self) -> list[str]:
        return [name for name in self.site.nodes if name in self.keys]

    def at(self, slot: int) -> "Setup":
        """With the settings and the members of one slot."""
        site = self.site
        if not (site.changes or site.membership):
            return self
        keys = {name: key for name, key in self.keys.items() if name not in site.customer or site.is_member(name, slot)}
        return Setup(site.at(slot), keys, self.price_files)

    def prices(self, slot: int) -> dict[str, Prices]:
        return self.site.prices(slot, self.price_files)

    def connection_w(self, customer: str) -> float:
        return 1000 * self.site.customer[customer].connection_kw
