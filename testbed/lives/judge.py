"""The fifth promise, held against the simulated meters: each kWh is billed once, at the price of its time."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from gridpact.ledger.own_bills import own_bills
from gridpact.ledger.replay.findings import Differs
from gridpact.ledger.replay.recompute import Recomputer
from gridpact.market.settlement import NO_ENERGY, Bill, Energy, Prices
from gridpact.protocol.messages import Commit
from gridpact.protocol.records import Committed, Configured, Entry, Gap, Notified, Settled, signed_contracts
from gridpact.protocol.state import MetersState
from gridpact.protocol.wire import peek
from gridpact.site import PCC
from gridpact.units import HOUR_S, iso
from testbed.faults.seeded_loads import missed_needs
from testbed.lives.street import START, TICK_S, Period, Street
from testbed.memory_archive import MemoryArchive

# Each end of a period is rounded to a Wh, on the meter and on the bill.
_ROUNDING_WH = 3


@dataclass(frozen=True)
class _Stretch:
    """Hours that are judged as one, because the meter was not read between them."""

    period: Period
    missing_wh: tuple[float, float]
    is_open: bool  # nor when its member joined or left, so part of the estimate fell to somebody else


def broken_accounts(street: Street, end: int, *, may_have_gaps: bool) -> list[str]:
    """The site must have been calm for some hours before `end`."""
    ledger = street.network.hosts[PCC].entries
    standing = [*MemoryArchive(ledger).entries(Committed, Settled)]
    settled = [entry for entry in standing if isinstance(entry, Settled)]
    return [
        *(text for name in street.houses for text in _energy(street, name, settled, end, may_have_gaps)),
        *_prices(street, settled),
        # No node can be ready for a time of day while the whole site is mistaken about that.
        *missed_needs(street.network, lambda time: any(each.touches(time, time) for each in street.truth.wrong_time)),
        *_contracts(street, standing, settled, end),
        *(text for name in street.houses for text in _store(street, name, settled)),
        *_well(street, standing, end, may_have_gaps),
        *(_replay(ledger) if not may_have_gaps else ()),
    ]


def missing_wh(street: Street, end: int) -> list[tuple[str, Period, int, int]]:
    """For each stretch in which the PCC reports a gap, what the meter counted beyond the bills."""
    settled = [*MemoryArchive(street.network.hosts[PCC].entries).entries(Settled)]
    return [
        (name, each.period, round(each.missing_wh[0]), round(each.missing_wh[1]))
        for name in street.houses
        for each in _stretches(street, name, settled, end)
        if any(each.period.touches(gap.start, gap.end) for gap in _reported_gaps(street, name))
    ]


def _membership(street: Street, name: str, end: int) -> tuple[int, int]:
    assert street.pcc
    joins, leaves = street.pcc.books.calendar.membership(name)
    return max(joins, START), min(leaves, end)


def _reported_gaps(street: Street, name: str) -> list[Gap]:
    assert street.pcc
    books, leaves = street.pcc.books, street.pcc.books.calendar.membership(name)[1]
    state = street.network.hosts[PCC].state["meters"]
    assert isinstance(state, MetersState)
    gaps = [gap for gap in state.gaps if gap.customer == name]
    if name in street.truth.left and (start := books.meters[name].until) < leaves:
        gaps.append(Gap(customer=name, start=start, end=leaves, cause="it has left"))
    return gaps


def _stretches(street: Street, name: str, settled: Sequence[Settled], end: int) -> Iterator[_Stretch]:
    billed: dict[int, Energy] = defaultdict(lambda: NO_ENERGY)
    exact, estimated = set[int](), set[int]()
    for entry in settled:
        hour = entry.slot // HOUR_S * HOUR_S
        for bill in entry.bills:
            if bill.customer == name and bill.metered:
                billed[hour] += bill.metered
                (estimated if bill.is_estimated else exact).add(hour)

    def is_placed(hour: int) -> bool:
        is_on_time = not any(each.touches(hour, hour + HOUR_S) for each in street.truth.wrong_time)
        return hour in exact and hour not in estimated and is_on_time

    totals_wh, (start, end) = street.houses[name].totals_wh, _membership(street, name, end)
    moves = {start, end} - {START, street.network.now // HOUR_S * HOUR_S}
    for edge in [*range(start + HOUR_S, end, HOUR_S), end] if start < end else ():
        if edge == end or is_placed(edge) or is_placed(edge - HOUR_S):
            total = sum((billed[hour] for hour in range(start, edge, HOUR_S)), NO_ENERGY)
            import_wh, export_wh = (b - a for a, b in zip(totals_wh[start], totals_wh[edge], strict=True))
            is_open = bool({start, edge} & moves) and not is_placed(start)
            yield _Stretch(Period(start, edge), (import_wh - total.import_wh, export_wh - total.export_wh), is_open)
            start = edge


def _energy(street: Street, name: str, settled: Sequence[Settled], end: int, may_have_gaps: bool) -> Iterator[str]:
    truth, gaps, (joins, leaves) = street.truth, _reported_gaps(street, name), _membership(street, name, end)
    left = truth.left.get(name, Period(end, end))
    if joins != max(truth.joined.get(name, 0), START) or not left.start <= leaves <= left.end:
        yield f"{name} is billed as a member from {iso(joins)} until {iso(leaves)}"
    slots = [entry.slot for entry in settled if any(bill.customer == name for bill in entry.bills)]
    if slots and (
        max(slots) >= max(leaves, end + HOUR_S * (name not in truth.left)) > 0 or min(slots) < joins - HOUR_S
    ):
        yield f"{name} has bills from {iso(min(slots))} to {iso(max(slots))}, beyond its membership"

    for each in _stretches(street, name, settled, end):
        period, when = each.period, f"from {iso(each.period.start)} until {iso(each.period.end)}"
        is_new_meter = any(period.touches(time - HOUR_S, time + HOUR_S) for time in truth.new_meters.get(name, ()))
        # For the tick between two meters, the last power stands in, and a device can change that after it is read.
        home = street.houses[name]
        steered_kw = sum(load.power_kw for load in street.flexible.get(name, ()))
        steered_kw += 2 * home.customer.battery.power_kw if home.customer.battery else 0
        within_wh = _ROUNDING_WH + (1000 * steered_kw * TICK_S / HOUR_S if is_new_meter else 0)
        if may_have_gaps and (starts := {gap.start for gap in gaps if period.touches(gap.start, gap.end)}):
            # Only what no node could have read may be missing.
            if not (is_new_meter or name in truth.left or truth.joined.get(name) in {period.start, *starts}):
                yield f"{name} has a gap {when}, though its meter counted on"
        elif max(map(abs, each.missing_wh)) > within_wh and not each.is_open:
            yield f"{name} {when}: its meter counted {each.missing_wh[0]:.0f} and {each.missing_wh[1]:.0f} Wh more"


def _prices(street: Street, settled: Sequence[Settled]) -> Iterator[str]:
    on_tariff: dict[tuple[int, str, Prices], Energy] = defaultdict(lambda: NO_ENERGY)
    for entry in settled:
        for bill in entry.bills:
            traded = bill.energy_delivered + bill.energy_shared
            on_tariff[entry.slot, bill.customer, bill.prices] += (bill.metered or NO_ENERGY) - traded
    for (slot, name, prices), energy in on_tariff.items():
        if energy != NO_ENERGY and prices not in street.truth.prices(slot):
            yield f"{iso(slot)}: {name} is billed at {prices}"


def _contracts(street: Street, standing: Sequence[Entry], settled: Sequence[Settled], end: int) -> Iterator[str]:
    owed = Counter((e.slot, each.contract) for e in standing if e.slot < end for each in signed_contracts(e))
    paid = Counter((e.slot, each.contract) for e in settled for bill in e.bills for each in bill.deliveries)
    lapsed = {(entry.slot, contract) for entry in settled for contract in entry.lapsed}
    for slot, contract in owed.keys() - lapsed:
        if paid[slot, contract] != 2:
            yield f"{iso(slot)}: {contract} is on {paid[slot, contract]} bills"

    truth = street.truth
    for name in street.houses.keys() - truth.left.keys() - truth.lost_stores:
        for entry in street.network.hosts[name].entries:
            notice = peek(entry.notice.encode()).body if isinstance(entry, Notified) else None
            if isinstance(notice, Commit) and notice.slot < end and not truth.wrong_time:
                for key in {(notice.slot, each.contract) for each in notice.contracts} - owed.keys() - lapsed:
                    yield f"{iso(notice.slot)}: the ledger has lost {key[1]}"


def _store(street: Street, name: str, settled: Sequence[Settled]) -> Iterator[str]:
    def counted(bills: Iterable[tuple[int, Bill]]) -> Counter[str]:
        return Counter(f"{iso(slot)}: {bill}" for slot, bill in bills)

    if name not in street.truth.left:
        held = counted(own_bills(street.network.hosts[name].entries))
        due = counted((entry.slot, bill) for entry in settled for bill in entry.bills if bill.customer == name)
        for verb, bills in ("lacks", due - held), ("has too much:", held - due):
            if bills:
                yield f"the store of {name} {verb} {min(bills)}"


def _well(street: Street, standing: Sequence[Entry], end: int, may_have_gaps: bool) -> Iterator[str]:
    assert street.pcc
    commits = [entry for entry in standing if isinstance(entry, Committed) and entry.slot == end]
    if not commits or commits[0].left_out:
        yield f"{iso(end)} was not cleared for all, though all was well"
    for each in street.pcc.stuck:
        if not (may_have_gaps and each.kind in ("gap", "meter")):
            yield f"the PCC still says: {each.text}"


def _replay(ledger: Sequence[Entry]) -> Iterator[str]:
    first, written = ledger[0], list[Entry]()
    assert isinstance(first, Configured)
    recomputer = Recomputer(first)
    recomputer.rebiller.archive = MemoryArchive(written)
    for entry in ledger:
        try:
            recomputer.take(entry)
        except Differs as differs:
            yield f"{iso(entry.slot)} does not replay: {differs.field}: {differs.text}"
        written.append(entry)
