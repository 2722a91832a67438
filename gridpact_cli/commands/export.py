"""The arguments and the output of `gridpact export`."""

import sys
from typing import Annotated, Literal

from typer import Argument, Option

from gridpact_cli.options import From, Run, Until, period
from gridpact_cli.screen import err, say


def export(
    run: Run,
    table: Annotated[
        Literal["contracts", "bills", "readings", "invoices", "enedis", "spain", "spain-hourly"],
        Argument(help="What to export."),
    ],
    since: From = None,
    until: Until = None,
    producer: Annotated[str | None, Option(metavar="ID", help="For enedis: whose export is shared.")] = None,
) -> None:
    """Print a ledger's contracts, bills or readings as CSV, or what an invoicing program or a grid operator takes."""
    from gridpact.community.coefficients import for_enedis, for_spain
    from gridpact.community.invoice_lines import HEADERS, invoice_lines
    from gridpact.ledger.exports import TABLES
    from gridpact.ledger.reader import open_ledger
    from gridpact.ledger.summary import Summary
    from gridpact.spreadsheet import write_csv
    from gridpact_cli.report_layout import unbilled

    with open_ledger(run) as ledger:
        start, end = period(since, until, ledger.configuration().site.timezone)
        if table in TABLES:
            headers, rows = TABLES[table]
            write_csv(sys.stdout, headers, rows(ledger, start, end))
        elif table == "invoices":
            write_csv(sys.stdout, HEADERS, [*invoice_lines(ledger, summary := Summary.of(ledger, start, end))])
            for line in unbilled(summary):
                say(f"Warning: {line}", to=err)
        elif table == "enedis":
            print(*for_enedis(ledger, start, end, producer), sep="\n")
        else:
            print(*for_spain(ledger, start, end, by_hour=table == "spain-hourly"), sep="\n")
