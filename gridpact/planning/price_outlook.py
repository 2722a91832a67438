"""Each tariff's prices over a horizon, as far as they can be known at the time."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from gridpact.arrays import Floats
from gridpact.market.settlement import Prices
from gridpact.planning.forecast import DAY_WEIGHTS, DAYS_KEPT
from gridpact.planning.horizon import Horizon, horizon_from
from gridpact.series import Series
from gridpact.site import Site
from gridpact.tariff import PriceFile, Rate, rate_micro
from gridpact.units import DAY_S, MICRO

# Tomorrow's prices count from this local time. Europe's day-ahead auction publishes shortly before it.
PUBLISHED = time(13)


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
    """A price that can be neither known nor guessed is that of the first step."""
    edges, known_until = horizon.edges[1:], published_until(now, site.timezone)

    def micro(rate: Rate) -> list[int | None]:
        if not isinstance(rate, PriceFile):
            return [rate_micro(rate, start, end - start, site.timezone) for start, end in pairwise(edges)]
        prices = _expected(files[rate], edges, known_until).tolist() if rate in files else [math.nan] * len(edges[1:])
        return [None if math.isnan(price) else round(price * MICRO) for price in prices]

    rates = site.tariffs[tariff]
    retail = [
        first.retail_micro if energy is None else rates.whole_micro(energy, start, end - start, site.timezone)
        for energy, (start, end) in zip(micro(rates.retail_price), pairwise(edges), strict=True)
    ]
    feed_in = [first.feed_in_micro if each is None else each for each in micro(rates.feed_in_price)]
    return [first, *map(Prices, retail, feed_in)]


def _expected(prices: Series, edges: Sequence[int], known_until: int) -> Floats:
    """Each step's price or, where that is missing or not published yet, what has been usual at its time of day."""
    days_back = np.array(edges) - DAY_S * np.arange(DAYS_KEPT + 1)[:, None]
    times, place = np.unique(days_back, return_inverse=True)
    means = np.where(times[1:] <= known_until, prices.means(times), np.nan)
    # A sum over pieces, of which one unknown makes the whole step unknown.
    totals = np.append(0, np.cumsum(np.nan_to_num(means) * np.diff(times)))[place]
    unknown = np.append(0, np.cumsum(np.isnan(means)))[place]
    by_day, is_known = np.diff(totals) / np.diff(edges), np.diff(unknown) == 0

    weights = np.array(DAY_WEIGHTS)[:, None] * is_known[1:]
    with np.errstate(invalid="ignore"):
        usual = (weights * by_day[1:]).sum(axis=0) / weights.sum(axis=0)
    return np.asarray(np.where(is_known[0], by_day[0], usual))
