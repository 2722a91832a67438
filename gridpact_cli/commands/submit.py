"""The arguments and the output of `gridpact submit`."""

import asyncio
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridpact.units import iso
from gridpact_cli.options import Json, SiteFile
from gridpact_cli.screen import err, say, show_json, show_table


def submit(
    site: SiteFile,
    fleet: Annotated[Path, Option("--fleet", metavar="FLEET", help="The folder that provision wrote.")],
    exports: Annotated[
        list[Path] | None, Argument(metavar="[EXPORT]...", help="The operator's files. By default, the profiles.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Send a running PCC the exports of the members who have no node."""
    from deploy.remote.submitting import submit_exports

    done = asyncio.run(submit_exports(site, exports or [], fleet))
    awaited = {name: [(iso(start), iso(end)) for start, end in own] for name, own in done.awaited.items()}
    if as_json:
        slots = {"billed_slots": done.billed_slots, "passed_over_slots": done.passed_over}
        return show_json(slots | {"first_slot": iso(done.first_slot), "awaited": awaited, "notes": done.notes})

    for note in done.notes:
        say(note, to=err)
    rows = [
        (
            name,
            str(done.billed_slots[name]),
            str(done.passed_over[name]),
            awaited[name][0][0] if name in awaited else "",
        )
        for name in sorted({*done.billed_slots, *done.passed_over, *awaited})
    ]
    show_table(("Customer", "Slots billed", "Passed over", "Awaited from"), rows)
    if done.passed_over:
        say(f"The PCC bills each slot once, from {iso(done.first_slot)}. For corrected values, use gridpact reconcile.")
        say("A member who was added later is billed from then, unless it has a date in joins.")
    return None
