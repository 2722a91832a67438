"""The arguments and the output of `gridpact cap`."""

import asyncio
from typing import Annotated

from typer import Option

from gridpact.errors import InputError
from gridpact_cli.options import Fleet
from gridpact_cli.screen import err, say


def cap(
    fleet: Fleet,
    home: Annotated[str, Option(metavar="ID", help="Cap this home, and not the whole site.")] = "",
    import_kw: Annotated[float | None, Option(min=0, max=1e6, help="The most that it may take.")] = None,
    export_kw: Annotated[float | None, Option(min=0, max=1e6, help="The most that it may give.")] = None,
    minutes: Annotated[float, Option(min=1, max=527_040, help="For how long.")] = 120,
    lift: Annotated[bool, Option("--lift", help="End its cap now.")] = False,
) -> None:
    """Cap the power of a running site, or of one home."""
    from deploy.bundles.fleet import node_bundle
    from deploy.remote.capping import send_cap
    from gridpact.files import read_toml
    from gridpact.ledger.summary import describe_cap
    from gridpact.site import PCC, Site

    if lift == (import_kw is not None or export_kw is not None):
        raise InputError("give --import-kw, --export-kw or both; or else --lift")
    order = asyncio.run(send_cap(fleet, home, import_kw, export_kw, 0 if lift else 60 * minutes))
    say(f"The PCC has recorded that {describe_cap(order)}.")
    if export_kw is not None and not read_toml(node_bundle(fleet, PCC) / "site.toml", Site).control.curtail:
        say("Warning: most inverters shed PV for it only once the site file sets curtail = true.", to=err)
