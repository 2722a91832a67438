"""The arguments and the output of `gridpact status`."""

import asyncio
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from gridpact.errors import CheckFailed
from gridpact_cli.options import Json, Token
from gridpact_cli.screen import kwh, local, say, show_json, show_table

if TYPE_CHECKING:
    from gridpact.protocol.upkeep import NodeView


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

    from pcc_node.dashboard.client import fetch_live

    live = asyncio.run(fetch_live(source, token))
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
        if any(view.status for view in live.nodes.values()):
            rows = [_node_row(name, view, live.timezone) for name, view in live.nodes.items()]
            show_table(("Node", "State", "Version", "Settings of", "Clock, s", "Free, MB"), rows, text_columns=3)
    if live.problems:
        raise CheckFailed("\n".join(live.problems))


def _node_row(name: str, view: "NodeView", zone: str) -> list[str]:
    figures = [""] * 4
    if it := view.status:
        provisioned = local(it.number, zone) if it.number else ""
        figures = [it.version, provisioned, f"{view.clock_offset_s:+z.1f}", f"{it.free_bytes / 1e6:,.0f}"]
    return [name, "; ".join(view.notes) or "well", *figures]


def _ledger_status(run: Path, as_json: bool) -> None:
    from gridpact.ledger.reader import open_ledger
    from gridpact.ledger.standing import stored_books
    from gridpact.ledger.stuck import stuck
    from pcc_node.dashboard.views import Views

    with open_ledger(run) as ledger:
        site, entries, slots = ledger.configuration().site, ledger.head()[0], ledger.slots(newest=1)
        # An earlier or an unfinished simulation has stored no accounts.
        books = stored_books(ledger)
        problems = [each.text for each in stuck(books, max(slots, default=0))] if books.meters.names else []
    view = Views(run).slot(max(slots, default=0))

    if as_json:
        show_json(
            {"site": site.id, "entries": entries, **vars(view.totals), "left_out": view.left_out, "problems": problems}
        )
    else:
        say(f"{site.name or site.id}: {entries} entries in the ledger.")
    if slots and not as_json:
        market = (
            f"{len(view.trades)} contracts for {view.totals.contracted_kwh:.1f} kWh" if view.method else "no market"
        )
        say(f"The latest slot, {local(view.totals.slot, site.timezone)}: {'; '.join([market, *view.notes])}.")
        say(f"Meters billed: {len(view.metered)} of {len(site.customers)}.")
        say(f"Left out: {', '.join(view.left_out) or 'none'}.")
    if problems:
        raise CheckFailed("\n".join(problems))
