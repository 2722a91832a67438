"""Commands that show a site to people."""

import asyncio
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from console.options import Json, Run
from console.screen import kwh, local, say, show_json
from gridpact.errors import CheckFailed, InputError

if TYPE_CHECKING:
    from pcc_node.dashboard.live import Live

Token = Annotated[str, Option(envvar="GRIDPACT_TOKEN", help="The dashboard's token.", show_default=False)]


def dashboard(
    run: Run,
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free one.")] = 0,
    listen: Annotated[str, Option(metavar="ADDRESS", help="Beyond loopback it needs a token.")] = "127.0.0.1",
    token: Token = "",
) -> None:
    """Serve the dashboard of a finished run, until Ctrl-C."""
    from console.summary import simulated_losses
    from gridpact.ledger import open_ledger
    from gridpact.schema import parse
    from pcc_node.config import Dashboard
    from pcc_node.dashboard.server import Routes, serving

    settings = parse(Dashboard, {"listen": listen, "port": port, "token": token}, source="dashboard")
    with open_ledger(run) as ledger:
        ledger.configuration()
        losses = simulated_losses(ledger)

    async def serve() -> None:
        async with serving(settings, Routes(run, simulated=lambda: losses)) as url:
            say(f"Dashboard: {url}{'/?token=' + token if token else ''}")
            say("Ctrl-C ends it.")
            await asyncio.Future()

    asyncio.run(serve())


def status(
    source: Annotated[
        str, Argument(metavar="[URL|RUN]", help="A running PCC's dashboard, or a run folder or a ledger.")
    ] = "http://127.0.0.1:8470",
    token: Token = "",
    as_json: Json = False,
) -> None:
    """Say how a site is doing. Exits 1 if its PCC has a problem."""
    if "://" not in source:
        _ledger_status(Path(source), as_json)
        return

    live = asyncio.run(_fetch(source, token))
    if as_json:
        show_json(live.model_dump(exclude={"powers"}))
    elif live.site:
        say(f"{live.site}, {local(live.time, live.timezone)}: {'has a problem' if live.problems else 'well'}.")
        say(f"The market for {local(live.coming_slot, live.timezone)}: {live.phase}.")
        say(f"Online: {len(live.online)}. Stale: {', '.join(live.stale) or 'none'}.")
        watts = [power for power, _ in live.powers.values()]
        exported, imported = sum(w for w in watts if w > 0), -sum(w for w in watts if w < 0)
        say(f"Homes export {kwh(exported)} kW and import {kwh(imported)} kW.")
        say(f"Dropped messages: {', '.join(f'{count} {reason}' for reason, count in live.dropped.items()) or 'none'}.")
    if live.problems:
        raise CheckFailed("; ".join(live.problems))


async def _fetch(url: str, token: str) -> "Live":
    import aiohttp

    from pcc_node.dashboard.live import Live

    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        async with (
            aiohttp.ClientSession(headers=headers, timeout=aiohttp.ClientTimeout(20)) as session,
            session.get(url.rstrip("/") + "/api/v1/live", allow_redirects=False) as response,
        ):
            if response.status == 401:
                raise InputError(f"{url}: needs its token; give it as --token or GRIDPACT_TOKEN")
            if response.status == 503:
                return Live(problems=[await response.text()])
            return Live.model_validate_json(await response.read())
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{url}: is not a running PCC's dashboard; check the address") from None
    except (aiohttp.ClientError, TimeoutError):
        raise CheckFailed(f"no PCC answers at {url}; start pcc-node, or give its dashboard's address") from None


def _ledger_status(run: Path, as_json: bool) -> None:
    from gridpact.ledger import open_ledger
    from pcc_node.dashboard.views import Views

    with open_ledger(run) as ledger:
        site, entries, slots = ledger.configuration().site, ledger.head()[0], ledger.slots(newest=1)
    view = Views(run).slot(max(slots, default=0))

    if as_json:
        show_json({"site": site.id, "entries": entries, **vars(view.totals), "left_out": view.left_out})
        return
    say(f"{site.name or site.id}: {entries} entries in the ledger.")
    if slots:
        market = (
            f"{len(view.trades)} contracts for {view.totals.contracted_kwh:.1f} kWh" if view.method else "no market"
        )
        say(f"The latest slot, {local(view.totals.slot, site.timezone)}: {'; '.join([market, *view.notes])}.")
        say(f"Meters billed: {len(view.metered)} of {len(site.customers)}.")
        say(f"Left out: {', '.join(view.left_out) or 'none'}.")
