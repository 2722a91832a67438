"""The arguments and the output of `gridpact phases`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from gridpact.errors import CheckFailed
from gridpact_cli.options import From, Json, Run, Until, period
from gridpact_cli.screen import say, show_json, show_table


def phases(
    run: Run,
    site: Annotated[
        Path | None, Option(metavar="SITE.toml", help="Check this file, in place of the ledger's site.")
    ] = None,
    since: From = None,
    until: Until = None,
    as_json: Json = False,
) -> None:
    """Infer each home's phase from its meter's voltages, and say where the site file seems wrong."""
    from gridpact.files import read_toml
    from gridpact.ledger.phase_check import find_phases
    from gridpact.ledger.reader import open_ledger
    from gridpact.site import Site

    with open_ledger(run) as ledger:
        stated = read_toml(site, Site) if site else ledger.configuration().site
        findings = find_phases(ledger, stated, *period(since, until, stated.timezone))

    if as_json:
        show_json({"customers": [asdict(each) | {"seems_wrong": each.seems_wrong} for each in findings]})
    else:
        rows = [(each.customer, each.stated or "", each.found, f"{each.confidence:.1%}") for each in findings]
        show_table(("Customer", "Site file", "Found", "Confidence"), rows, text_columns=3)
        if not any(each.stated == each.found for each in findings):
            say("Voltages cannot tell which group is a. Give one home that you are sure of its phase, to name them.")
    if wrong := [f"{each.customer} is on {each.found}" for each in findings if each.seems_wrong]:
        raise CheckFailed(f"The site file seems wrong: {', '.join(wrong)}.")
