"""Keeps fetching the price files that have a URL. Whatever fails, the last good prices stay."""

import asyncio
import math
import time

from gridpact.errors import InputError
from gridpact.inputs.downloads import download, usual_period
from gridpact.node.log import Log
from gridpact.node.runner import Runner
from gridpact.site import PCC
from gridpact.tariff import PriceFile
from gridpact.units import HOUR_S
from pcc_node.site_files import SiteFiles

# Tomorrow's prices come once a day, at no exact time.
EVERY_S = HOUR_S
# After a failure the wait doubles from this, up to the usual one.
FIRST_RETRY_S = 15.0


async def keep_downloading(files: SiteFiles, _: Runner | None = None) -> None:
    log, due_at, wait_s = Log(PCC), dict[PriceFile, float](), dict[PriceFile, float]()
    while True:
        site = files.setup.site
        for rate in site.price_files:
            if not rate.url or time.monotonic() < due_at.get(rate, -math.inf):
                continue
            try:
                await download(rate, site, files.folder, files.downloaded(rate), usual_period(time.time()))
                wait_s.pop(rate, None)
            except InputError as error:
                log.warn("prices", f"keeping the prices that were there: {error}")
                wait_s[rate] = min(2 * wait_s.get(rate, FIRST_RETRY_S / 2), EVERY_S)
            due_at[rate] = time.monotonic() + wait_s.get(rate, EVERY_S)
        await asyncio.sleep(FIRST_RETRY_S)
