"""Each tariff's prices over a horizon, as far as they can be known at the time."""

from collections.abc import Mapping
from datetime import datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

from gridpact.market.settlement import Prices
from gridpact.planning.horizon import Horizon, horizon_from
from gridpact.series import Series
from gridpact.site import Site
from gridpact.tariff import PriceFile, Rate, rate_micro
from gridpact.units import DAY_S, MICRO

# Tomorrow's prices count from this local time. Europe's day-ahead auction publishes shortly before it.
PUBLISHED = time(13)
# For a time with no price, look this many days back for one.
_MOST_DAYS_BACK = 7


def published_until(now: float, zone: str) -> int:
    local = datetime.fromtimestamp(now, ZoneInfo(zone))
    days = 2 if local.time() >= PUBLISHED else 1
    return int(datetime.combine(local.date() + timedelta(days), time(), local.tzinfo).timestamp())


def outlooks(
    site: Site, files: Mapping[PriceFile, Series], slot: int, now: float, prices: Mapping[str, Prices]
) -> dict[str, list[Prices]]:
    """Given some homes' prices in a slot, return those that each is to plan with. Homes on one tariff share a list."""
    horizon, by_tariff = horizon_from(slot, site.timing.slot_s), dict[str, list[Prices]]()
    tariffs = {name: site.tariff_name(site.customer[name]) for name in prices}
    for name, tariff in tariffs.items():
        if tariff not in by_tariff:
            by_tariff[tariff] = _outlook(site, files, tariff, horizon, now, prices[name])
    return {name: by_tariff[tariff] for name, tariff in tariffs.items()}


def _outlook(
    site: Site, files: Mapping[PriceFile, Series], tariff: str, horizon: Horizon, now: float, first: Prices
) -> list[Prices]:
    """A price that is not published yet, or is missing, is that of the day before, or else that of the first step."""
    known_until = published_until(now, site.timezone)

    def micro(rate: Rate, start: int, end: int, otherwise: int) -> int:
        if not isinstance(rate, PriceFile):
            return rate_micro(rate, start, end - start, site.timezone)
        for back_s in range(0, _MOST_DAYS_BACK * DAY_S + 1, DAY_S):
            if (
                end - back_s <= known_until
                and rate in files
                and (mean := files[rate].mean(start - back_s, end - back_s)) is not None
            ):
                return round(mean * MICRO)
        return otherwise

    rates = site.tariffs[tariff]
    return [first] + [
        Prices(
            micro(rates.retail_price, *step, first.retail_micro), micro(rates.feed_in_price, *step, first.feed_in_micro)
        )
        for step in pairwise(horizon.edges[1:])
    ]
