"""The price files that a site's tariffs name."""

from pathlib import Path

from gridpact.errors import InputError
from gridpact.inputs.columns import read_columns
from gridpact.series import Series
from gridpact.site import Site
from gridpact.tariff import PriceFile


def read_price_files(site: Site, folder: Path) -> dict[PriceFile, Series]:
    return {rate: _read(folder / rate.file, site.timezone) for rate in site.price_files}


def _read(path: Path, zone: str) -> Series:
    columns = list(read_columns(path, zone).values())
    if len(columns) != 1 or abs(columns[0].values).max(initial=0) > 10_000:
        raise InputError(f"{path}: is not a price file; give it a time column and one column of prices per kWh")
    return columns[0]
