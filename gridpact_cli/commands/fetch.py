"""The arguments and the output of `gridpact fetch`."""

import asyncio
import time

from gridpact.errors import InputError
from gridpact.units import FAR_FUTURE, iso
from gridpact_cli.options import From, SiteFile, Until, period
from gridpact_cli.screen import say


def fetch(site: SiteFile, since: From = None, until: Until = None) -> None:
    """Download each of a site's price files that has a URL. A PCC does this by itself."""
    from gridpact.files import read_toml
    from gridpact.inputs.downloads import download, usual_period
    from gridpact.site import Site

    read = read_toml(site, Site)
    (start, end), usual = period(since, until, read.timezone), usual_period(time.time())
    wanted = start or min(usual[0], end - usual[1] + usual[0]), usual[1] if end == FAR_FUTURE else end
    if not (rates := {rate.file: rate for rate in read.price_files if rate.url}):
        raise InputError(f"{site}: no price file has a url; add one")
    for file, rate in sorted(rates.items()):
        prices = asyncio.run(download(rate, read, site.parent, site.parent / file, wanted))
        say(f"{file}: prices from {iso(prices.starts[0])} to {iso(prices.ends[-1])}.")
