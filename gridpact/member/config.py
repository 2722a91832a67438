"""The configuration of a home's node."""

from gridpact.devices.settings import Devices
from gridpact.equipment import Home
from gridpact.market.settlement import Prices
from gridpact.node.config import Key, NodeConfig
from gridpact.schema import Model, Zone, added
from gridpact.tariff import Schedule, rate_micro
from gridpact.timing import Timing


class OwnTariff(Model):
    """A price that is left out, as a dynamic one is, is taken from the PCC's signed announcement."""

    retail_price: Schedule | None = None
    feed_in_price: Schedule | None = None


class CustomerConfig(Devices, NodeConfig):
    pcc_key: Key
    timezone: Zone = "UTC"
    currency: str = "EUR"
    curtail: bool = False
    sharing: bool = added(False)  # whether its owner agrees to share what no contract covers
    timing: Timing = Timing()
    tariff: OwnTariff = OwnTariff()
    home: Home = Home()

    def own_prices(self, slot: int, announced: Prices) -> Prices:
        def own(rate: Schedule | None, otherwise: int) -> int:
            return otherwise if rate is None else rate_micro(rate, slot, self.timing.slot_s, self.timezone)

        return Prices(
            own(self.tariff.retail_price, announced.retail_micro),
            own(self.tariff.feed_in_price, announced.feed_in_micro),
        )
