"""The arguments and the output of `gridpact report`."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from gridpact.errors import InputError
from gridpact_cli.options import From, Json, Run, Until, period
from gridpact_cli.screen import err, say, show_json

if TYPE_CHECKING:
    from gridpact.ledger.reader import Ledger
    from testbed.run_summary import RunSummary


def report(
    run: Run,
    since: From = None,
    until: Until = None,
    html: Annotated[Path | None, Option(metavar="FILE", help="Also write the report as one web page.")] = None,
    as_json: Json = False,
) -> None:
    """Say who traded what, what each side gained and what it cost the PCC."""
    from gridpact.ledger.reader import open_ledger
    from gridpact_cli.report_layout import as_document, show_report
    from testbed.run_summary import summarise

    with open_ledger(run) as ledger:
        start, end = period(since, until, ledger.configuration().site.timezone)
        summary = summarise(ledger, start, end)
        if html:
            _write_page(ledger, start, end, html, summary)
    if as_json:
        show_json(as_document(summary))
    else:
        show_report(summary)


def _write_page(ledger: "Ledger", start: int, end: int, path: Path, summary: "RunSummary") -> None:
    from gridpact.files import write_file
    from gridpact_cli.report_layout import against_no_market, warnings
    from pcc_node.dashboard.page import self_contained
    from pcc_node.dashboard.views import Views
    from testbed.run_summary import simulated_losses

    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--html is {path}; give a file name that ends in .html")
    views = Views(ledger.path, cache(lambda: simulated_losses(ledger)))
    slots = list(ledger.slots(start, end))
    write_file(path, self_contained(views, start, end, slots, against_no_market(summary), warnings(summary)))
    say(f"Wrote {path}.", to=err)
