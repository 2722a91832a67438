"""Day-ahead and retail price files, as prices per kWh."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridpact.errors import InputError
from gridpact.inputs import words
from gridpact.inputs.channels import Channel, listed, named
from gridpact.inputs.hints import Ambiguous, PriceFile
from gridpact.inputs.intervals import as_intervals
from gridpact.inputs.source import Parsed, opened, parse_sheets, sheets_of
from gridpact.series import Series
from gridpact.site import Site
from gridpact.units import HIGHEST_PRICE

_UNITS = "EUR/kWh, EUR/MWh, ct/kWh or p/kWh"


@dataclass(frozen=True)
class PriceData:
    per_kwh: Series
    notes: list[str]


def read_price_files(site: Site, folder: Path) -> dict[PriceFile, Series]:
    return {rate: read_prices(folder, rate, site.timezone, in_a_site=True).per_kwh for rate in site.price_files}


def read_prices(folder: Path, hints: PriceFile, zone: str, *, in_a_site: bool = False) -> PriceData:
    with opened(folder / hints.file, in_a_site=in_a_site) as data:
        parsed = parse_sheets(sheets_of(data), hints, zone)
        channel, notes = _choose(parsed.channels, hints), parsed.table.notes
        factor, unit = _unit(channel, parsed, hints)
        series = as_intervals(channel, parsed.timeline, notes)

        prices = (series.values * factor + hints.markup) * (1 + hints.vat_percent / 100)
        if len(prices) == 0:
            raise InputError(f'has no price under "{channel.name}"; give a file that has some')
        if np.abs(prices).max() > HIGHEST_PRICE:
            raise Ambiguous(f"a price comes to {np.abs(prices).max():g} a kWh", "unit", _UNITS)

    if others := [each for each in parsed.channels if each is not channel]:
        notes.append(f"To read another column, give --column {listed(others)}.")
    described = [f'Prices: "{channel.name}", in {unit}.', *parsed.understood, *notes]
    return PriceData(Series(series.starts, series.ends, prices), described)


def _choose(channels: list[Channel], hints: PriceFile) -> Channel:
    left = named(channels, hints.column, "column") if hints.column else channels
    left = [each for each in left if words.price_units(f"{each.name} ({each.unit_text})")] or left
    left = [each for each in left if words.PRICE(each.name) and not words.LABELLING(each.column.label)] or left
    left = [each for each in left if not (words.EXPORT(each.name) or words.SECOND_CHOICE(each.name))] or left
    if len(left) > 1:
        raise Ambiguous("several columns could be the price", "column", listed(left))
    return left[0]


def _unit(channel: Channel, parsed: Parsed, hints: PriceFile) -> tuple[float, str]:
    texts = [hints.unit] if hints.unit else [channel.unit_text, channel.name, " ; ".join(parsed.table.preamble)]
    for found in map(words.price_units, texts):
        if len(found) == 1:
            return found.popitem()
        if found:
            raise Ambiguous(f'"{channel.name}" could be in {" or ".join(found.values())}', "unit", _UNITS)
    cause = f'"{hints.unit}" is not a price unit' if hints.unit else f'nothing gives the unit of "{channel.name}"'
    raise Ambiguous(cause, "unit", _UNITS)
