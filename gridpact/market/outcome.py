"""A cleared case: its contracts, who gains what, and the paper's matrices."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridpact.arrays import Floats
from gridpact.market.case import Case
from gridpact.market.contracts import Contract
from gridpact.units import MICRO, WH_PER_KWH


@dataclass(frozen=True)
class Outcome:
    """Rows and columns of the matrices follow the order of the case's sellers and buyers."""

    case: Case
    contracts: list[Contract]
    alpha: float  # below the case's where its discount budget binds
    rounds: int
    seconds: float

    @property
    def traded_kwh(self) -> float:
        return sum(contract.energy_wh for contract in self.contracts) / WH_PER_KWH

    @property
    def seller_gain(self) -> float:
        """What the sellers earn above their feed-in tariffs."""
        feed_in = {seller.id: seller.feed_in_price for seller in self.case.sellers}
        return math.fsum(each.energy_kwh * (each.price - feed_in[each.seller]) for each in self.contracts)

    @property
    def buyer_gain(self) -> float:
        """What the buyers save against their retail tariffs."""
        retail = {buyer.id: buyer.retail_price for buyer in self.case.buyers}
        return math.fsum(each.energy_kwh * (retail[each.buyer] - each.cost_micro / MICRO) for each in self.contracts)

    @property
    def pcc_discounts(self) -> float:
        return math.fsum(contract.energy_kwh * contract.discount for contract in self.contracts)

    @property
    def pcc_cost(self) -> float:
        """The discounts and the lost margin, less the grid fees. It is exactly what the customers gain."""
        return self.seller_gain + self.buyer_gain

    @property
    def distance_kwh(self) -> float:
        """The sum over buyers of the Euclidean distance between their contracts and their target."""
        energy = {(contract.seller, contract.buyer): contract.energy_kwh for contract in self.contracts}
        squares: dict[str, float] = {}
        for pair in self.case.pairs:
            gap = energy.get((pair.seller, pair.buyer), 0) - pair.target_kwh
            squares[pair.buyer] = squares.get(pair.buyer, 0) + gap**2
        return math.fsum(map(math.sqrt, squares.values()))

    @property
    def P(self) -> Floats:
        """Prices, sellers by buyers; 0 where there is no contract."""
        return self._matrix(lambda contract: contract.price)

    @property
    def H(self) -> Floats:
        """kWh that each seller sends to the PCC (column 0) and to each buyer."""
        energy = self._matrix(lambda contract: contract.energy_kwh)
        return _with_remainder(energy, [seller.surplus_kwh for seller in self.case.sellers])

    @property
    def D(self) -> Floats:
        """kWh that each buyer takes from the PCC (column 0) and from each seller."""
        return _with_remainder(self.H[:, 1:].T, [buyer.demand_kwh for buyer in self.case.buyers])

    @property
    def S(self) -> Floats:
        """Discounts per kWh, buyers by sellers."""
        return self._matrix(lambda contract: contract.discount).T

    def _matrix(self, value: Callable[[Contract], float]) -> Floats:
        row = {seller.id: number for number, seller in enumerate(self.case.sellers)}
        column = {buyer.id: number for number, buyer in enumerate(self.case.buyers)}
        matrix = np.zeros((len(row), len(column)))
        for contract in self.contracts:
            matrix[row[contract.seller], column[contract.buyer]] = value(contract)
        return matrix


def _with_remainder(energy: Floats, totals: list[float]) -> Floats:
    return np.column_stack([np.maximum(np.subtract(totals, energy.sum(axis=1)), 0), energy])
