"""Day-ahead and retail price files, as prices per kWh."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridpact.errors import InputError
from gridpact.files import decode
from gridpact.inputs.formats.entsoe import entsoe_prices
from gridpact.inputs.formats.xml_tree import is_xml, xml_tree
from gridpact.inputs.hints import Ambiguous, PriceFile
from gridpact.inputs.sheets import parse_sheets, sheets_of, understood
from gridpact.inputs.source import opened
from gridpact.inputs.tables import words
from gridpact.inputs.tables.channels import Channel, listed, named
from gridpact.inputs.times.intervals import as_intervals
from gridpact.series import Series
from gridpact.site import Site
from gridpact.units import HIGHEST_PRICE

_CURRENCIES = {"€": "EUR", "c€": "EUR", "eurocent": "EUR", "£": "GBP", "p": "GBP", "pence": "GBP", "rp": "CHF"}
# About what a household pays for a kWh in each currency. It only has to tell a price from one in hundredths.
USUAL_PRICES = {
    **dict.fromkeys(("EUR", "CHF", "GBP", "USD", "CAD", "AUD", "NZD", "BGN"), 0.3),
    **dict.fromkeys(("PLN", "RON", "BRL"), 1.0),
    **dict.fromkeys(("DKK", "SEK", "NOK", "ZAR"), 2.5),
    **{"CZK": 7.0, "INR": 7.0, "JPY": 30.0, "HUF": 50.0},
}


@dataclass(frozen=True)
class PriceData:
    per_kwh: Series
    notes: list[str]
    currency: str | None = None  # where its column or its unit names it

    def is_foreign_to(self, currency: str) -> bool:
        """A site's currency that is not known, such as a symbol, could be any."""
        return self.currency not in (None, currency.upper()) and currency.upper() in USUAL_PRICES


def read_price_files(site: Site, folder: Path) -> dict[PriceFile, Series]:
    return {rate: read_prices(folder, rate, site.timezone, in_a_site=True).per_kwh for rate in site.price_files}


def read_prices(folder: Path, hints: PriceFile, zone: str, *, in_a_site: bool = False) -> PriceData:
    if hints.url and not (folder / hints.file).exists():
        raise InputError(f"{folder / hints.file}: has not been fetched yet; run gridpact fetch on the site file")
    with opened(folder / hints.file, in_a_site=in_a_site) as data:
        notes: list[str] = []
        if is_xml(data):
            series, stated = entsoe_prices(xml_tree(decode(data)), hints.column, notes)
            name, texts = "price.amount", [stated]
        else:
            parsed = parse_sheets(sheets_of(data), hints, zone)
            channel = _choose(parsed.channels, hints)
            name, texts = channel.name, [channel.unit_text, channel.name, " ; ".join(channel.table.preamble)]
            series = as_intervals(channel, channel.timeline, notes)
            notes = understood(channel) + parsed.notes + notes
            if others := [each for each in parsed.channels if each is not channel]:
                notes.append(f"To read another column, give --column {listed(others)}.")
        factor, unit = _unit(name, texts, hints)

        prices = (series.values * factor + hints.markup) * (1 + hints.vat_percent / 100)
        if len(prices) == 0:
            raise InputError(f'has no price under "{name}"; give a file that has some')
        if np.abs(prices).max() > HIGHEST_PRICE:
            raise Ambiguous(f"a price comes to {np.abs(prices).max():g} a kWh", "unit", _units(name))

    described = [f'Prices: "{name}", in {unit}.', *dict.fromkeys(notes)]
    # A hint gives the scale, and cannot change the currency that a column names.
    own_units = [own for text in (texts[0], name) for own in words.price_units(text).values()]
    currency = next(filter(None, map(_currency, own_units)), None) or _currency_in(name) or _currency(unit)
    return PriceData(Series(series.starts, series.ends, prices), described, currency)


def _choose(channels: list[Channel], hints: PriceFile) -> Channel:
    left = named(channels, hints.column, "column") if hints.column else channels
    left = [each for each in left if words.price_units(f"{each.name} ({each.unit_text})")] or left
    left = [each for each in left if words.PRICE(each.name) and not words.LABELLING(each.column.label)] or left
    left = [each for each in left if not (words.EXPORT(each.name) or words.SECOND_CHOICE(each.name))] or left
    if len(left) > 1:
        raise Ambiguous("several columns could be the price", "column", listed(left))
    return left[0]


def _currency_in(name: str) -> str | None:
    """As in "SpotPriceDKK"."""
    codes = {code for code in re.findall("[A-Z]+", words.fold(name).upper()) if code in USUAL_PRICES}
    return codes.pop() if len(codes) == 1 else None


def _units(name: str) -> str:
    code = _currency_in(name) or "EUR"
    return f"{code}/kWh, {code}/MWh, ct/kWh or p/kWh"


def _currency(unit: str) -> str | None:
    money = unit.partition("/")[0]
    return _CURRENCIES.get(money) or (money.upper() if money.upper() in USUAL_PRICES else None)


def _unit(name: str, texts: list[str], hints: PriceFile) -> tuple[float, str]:
    texts = [hints.unit] if hints.unit else texts
    for found in map(words.price_units, texts):
        if len(found) == 1:
            return found.popitem()
        if found:
            raise Ambiguous(f'"{name}" could be in {" or ".join(found.values())}', "unit", _units(name))
    cause = f'"{hints.unit}" is not a price unit' if hints.unit else f'nothing gives the unit of "{name}"'
    raise Ambiguous(cause, "unit", _units(name))
