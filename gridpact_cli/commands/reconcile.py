"""The arguments and the output of `gridpact reconcile`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridpact.errors import CheckFailed, InputError
from gridpact.units import iso
from gridpact_cli.options import (
    DateOrder,
    DecimalMark,
    Direction,
    EnergyUnit,
    ExportColumn,
    From,
    ImportColumn,
    Json,
    Member,
    Run,
    StampSide,
    Until,
    Values,
    period,
)
from gridpact_cli.screen import err, kwh, say, show_json, show_table


def reconcile(
    run: Run,
    customer: Annotated[str, Argument(metavar="CUSTOMER", help="Whose meter it is.")],
    export: Annotated[Path, Argument(metavar="FILE", help="The grid operator's export for that meter.")],
    since: From = None,
    until: Until = None,
    timezone: Annotated[str | None, Option(metavar="TZ", help="The export's, where it is not the site's.")] = None,
    unit: EnergyUnit = None,
    date_order: DateOrder = None,
    stamp: StampSide = None,
    decimal: DecimalMark = None,
    values: Values = None,
    direction: Direction = None,
    import_column: ImportColumn = None,
    export_column: ExportColumn = None,
    member: Member = None,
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

    shape = {"unit": unit, "date_order": date_order, "stamp": stamp, "decimal": decimal, "values": values}
    sides = {"direction": direction, "import_column": import_column, "export_column": export_column, "member": member}
    given = {"file": str(export), "timezone": timezone, **shape, **sides}
    with open_ledger(run) as ledger:
        configured, hints = ledger.configuration(), parse(MeterFile, given, source="reconcile")
        if correct and configured.is_simulated:
            raise InputError(f"{run}: is no PCC's ledger, so nobody would book corrections; leave --correct out")
        found = compare(ledger, customer, hints, *period(since, until, configured.site.timezone))

    for warning in found.export.warnings:
        say(f"{export}: {warning}", to=err)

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
