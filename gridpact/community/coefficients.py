"""What neighbours traded, as the sharing coefficients that the French and the Spanish grid operators take."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from datetime import datetime
from fractions import Fraction
from zoneinfo import ZoneInfo

from gridpact.errors import InputError
from gridpact.ledger.reader import Ledger
from gridpact.market.settlement import STREET, Bill
from gridpact.protocol.records import Settled
from gridpact.schema import plain
from gridpact.site import Site
from gridpact.units import HOUR_S

_QUARTER_S = 900
_HOURS_A_YEAR = 8760
_MILLIONTHS = 10**6


def for_enedis(ledger: Ledger, start: int, end: int, producer: str | None) -> Iterator[str]:
    """For each quarter of an hour: the per cent of one producer's export that each other member got, rounded down."""
    calendar, slots = ledger.calendar(), ledger.slots(start, end)
    site = calendar.latest.site
    if producer not in site.customer:
        raise InputError("each producer has a file of its own; name one customer with --producer ID")
    points = _points(site)
    others = [point for point in dict.fromkeys(points.values()) if point != points[producer]]
    if not slots:
        raise InputError(f"{ledger.path}: has no slots in that period; check --from and --until")

    flows: dict[int, _Flows] = defaultdict(_Flows)
    for entry in ledger.entries(Settled, start=start, end=end):
        for bill in entry.bills:
            flows[entry.slot].add(bill, points, points[producer])

    yield ";".join(["Horodate", *others])
    for time in range(min(slots), calendar.slot_at(max(slots))[1], _QUARTER_S):
        own = flows.get(calendar.slot_at(time)[0]) or _Flows()
        percents = (f"{own.hundredths_of_a_percent(name) / 100:.2f}".replace(".", ",") for name in others)
        yield ";".join([f"{datetime.fromtimestamp(time, ZoneInfo(site.timezone)):%d/%m/%Y %H:%M}", *percents])


class _Flows:
    """One producer's in one slot, by metering point. What it shares goes pro rata to all who take from the street."""

    def __init__(self) -> None:
        self._export_wh = self._shared_wh = 0
        self._delivered_wh, self._taken_wh = Counter[str](), Counter[str]()

    def add(self, bill: Bill, points: Mapping[str, str], producer: str) -> None:
        if taken_wh := sum(each.energy_wh for each in bill.shared if each.seller == STREET):
            self._taken_wh[points.get(bill.customer, "")] += taken_wh
        if points.get(bill.customer) == producer:
            self._export_wh += bill.metered.export_wh if bill.metered else 0
            self._shared_wh += bill.energy_shared.export_wh
            for each in bill.deliveries:
                self._delivered_wh[points.get(each.contract.buyer, "")] += each.delivered_wh

    def hundredths_of_a_percent(self, name: str) -> int:
        shared_wh = Fraction(self._shared_wh * self._taken_wh[name], self._taken_wh.total() or 1)
        return 10_000 * (self._delivered_wh[name] + shared_wh) // self._export_wh if self._export_wh > 0 else 0


def for_spain(ledger: Ledger, start: int, end: int, *, by_hour: bool) -> Iterator[str]:
    """Keys for a time to come, by what each member bought from neighbours in this one. Each hour's add up to 1."""
    site = ledger.configuration().site
    points, zone = _points(site), ZoneInfo(site.timezone)
    bought_wh: dict[int, Counter[str]] = defaultdict(Counter)  # by hour of the year
    for entry in ledger.entries(Settled, start=start, end=end):
        for bill in entry.bills:
            if bill.customer in points and (energy_wh := (bill.energy_delivered + bill.energy_shared).import_wh):
                bought_wh[_hour_of_the_year(entry.slot, zone) if by_hour else 0][points[bill.customer]] += energy_wh
    if not (overall := sum(bought_wh.values(), Counter[str]())):
        raise InputError(f"{ledger.path}: nothing was bought from neighbours in that period; check --from and --until")

    hours = range(1, _HOURS_A_YEAR + 1) if by_hour else [0]
    keys = {hour: _adding_up_to_one(bought_wh.get(hour, overall)) for hour in hours}
    for point in sorted(overall):
        for hour in hours:
            key = f"{keys[hour].get(point, 0) / _MILLIONTHS:.6f}".replace(".", ",")
            yield ";".join([point, *([str(hour)] if by_hour else []), key])


def _hour_of_the_year(time: int, zone: ZoneInfo) -> int:
    """From 1. A leap day counts as the day before it."""
    local = datetime.fromtimestamp(time, zone)
    hour = int(time - datetime(local.year, 1, 1, tzinfo=zone).timestamp()) // HOUR_S
    is_shifted = local.year % 4 == 0 and (local.month, local.day) >= (2, 29)
    return hour - 24 * is_shifted + 1


def _adding_up_to_one(energies_wh: Mapping[str, int]) -> dict[str, int]:
    total_wh = sum(energies_wh.values())
    keys = {name: _MILLIONTHS * own_wh // total_wh for name, own_wh in energies_wh.items()}
    keys[max(keys, key=keys.__getitem__)] += _MILLIONTHS - sum(keys.values())
    return keys


def _points(site: Site) -> dict[str, str]:
    points = {each.id: plain(each.metering_point or "") for each in site.customers}
    if lacking := next((name for name, point in points.items() if not point.isalnum()), None):
        raise InputError(f'the customer "{lacking}" needs a metering_point of letters and digits; add it to the site')
    return points
