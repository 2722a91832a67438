"""Commands for a community that works from its grid operator's files."""

import asyncio
import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gridpact.errors import CheckFailed, InputError
from gridpact.units import FAR_FUTURE, currency, iso
from gridpact_cli.options import From, Json, Run, SiteFile, Until, period
from gridpact_cli.screen import err, kwh, local, money, say, show_json, show_table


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
    from gridpact_cli.report import as_document, show_report
    from testbed.run_totals import summarise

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


def submit(
    site: SiteFile,
    fleet: Annotated[Path, Option("--fleet", metavar="FLEET", help="The folder that provision wrote.")],
    exports: Annotated[
        list[Path] | None, Argument(metavar="[EXPORT]...", help="The operator's files. By default, the profiles.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Send a running PCC the exports of the members who have no node."""
    from deploy.submitting import submit_exports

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


def reconcile(
    run: Run,
    customer: Annotated[str, Argument(metavar="CUSTOMER", help="Whose meter it is.")],
    export: Annotated[Path, Argument(metavar="FILE", help="The grid operator's export for that meter.")],
    since: From = None,
    until: Until = None,
    timezone: Annotated[str | None, Option(metavar="TZ", help="The export's, where it is not the site's.")] = None,
    unit: Annotated[str | None, Option(help="kWh, Wh, kW or W, where the export does not say.")] = None,
    stamp: Annotated[Literal["start", "end"] | None, Option(help="Which end of its interval a time marks.")] = None,
    correct: Annotated[
        Path | None, Option(metavar="SITE.toml", help="Add the operator's values to this file, as corrections.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Hold a node's readings against the grid operator's export, and name what differs."""
    from gridpact.community.reconciling import add_corrections, compare
    from gridpact.inputs.hints import MeterFile
    from gridpact.ledger.reader import open_ledger
    from gridpact.schema import parse

    given = {"file": str(export), "timezone": timezone, "unit": unit, "stamp": stamp}
    with open_ledger(run) as ledger:
        configured, hints = ledger.configuration(), parse(MeterFile, given, source="reconcile")
        if correct and configured.is_simulated:
            raise InputError(f"{run}: is no PCC's ledger, so nobody would book corrections; leave --correct out")
        found = compare(ledger, customer, hints, *period(since, until, configured.site.timezone))

    differences, compared = found.differences, found.is_compared
    billed, official = (each[:, compared].sum(axis=1).tolist() for each in (found.billed_wh, found.official_wh))
    added = add_corrections(correct, found) if correct else 0
    if as_json:
        totals = {"billed_kwh": [wh / 1000 for wh in billed], "official_kwh": [round(wh) / 1000 for wh in official]}
        show_json({"slots": int(compared.sum()), **totals, "differences": [*map(asdict, differences)], "added": added})
    else:
        say(f"Compared {compared.sum()} slots, from {iso(found.edges[0])} to {iso(found.edges[-1])}.")
        show_table(("kWh", "Import", "Export"), [("Billed", *map(kwh, billed)), ("Operator", *map(kwh, official))])
        for line in [each.text for each in differences] or ["They agree, within 2 % in each slot."]:
            say(line)
        if correct:
            say(f"Added {added} corrections to {correct}. Provision and roll out, and the PCC books them.")
    if differences and not correct:
        raise CheckFailed(f"{export}: differs from what {customer} was billed for")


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
