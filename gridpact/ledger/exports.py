"""A ledger's contracts, bills and readings as rows."""

from collections.abc import Callable, Iterator
from decimal import Decimal

from gridpact.ledger.reader import Ledger
from gridpact.ledger.statement_lines import LINES, exact_kwh, statement_lines
from gridpact.market.settlement import Energy, Statement
from gridpact.protocol.messages import Metered
from gridpact.protocol.records import Committed, Settled, signed_contracts
from gridpact.protocol.wire import peek
from gridpact.units import iso

Rows = Iterator[list[object]]


def _contracts(ledger: Ledger, start: int, end: int) -> Rows:
    for entry in ledger.entries(Committed, Settled, start=start, end=end):
        for each in (signed.contract for signed in signed_contracts(entry)):
            prices = (Decimal(micro).scaleb(-6) for micro in (each.price_micro, each.discount_micro, each.fee_micro))
            yield [iso(entry.slot), each.seller, each.buyer, exact_kwh(each.energy_wh), *prices]


def _bills(ledger: Ledger, start: int, end: int) -> Rows:
    """A neighbour's late meter gives a second row for the slot, which moves energy from the tariff to a contract."""
    for entry in ledger.entries(Settled, start=start, end=end):
        for bill in entry.bills:
            (statement := Statement()).add(bill)
            yield [iso(entry.slot), bill.customer, *statement_lines(statement).values()]


def _readings(ledger: Ledger, start: int, end: int) -> Rows:
    """A reading that covers several slots is listed once. Registers are those at its end, where the home signs them."""
    is_simulated, latest = ledger.configuration().is_simulated, dict[str, int]()
    for entry in ledger.entries(Settled, start=start, end=end):
        envelopes = (peek(payload.encode()) for payload in entry.readings)
        signed = {each.sender: each.body for each in envelopes if isinstance(each.body, Metered)}
        # `simulate` logs each reading only in its bill, and of an export only what is new is billed.
        unsigned = {
            bill.customer: Metered(
                slot=entry.slot, energy=bill.metered, estimated=bill.is_estimated and not is_simulated
            )
            for bill in entry.bills
            if (is_simulated or entry.exported) and bill.metered and not bill.is_correction
        }
        for name, each in sorted((signed | unsigned).items()):
            if latest.get(name) != each.slot:
                latest[name] = each.slot
                yield [iso(each.slot), name, *_kwh(each.energy), each.estimated, *_kwh(each.registers)]


def _kwh(energy: Energy | None) -> list[object]:
    return [exact_kwh(energy.import_wh), exact_kwh(energy.export_wh)] if energy else ["", ""]


_READING = ["slot", "customer", "import_kwh", "export_kwh", "estimated", "import_register_kwh", "export_register_kwh"]
TABLES: dict[str, tuple[list[str], Callable[[Ledger, int, int], Rows]]] = {
    "contracts": (["slot", "seller", "buyer", "energy_kwh", "price", "discount", "grid_fee"], _contracts),
    "bills": (["slot", "customer", *LINES], _bills),
    "readings": (_READING, _readings),
}
