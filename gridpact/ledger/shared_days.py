"""The bills of a day that is settled from meter exports alone. They are not stored, but follow from its readings."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import repeat

from gridpact.ledger import price_log
from gridpact.ledger.slot_bills import forgone, sharing_terms
from gridpact.market.contracts import Contract
from gridpact.market.settlement import Bill, Energy, Prices, Statement
from gridpact.market.sharing import share, within_keys
from gridpact.protocol.records import SharedDay
from gridpact.site import Site
from gridpact.units import FAR_FUTURE

UNKNOWN = -1


def bills_of(day: SharedDay, site: Site, start: int = 0, end: int = FAR_FUTURE) -> Iterator[tuple[int, list[Bill]]]:
    """For each of its slots in a period. A member with no reading or no price in one has no part in it."""
    files, estimated = price_log.as_files(day), set(day.estimated)
    energies = (map(Energy, own, day.export_wh.get(name) or repeat(0)) for name, own in day.import_wh.items())
    for slot, *read in zip(day.edges[:-1], *energies, strict=True):
        if start <= slot < end:
            prices = site.prices(slot, files)
            known = zip(day.import_wh, read, strict=True)
            metered = {name: own for name, own in known if own.import_wh != UNKNOWN and name in prices}
            shared = _shared(site.at(slot), slot, metered, prices)
            bills = (
                Bill(name, prices[name], [], own, tuple(shared.get(name, ())), name in estimated)
                for name, own in metered.items()
            )
            yield slot, [*bills]


def settled(day: SharedDay, site: Site) -> SharedDay:
    """The day with its totals."""
    statements: dict[str, Statement] = defaultdict(Statement)
    billed_slots, grid, state = Counter[str](), 0, 0
    for slot, bills in bills_of(day, site):
        for bill in bills:
            statements[bill.customer].add(bill)
        billed_slots.update([bill.customer for bill in bills])
        by_the_grid, by_the_state = forgone(site.at(slot), slot, bills)
        grid, state = grid + by_the_grid, state + by_the_state
    totals = {"statements": dict(statements), "billed_slots": dict(billed_slots), "forgone": (grid, state)}
    return day.model_copy(update=totals)


def movable(statements: Collection[Statement]) -> tuple[int, int]:
    """The Wh of a day's export and import that missed each other, and what they would gain at that day's mean."""
    total = sum(statements, Statement())
    energy_wh = min(total.export_wh - total.sold_wh, total.import_wh - total.bought_wh)
    return (energy_wh, energy_wh * total.saving // total.sold_wh) if total.sold_wh else (0, 0)


def _shared(
    site: Site, slot: int, metered: Mapping[str, Energy], prices: Mapping[str, Prices]
) -> dict[str, list[Contract]]:
    if not any(each.export_wh for each in metered.values()):
        return {}
    terms = sharing_terms(site, slot, metered, prices, seller_share=None)
    return share(within_keys(metered, site.keys) if site.keys else metered, prices, terms)
