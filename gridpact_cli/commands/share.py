"""The arguments and the output of `gridpact share`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridpact.units import currency
from gridpact_cli.options import Json, SiteFile
from gridpact_cli.screen import err, local, money, say, show_json, show_table


def share(
    site: SiteFile,
    out: Annotated[Path, Option(metavar="DIR", help="The community's folder: a new one, or that of earlier runs.")],
    exports: Annotated[
        list[Path] | None, Argument(metavar="[EXPORT]...", help="New or corrected files. By default, the profiles.")
    ] = None,
    revise: Annotated[bool, Option("--revise", help="Let a changed site file change days that are settled.")] = False,
    as_json: Json = False,
) -> None:
    """Settle a community from its meter exports alone, adding only what is new."""
    from gridpact.community.settling import share_exports
    from gridpact.ledger.reader import open_ledger
    from gridpact_cli.report_layout import as_document, show_report
    from testbed.run_summary import summarise

    added = share_exports(site, exports or [], out, may_revise=revise)
    with open_ledger(out) as ledger:
        summary = summarise(ledger)
    revised = {name: amount for name, amount in sorted(added.revised_bills.items()) if amount}
    if as_json:
        days = {"new_days": added.new_days, "revised_days": len(added.revised_days), "notes": added.notes}
        revisions = {name: currency(amount) for name, amount in revised.items()}
        return show_json(as_document(summary) | days | {"revised_bills": revisions})

    for note in added.notes:
        say(note, to=err)
    say(f"New days: {added.new_days}. Revised days: {len(added.revised_days)}.")
    if revised:
        say(f"Earlier statements change, from {local(added.revised_days[0], summary.site.timezone)} on:")
        show_table(("Customer", "Owes more"), [(name, money(amount)) for name, amount in revised.items()])
    say()
    return show_report(summary)
