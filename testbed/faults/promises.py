"""What must hold after any faults, judged from nothing but what the nodes have stored."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from deploy.bundles.fleet import Fleet
from gridpact.ledger.reader import open_ledger
from gridpact.market.settlement import Statement
from gridpact.protocol.messages import Billed, Commit
from gridpact.protocol.records import Committed, Configured, Entry, Notified, Settled
from gridpact.protocol.signing import contract_text, is_signed
from gridpact.protocol.wire import peek
from gridpact.schema import repeated
from gridpact.site import PCC
from gridpact.units import MICRO, iso
from pcc_node.setup import Setup
from testbed.run_folder import Fault
from testbed.scenario import Scenario


def broken_promises(
    setup: Setup, ledger: Sequence[Entry], stores: Mapping[str, Sequence[Entry]], slots: range, faults: Sequence[Fault]
) -> list[str]:
    """`slots` must have ended, and the site must have had some time without faults since."""
    ledger = [entry for entry in ledger if entry.slot in slots]
    commits = [entry for entry in ledger if isinstance(entry, Committed)]
    settled = [entry for entry in ledger if isinstance(entry, Settled)]
    return [
        *(f"{iso(slot)} has two commits" for slot in repeated(commit.slot for commit in commits)),
        *_terms(setup, commits),
        *_settlement(commits, settled),
        *_sharing(setup, settled),
        *(text for name, entries in stores.items() for text in _agreement(name, entries, commits, settled, slots)),
        *_liveness(setup, ledger, slots, faults),
    ]


def broken_promises_of_run(run: Path, fleet: Fleet, scenario: Scenario, faults: Sequence[Fault]) -> list[str]:
    def stored(path: Path) -> list[Entry]:
        with open_ledger(path) as ledger:
            return [row.entry for row in ledger.rows()]

    ledger = stored(run)
    keys = next(entry.keys for entry in ledger if isinstance(entry, Configured))
    stores = {name: stored(fleet.bundle(name) / "store.sqlite") for name in fleet.site.customer}
    return broken_promises(Setup(fleet.site, keys, scenario.price_files), ledger, stores, scenario.slots, faults)


def _terms(setup: Setup, commits: Iterable[Committed]) -> Iterator[str]:
    for commit in commits:
        prices = setup.prices(commit.slot)
        for signed in commit.contracts:
            contract = signed.contract
            for name, signature in (contract.seller, signed.seller_signature), (contract.buyer, signed.buyer_signature):
                text = contract_text(setup.site.id, commit.slot, commit.attempt, name, contract)
                if not is_signed(text, signature, setup.keys[name]):
                    yield f"{iso(commit.slot)}: {name} is bound to a contract that it did not sign"
            if (
                contract.price_micro < prices[contract.seller].feed_in_micro
                or contract.cost_micro > prices[contract.buyer].retail_micro
            ):
                yield f"{iso(commit.slot)}: {contract} is worse than a tariff"


def _settlement(commits: Sequence[Committed], settled: Sequence[Settled]) -> Iterator[str]:
    bills = [(entry.slot, bill) for entry in settled for bill in entry.bills]
    for slot, name in repeated((slot, bill.customer) for slot, bill in bills if bill.metered):
        yield f"{iso(slot)}: the meter of {name} is billed twice"

    owed = Counter((commit.slot, signed.contract) for commit in commits for signed in commit.contracts * 2)
    paid = Counter((slot, delivery.contract) for slot, bill in bills for delivery in bill.deliveries)
    for slot, contract in (owed - paid) + (paid - owed):
        yield f"{iso(slot)}: {contract} is on {paid[slot, contract]} bills, not {owed[slot, contract]}"

    statements: dict[tuple[int, str], Statement] = {}
    for slot, bill in bills:
        statements.setdefault((slot, bill.customer), Statement()).add(bill)
    for (slot, name), statement in statements.items():
        if statement.saving < 0 or statement.sold_wh > statement.export_wh or statement.bought_wh > statement.import_wh:
            yield f"{iso(slot)}: the bill of {name} goes beyond its tariff or its meter"


def _sharing(setup: Setup, settled: Sequence[Settled]) -> Iterator[str]:
    """Energy and money balance in each entry. On one tariff, all that can be shared is."""
    totals: dict[int, Statement] = {}
    for entry in settled:
        own = Statement()
        for bill in entry.bills:
            own.add(bill)
            totals.setdefault(entry.slot, Statement()).add(bill)
        if own.bought_wh != own.sold_wh or own.paid_neighbours != own.earned:
            yield f"{iso(entry.slot)}: what the buyers get or pay is not what the sellers give or earn"

    site = setup.site
    if site.market.sharing and len(site.tariffs) == 1 and all(each.price_cap is None for each in site.customers):
        for slot, total in totals.items():
            prices = next(iter(setup.prices(slot).values()))
            lowest_micro = max(prices.feed_in_micro, site.market.price_floor * MICRO, 0)
            gains = prices.retail_micro - site.market.grid_fee * MICRO > lowest_micro + 1
            if gains and total.sold_wh != min(total.import_wh, total.export_wh):
                yield f"{iso(slot)}: {total.sold_wh} Wh are shared, of {min(total.import_wh, total.export_wh)}"


def _agreement(
    name: str, entries: Sequence[Entry], commits: Sequence[Committed], settled: Sequence[Settled], slots: range
) -> Iterator[str]:
    notices = [peek(each.notice.encode()).body for each in entries if isinstance(each, Notified) and each.slot in slots]
    held = [(notice.slot, signed) for notice in notices if isinstance(notice, Commit) for signed in notice.contracts]
    due = [
        (c.slot, each) for c in commits for each in c.contracts if name in (each.contract.seller, each.contract.buyer)
    ]
    if held != due:
        yield f"{name} holds {len(held)} contracts that are not the ledger's {len(due)}"

    billed = [(notice.slot, notice.bill) for notice in notices if isinstance(notice, Billed)]
    if billed != [(entry.slot, bill) for entry in settled for bill in entry.bills if bill.customer == name]:
        yield f"{name} holds bills that are not the ledger's"


def _liveness(setup: Setup, ledger: Sequence[Entry], slots: range, faults: Sequence[Fault]) -> Iterator[str]:
    """While a market is open, only a fault of its own keeps a customer out, or one of the PCC or the broker."""
    timing = setup.site.timing
    left_out = {each.slot: each.left_out for each in ledger if isinstance(each, Committed)}

    for slot in slots:
        # A node that comes back needs a tick to read its meter.
        opens = slot - timing.lead_s - timing.tick_seconds
        faulty = {name for fault in faults if fault.time < slot and fault.until > opens for name in fault.nodes}
        healthy = {*setup.prices(slot)} - faulty
        if not healthy or PCC in faulty:
            continue
        if slot not in left_out:
            yield f"{iso(slot)} was not cleared, though the PCC and the broker were well"
        elif wronged := healthy & left_out[slot].keys():
            yield f"{iso(slot)}: {min(wronged)} was left out with no fault: {left_out[slot][min(wronged)]}"
