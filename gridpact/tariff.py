"""Flat, time-of-use and dynamic tariffs, their parts, and their prices in a slot."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, Tag

from gridpact.inputs.hints import PriceFile as PriceFile
from gridpact.market.settlement import Prices
from gridpact.schema import WEEK, Days, Model, Number, Price, Share, TimeOfDay, added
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


def _as_share(value: object) -> object:
    if isinstance(value, str) and value not in _WORDS:
        raise ValueError('write "waived", "kept", or the share that is still due, such as 0.43')
    return _WORDS[value] if isinstance(value, str) else value


_WORDS = {"waived": 0, "kept": 1}
_Due = Annotated[Share, BeforeValidator(_as_share)]
Percent = Annotated[Number, Field(ge=0, le=100)]


class OnShared(Model):
    """The share of each part of a tariff that is still due on a kWh from a neighbour."""

    energy: _Due = 0
    grid_fee: _Due = 1
    levies: _Due = 1
    vat: _Due = 1  # on what is due of those
    feed_in: _Due = 0  # to the seller, from its supplier


@dataclass(frozen=True, slots=True)
class Relief:
    """On one kWh from a neighbour. The supplier bears the rest of the gain."""

    fee_micro: int  # what its buyer still pays of the tariff, less the premium
    grid_micro: int  # what the grid operator goes without
    state_micro: int  # and the state, with the premium


class Tariff(Model):
    retail_price: Rate  # the supplier's; any other parts come on top
    feed_in_price: Rate = 0
    grid_fee: Schedule = added(0)
    levies: Schedule = added(0)
    vat_percent: Percent = added(0)
    premium: Schedule = added(0)  # for each kWh from a neighbour
    on_shared: OnShared = added(OnShared())

    @property
    def has_parts(self) -> bool:
        return bool(self.grid_fee or self.levies or self.vat_percent or self.premium) or self.on_shared != _AS_USUAL

    def whole_micro(self, energy_micro: int, slot: int, slot_s: int, zone: str) -> int:
        """What a kWh costs, given the supplier's price."""
        others = (rate_micro(rate, slot, slot_s, zone) for rate in (self.grid_fee, self.levies))
        return round((energy_micro + sum(others)) * (1 + self.vat_percent / 100))

    def relief(self, prices: Prices, slot: int, slot_s: int, zone: str) -> Relief:
        grid, levies, premium = (
            rate_micro(it, slot, slot_s, zone) for it in (self.grid_fee, self.levies, self.premium)
        )
        due, net = self.on_shared, prices.retail_micro / (1 + self.vat_percent / 100)
        net_due = due.energy * (net - grid - levies) + due.grid_fee * grid + due.levies * levies
        vat_due = due.vat * net_due * self.vat_percent / 100
        return Relief(
            fee_micro=round(net_due + vat_due - premium - due.feed_in * prices.feed_in_micro),
            grid_micro=round((1 - due.grid_fee) * grid),
            state_micro=round((1 - due.levies) * levies + prices.retail_micro - net - vat_due + premium),
        )


_AS_USUAL = OnShared()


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
    return (
        None if retail is None or feed_in is None else Prices(tariff.whole_micro(retail, slot, slot_s, zone), feed_in)
    )


def _period_price(changes: tuple[_Change, ...], moment: int, zone: str) -> float:
    local = datetime.fromtimestamp(moment, ZoneInfo(zone))
    now = local.weekday(), f"{local.hour:02}:{local.minute:02}"
    # Before the week's first change, the last one of the week before still holds.
    return next((price for day, start, price in reversed(changes) if (day, start) <= now), changes[-1][2])
