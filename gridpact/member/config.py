"""The configuration of a home's node."""

from functools import cached_property
from typing import Annotated, Self

from pydantic import Field, model_validator

from gridpact.devices.settings import Devices
from gridpact.equipment import Home
from gridpact.market.settlement import Prices
from gridpact.node.config import Key, Listener, NodeConfig
from gridpact.schema import Count, Model, Zone, added
from gridpact.site_tables import PAGE_PORT
from gridpact.tariff import Schedule, rate_micro
from gridpact.timing import Timing, in_force


class OwnTariff(Model):
    """A price that is left out, as a dynamic one is, is taken from the PCC's signed announcement."""

    retail_price: Schedule | None = None
    feed_in_price: Schedule | None = None


class OwnChange(Model):
    since: Count  # in seconds since 1970
    timing: Timing
    tariff: OwnTariff


class Page(Listener):
    port: Annotated[Count, Field(ge=0, lt=2**16)] = PAGE_PORT


class CustomerConfig(Devices, NodeConfig):
    pcc_key: Key
    timezone: Zone = "UTC"
    currency: str = "EUR"
    curtail: bool = False
    sharing: bool = added(False)  # whether its owner agrees to share what no contract covers
    timing: Timing = Timing()
    tariff: OwnTariff = OwnTariff()
    changes: list[OwnChange] = added([])
    home: Home = Home()
    page: Page | None = added(None)

    @model_validator(mode="after")
    def _check_loads(self) -> Self:
        self.check_loads(self.home.flexible)
        return self

    @cached_property
    def eras(self) -> list[tuple[int, OwnChange]]:
        first = OwnChange(since=0, timing=self.timing, tariff=self.tariff)
        return [(each.since, each) for each in (first, *self.changes)]

    def own_prices(self, slot: int, announced: Prices) -> Prices:
        era = in_force(self.eras, slot)
        retail, feed_in, slot_s = era.tariff.retail_price, era.tariff.feed_in_price, era.timing.slot_s
        return Prices(
            announced.retail_micro if retail is None else rate_micro(retail, slot, slot_s, self.timezone),
            announced.feed_in_micro if feed_in is None else rate_micro(feed_in, slot, slot_s, self.timezone),
        )
