"""A contract, in whole Wh and millionths."""

from collections.abc import Iterable
from dataclasses import dataclass

from gridpact.units import MICRO, WH_PER_KWH


@dataclass(frozen=True, slots=True)
class Contract:
    """The seller gets the price for each kWh. The buyer pays the price, less the discount, plus the fee."""

    seller: str
    buyer: str
    energy_wh: int
    price_micro: int
    discount_micro: int
    fee_micro: int

    @property
    def cost_micro(self) -> int:
        return self.price_micro - self.discount_micro + self.fee_micro

    @property
    def energy_kwh(self) -> float:
        return self.energy_wh / WH_PER_KWH

    @property
    def price(self) -> float:
        return self.price_micro / MICRO

    @property
    def discount(self) -> float:
        return self.discount_micro / MICRO


def by_party(contracts: Iterable[Contract]) -> dict[str, list[Contract]]:
    own: dict[str, list[Contract]] = {}
    for contract in contracts:
        for name in contract.seller, contract.buyer:
            own.setdefault(name, []).append(contract)
    return own
