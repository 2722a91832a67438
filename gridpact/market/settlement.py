"""From contracts and meter readings to bills. All money is in billionths of the currency, and exact."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Annotated

from gridpact.market.contracts import Contract
from gridpact.schema import added

# The other party to energy that is shared. No id can look like it.
STREET = "*"


@dataclass(frozen=True, slots=True)
class Prices:
    """One customer's tariff in one slot."""

    retail_micro: int
    feed_in_micro: int


@dataclass(frozen=True, slots=True)
class Energy:
    """What crossed one meter in one slot."""

    import_wh: int
    export_wh: int

    def __add__(self, other: "Energy") -> "Energy":
        return Energy(self.import_wh + other.import_wh, self.export_wh + other.export_wh)

    def __sub__(self, other: "Energy") -> "Energy":
        return Energy(self.import_wh - other.import_wh, self.export_wh - other.export_wh)

    def share(self, seconds: int, of_seconds: int) -> "Energy":
        """What has flowed after some of the time, at an even rate and in whole Wh."""
        if seconds == of_seconds:
            return self
        return Energy(self.import_wh * seconds // of_seconds, self.export_wh * seconds // of_seconds)


NO_ENERGY = Energy(0, 0)


@dataclass(frozen=True, slots=True)
class Delivery:
    """The part of a contract that both meters bear out."""

    contract: Contract
    delivered_wh: int


@dataclass(frozen=True, slots=True)
class Bill:
    """An addition to one customer's account for one slot.

    Metered energy is charged once, at the tariff. Each delivery then moves its part to the contract's
    price, in the same bill or, if the neighbour's meter is late, in a later one.
    """

    customer: str
    prices: Prices
    deliveries: list[Delivery]
    metered: Energy | None = None
    shared: Annotated[tuple[Contract, ...], added(())] = ()  # beyond the contracts, with the street
    is_estimated: Annotated[bool, added(False)] = False  # its energy was spread over a time without readings
    is_correction: Annotated[bool, added(False)] = False  # its energy adds to what was billed, and may be negative

    @property
    def energy_delivered(self) -> Energy:
        return self._energy([(each.contract, each.delivered_wh) for each in self.deliveries])

    @property
    def energy_shared(self) -> Energy:
        return self._energy([(each, each.energy_wh) for each in self.shared])

    def _energy(self, trades: list[tuple[Contract, int]]) -> Energy:
        return Energy(
            import_wh=sum(energy_wh for contract, energy_wh in trades if contract.buyer == self.customer),
            export_wh=sum(energy_wh for contract, energy_wh in trades if contract.seller == self.customer),
        )


def write_bills(
    contracts: Sequence[Contract],
    metered: Mapping[str, Energy],
    prices: Mapping[str, Prices],
    *,
    newly_read: Collection[str],
) -> list[Bill]:
    """Bill the `newly_read` meters of a slot, and the contracts for which they are the second to report."""
    delivered: dict[str, list[Delivery]] = {customer: [] for customer in newly_read}
    for delivery in _deliveries(contracts, metered, set(newly_read)):
        for party in (delivery.contract.seller, delivery.contract.buyer):
            delivered.setdefault(party, []).append(delivery)

    return [
        Bill(customer, prices[customer], deliveries, metered[customer] if customer in newly_read else None)
        for customer, deliveries in sorted(delivered.items())
    ]


def _deliveries(contracts: Sequence[Contract], metered: Mapping[str, Energy], new: set[str]) -> list[Delivery]:
    contracted: Counter[str] = Counter()
    for contract in contracts:
        contracted[contract.seller] += contract.energy_wh
        contracted[contract.buyer] += contract.energy_wh

    def delivered_wh(contract: Contract) -> int:
        exported = contract.energy_wh * metered[contract.seller].export_wh // contracted[contract.seller]
        imported = contract.energy_wh * metered[contract.buyer].import_wh // contracted[contract.buyer]
        return min(contract.energy_wh, exported, imported)

    return [
        Delivery(contract, delivered_wh(contract))
        for contract in contracts
        if contract.seller in metered and contract.buyer in metered and new & {contract.seller, contract.buyer}
    ]


def beyond_contracts(contracts: Sequence[Contract], metered: Mapping[str, Energy]) -> dict[str, Energy]:
    """What each meter shows that no contract takes. One whose other meter is late may yet take all that it can."""
    plenty = Energy(import_wh=2**62, export_wh=2**62)
    meters = {name: plenty for each in contracts for name in (each.seller, each.buyer)} | dict(metered)
    bought_wh, sold_wh = Counter[str](), Counter[str]()
    for delivery in _deliveries(contracts, meters, set(meters)):
        bought_wh[delivery.contract.buyer] += delivery.delivered_wh
        sold_wh[delivery.contract.seller] += delivery.delivered_wh
    return {
        name: Energy(own.import_wh - bought_wh[name], own.export_wh - sold_wh[name]) for name, own in metered.items()
    }


@dataclass(slots=True)
class Statement:
    """One customer's account over any number of slots. Positive money is owed by the customer."""

    import_wh: int = 0
    export_wh: int = 0
    bought_wh: int = 0
    sold_wh: int = 0
    shared_bought_wh: int = 0  # the part of those that was shared, and not contracted
    shared_sold_wh: int = 0
    estimated_wh: int = 0  # of the import and the export

    at_tariffs: int = 0  # the bill if all metered energy were settled at the tariffs
    tariff_money: int = 0  # for the energy that was not traded locally
    paid_neighbours: int = 0
    earned: int = 0
    discount: int = 0
    fees: int = 0
    buying_gain: int = 0
    selling_gain: int = 0

    def __add__(self, other: "Statement") -> "Statement":
        return Statement(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    def add(self, bill: Bill) -> None:
        if energy := bill.metered:
            money = energy.import_wh * bill.prices.retail_micro - energy.export_wh * bill.prices.feed_in_micro
            self.import_wh += energy.import_wh
            self.export_wh += energy.export_wh
            if bill.is_estimated:
                self.estimated_wh += energy.import_wh + energy.export_wh
            self.at_tariffs += money
            self.tariff_money += money
        for delivery in bill.deliveries:
            if delivery.contract.seller == bill.customer:
                self._sell(delivery, bill.prices)
            else:
                self._buy(delivery, bill.prices)
        for each in bill.shared:
            if each.seller == bill.customer:
                self._sell(Delivery(each, each.energy_wh), bill.prices)
                self.shared_sold_wh += each.energy_wh
            else:
                self._buy(Delivery(each, each.energy_wh), bill.prices)
                self.shared_bought_wh += each.energy_wh

    def _buy(self, delivery: Delivery, prices: Prices) -> None:
        contract, wh = delivery.contract, delivery.delivered_wh
        self.bought_wh += wh
        self.tariff_money -= wh * prices.retail_micro
        self.paid_neighbours += wh * contract.price_micro
        self.discount += wh * contract.discount_micro
        self.fees += wh * contract.fee_micro
        self.buying_gain += wh * (prices.retail_micro - contract.cost_micro)

    def _sell(self, delivery: Delivery, prices: Prices) -> None:
        contract, wh = delivery.contract, delivery.delivered_wh
        self.sold_wh += wh
        self.tariff_money += wh * prices.feed_in_micro
        self.earned += wh * contract.price_micro
        self.selling_gain += wh * (contract.price_micro - prices.feed_in_micro)

    @property
    def bill(self) -> int:
        return self.tariff_money + self.paid_neighbours - self.discount + self.fees - self.earned

    @property
    def saving(self) -> int:
        return self.at_tariffs - self.bill
