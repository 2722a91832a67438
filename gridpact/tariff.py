"""Flat, time-of-use and dynamic tariffs, and their prices in a slot."""

from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

from pydantic import ConfigDict, Discriminator, Field, Tag

from gridpact.inputs.hints import PriceFile as PriceFile
from gridpact.market.settlement import Prices
from gridpact.schema import WEEK, Days, Model, Price, TimeOfDay
from gridpact.schema import Weekday as Weekday
from gridpact.units import MICRO

if TYPE_CHECKING:
    from gridpact.series import Series

_Change = tuple[int, str, float]  # a weekday from 0, a time of day, and the price from then on


class Period(Model):
    """A price that holds from a local time until the next period begins."""

    model_config = ConfigDict(serialize_by_alias=True)

    start: TimeOfDay = Field(alias="from")
    price: Price
    days: Days = list(WEEK)


def _form(value: object) -> str:
    return "periods" if isinstance(value, list) else "table" if isinstance(value, dict | PriceFile) else "flat"


_Flat = Annotated[Price, Tag("flat")]
_Periods = Annotated[list[Period], Field(min_length=1), Tag("periods")]
Schedule = Annotated[_Flat | _Periods, Discriminator(lambda value: "periods" if isinstance(value, list) else "flat")]
Rate = Annotated[_Flat | _Periods | Annotated[PriceFile, Tag("table")], Discriminator(_form)]


class Tariff(Model):
    retail_price: Rate
    feed_in_price: Rate = 0


def rate_micro(rate: Schedule, slot: int, slot_s: int, zone: str) -> int:
    """Return a rate's mean over a slot."""
    if not isinstance(rate, list):
        return round(rate * MICRO)
    changes = sorted((WEEK.index(day), period.start, period.price) for period in rate for day in period.days)
    return _mean_micro(tuple(changes), slot, slot_s, zone)


# A day's plan asks for the same hours again in each slot.
@lru_cache(maxsize=1024)
def _mean_micro(changes: tuple[_Change, ...], slot: int, slot_s: int, zone: str) -> int:
    minutes = [_period_price(changes, minute, zone) for minute in range(slot, slot + slot_s, 60)]
    return round(sum(minutes) / len(minutes) * MICRO)


def slot_prices(
    tariff: Tariff, slot: int, slot_s: int, zone: str, files: Mapping[PriceFile, "Series"]
) -> Prices | None:
    """Return None where a price file does not cover the whole slot."""

    def micro(rate: Rate) -> int | None:
        if not isinstance(rate, PriceFile):
            return rate_micro(rate, slot, slot_s, zone)
        mean = files[rate].mean(slot, slot + slot_s) if rate in files else None
        return None if mean is None else round(mean * MICRO)

    retail, feed_in = micro(tariff.retail_price), micro(tariff.feed_in_price)
    return None if retail is None or feed_in is None else Prices(retail, feed_in)


def _period_price(changes: tuple[_Change, ...], moment: int, zone: str) -> float:
    local = datetime.fromtimestamp(moment, ZoneInfo(zone))
    now = local.weekday(), f"{local.hour:02}:{local.minute:02}"
    # Before the week's first change, the last one of the week before still holds.
    return next((price for day, start, price in reversed(changes) if (day, start) <= now), changes[-1][2])
