"""The arguments and the output of `gridpact dashboard`."""

import asyncio
from pathlib import Path
from typing import Annotated

from typer import Option

from gridpact_cli.options import Run, Token
from gridpact_cli.screen import say


def dashboard(
    run: Run,
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free one.")] = 0,
    listen: Annotated[str, Option(metavar="ADDRESS", help="Beyond loopback it needs a token.")] = "127.0.0.1",
    token: Token = "",
) -> None:
    """Serve the dashboard of a finished run, until Ctrl-C."""
    asyncio.run(serve_dashboard(run, port, listen, token))


async def serve_dashboard(run: Path, port: int, listen: str = "127.0.0.1", token: str = "") -> None:
    from gridpact.ledger.reader import open_ledger
    from gridpact.schema import parse
    from pcc_node.config import Dashboard
    from pcc_node.dashboard.server import Routes, serving
    from testbed.run_summary import simulated_losses

    settings = parse(Dashboard, {"listen": listen, "port": port, "token": token}, source="dashboard")
    with open_ledger(run) as ledger:
        ledger.configuration()
        losses = simulated_losses(ledger)

    async with serving(settings, Routes(run, simulated=lambda: losses)) as url:
        say(f"Dashboard: {url}{'/?token=' + token if token else ''}")
        say("Ctrl-C ends it.")
        await asyncio.Future()
