"""A ledger's contracts, bills and readings as rows."""

from collections.abc import Callable, Iterator
from decimal import Decimal

from gridpact.ledger.reader import Ledger
from gridpact.ledger.statement_lines import LINES, exact_kwh, statement_lines
from gridpact.market.settlement import Statement
from gridpact.protocol.messages import Metered
from gridpact.protocol.records import Committed, Settled
from gridpact.protocol.wire import peek
from gridpact.units import iso

Rows = Iterator[list[object]]


def _contracts(ledger: Ledger, start: int, end: int) -> Rows:
    for entry in ledger.entries(Committed, start=start, end=end):
        for each in (signed.contract for signed in entry.contracts):
            prices = (Decimal(micro).scaleb(-6) for micro in (each.price_micro, each.discount_micro, each.fee_micro))
            yield [iso(entry.slot), each.seller, each.buyer, exact_kwh(each.energy_wh), *prices]


def _bills(ledger: Ledger, start: int, end: int) -> Rows:
    """A neighbour's late meter gives a second row for the slot, which moves energy from the tariff to a contract."""
    for entry in ledger.entries(Settled, start=start, end=end):
        for bill in entry.bills:
            (statement := Statement()).add(bill)
            yield [iso(entry.slot), bill.customer, *statement_lines(statement).values()]


def _readings(ledger: Ledger, start: int, end: int) -> Rows:
    is_simulated = ledger.configuration().is_simulated
    for entry in ledger.entries(Settled, start=start, end=end):
        envelopes = (peek(payload.encode()) for payload in entry.readings)
        signed = {each.sender: each.body for each in envelopes if isinstance(each.body, Metered)}
        # `simulate` logs each reading only in its bill.
        unsigned = {b.customer: Metered(slot=entry.slot, energy=b.metered) for b in entry.bills if b.metered}
        for name, each in sorted((unsigned if is_simulated else signed).items()):
            yield [
                iso(entry.slot),
                name,
                exact_kwh(each.energy.import_wh),
                exact_kwh(each.energy.export_wh),
                each.estimated,
            ]


TABLES: dict[str, tuple[list[str], Callable[[Ledger, int, int], Rows]]] = {
    "contracts": (["slot", "seller", "buyer", "energy_kwh", "price", "discount", "grid_fee"], _contracts),
    "bills": (["slot", "customer", *LINES], _bills),
    "readings": (["slot", "customer", "import_kwh", "export_kwh", "estimated"], _readings),
}
