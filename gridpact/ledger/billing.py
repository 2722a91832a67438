"""From a slot's meter readings, as they come in, to its bills. The PCC and replay both bill this way."""

from collections.abc import Mapping

from gridpact.market.settlement import Bill, Energy, Prices, write_bills
from gridpact.protocol.records import Unsettled


def settle(
    record: Unsettled, prices: Mapping[str, Prices], energy: Mapping[str, Energy]
) -> tuple[list[Bill], Unsettled | None]:
    """Bill some new readings of a slot. Return the bills, and what must still be held, if anything."""
    prices, metered, due = {**prices, **record.prices}, {**record.metered, **energy}, {*record.unpriced, *energy}
    bills = write_bills(record.contracts, metered, prices, newly_read=due & prices.keys())
    remaining = record.model_copy(update={"metered": metered, "unpriced": sorted(due - prices.keys())})
    return bills, remaining if remaining.unpriced or unmetered(remaining) else None


def unmetered(record: Unsettled) -> set[str]:
    """The parties to a slot's contracts whose meters have not reported."""
    return {name for contract in record.contracts for name in (contract.seller, contract.buyer)} - record.metered.keys()
