"""Fetches a price file from its URL. It takes the place of the one before only if it can be read."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote, urlsplit

import aiohttp

from gridpact.errors import InputError
from gridpact.files import read_text, write_file
from gridpact.inputs.hints import PLACEHOLDER, PriceFile
from gridpact.inputs.prices import read_prices
from gridpact.runtime import in_a_thread
from gridpact.series import Series
from gridpact.site import Site
from gridpact.units import DAY_S, iso

# A year of quarter-hours in ENTSO-E's XML takes about 5 MB.
MOST_BYTES = 8 * 2**20
TIMEOUT_S = 60
# A plan guesses from the last week's prices, and tomorrow's are the latest that there are.
_DAYS_BACK, _DAYS_AHEAD = 8, 3


def usual_period(now: float) -> tuple[int, int]:
    today = int(now // DAY_S) * DAY_S
    return today - _DAYS_BACK * DAY_S, today + _DAYS_AHEAD * DAY_S


async def download(rate: PriceFile, site: Site, folder: Path, to: Path, period: tuple[int, int]) -> Series:
    """`folder` is the site file's. No error repeats more of the URL than its host, since it may hold a token."""
    url, draft = _filled(rate, folder, *period), to.with_name(f".{to.name}.fetched")
    try:
        write_file(draft, await _get(url))
        prices = await in_a_thread(lambda: read_prices(draft.parent, rate.replace(file=draft.name), site.timezone))
        if prices.is_foreign_to(site.currency):
            raise InputError(f"its prices are in {prices.currency}, and not in {site.currency}")
        if prices.per_kwh.ends[-1] <= period[0] or prices.per_kwh.starts[0] >= period[1]:
            raise InputError(f"its prices begin at {iso(prices.per_kwh.starts[0])}, outside the time asked for")
        draft.replace(to)
    except InputError as error:
        cause = str(error).replace(f"{draft}: ", "its reply ")
        raise InputError(f"{urlsplit(url).hostname}: {cause}") from None
    finally:
        with suppress(OSError):
            draft.unlink()
    return prices.per_kwh


def _filled(rate: PriceFile, folder: Path, start: int, end: int) -> str:
    def value(found: re.Match[str]) -> str:
        name, form = found.groups()
        if name == "token":
            return quote(read_text(folder / (rate.token_file or "")).strip(), safe="")
        time = start if name == "start" else end
        if form in ("s", "ms"):
            return str(time * (1000 if form == "ms" else 1))
        return quote(datetime.fromtimestamp(time, UTC).strftime(form or "%Y-%m-%dT%H:%MZ"), safe=":")

    return PLACEHOLDER.sub(value, rate.url or "")


async def _get(url: str) -> bytes:
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(TIMEOUT_S)) as session,
            session.get(url, allow_redirects=False) as reply,
        ):
            if reply.status != 200:
                raise InputError(f"it answers with status {reply.status}; check the url and the token")
            body = bytearray()
            async for chunk in reply.content.iter_chunked(2**16):
                body += chunk
                if len(body) > MOST_BYTES:
                    raise InputError(f"its reply is longer than {MOST_BYTES // 2**20} MB; ask for a shorter time")
    except TimeoutError:
        raise InputError(f"no whole answer within {TIMEOUT_S} s; try again later") from None
    except aiohttp.ClientError as error:
        raise InputError(f"no answer ({type(error).__name__}); check the url and the network") from None
    return bytes(body)
