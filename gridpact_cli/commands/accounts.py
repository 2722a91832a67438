"""Commands that read a ledger."""

import sys
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from gridpact.errors import InputError
from gridpact_cli.options import From, Json, Run, Until, period
from gridpact_cli.screen import err, local, say, show_json, show_table

if TYPE_CHECKING:
    from gridpact.ledger.reader import Ledger
    from gridpact.ledger.standing import Standing
    from gridpact.protocol.records import Configured


def report(
    run: Run,
    since: From = None,
    until: Until = None,
    html: Annotated[Path | None, Option(metavar="FILE", help="Also write the report as one web page.")] = None,
    as_json: Json = False,
) -> None:
    """Say who traded what, what each side gained and what it cost the PCC."""
    from gridpact.ledger.reader import open_ledger
    from gridpact_cli.report import against_no_market, as_document, show_report
    from testbed.run_totals import summarise

    with open_ledger(run) as ledger:
        start, end = period(since, until, ledger.configuration().site.timezone)
        summary = summarise(ledger, start, end)
        if html:
            _write_page(ledger, start, end, html, against_no_market(summary))
    if as_json:
        show_json(as_document(summary))
    else:
        show_report(summary)


def _write_page(ledger: "Ledger", start: int, end: int, path: Path, findings: list[str]) -> None:
    from gridpact.files import write_file
    from pcc_node.dashboard.page import self_contained
    from pcc_node.dashboard.views import Views
    from testbed.run_totals import simulated_losses

    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--html is {path}; give a file name that ends in .html")
    views = Views(ledger.path, cache(lambda: simulated_losses(ledger)))
    write_file(path, self_contained(views, start, end, list(ledger.slots(start, end)), findings))
    say(f"Wrote {path}.", to=err)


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
    from gridpact_cli.report import unbilled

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


def bill(
    run: Run,
    customer: Annotated[str | None, Option(metavar="ID", help="Only this customer.")] = None,
    since: From = None,
    until: Until = None,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV, with exact amounts.")] = False,
    as_json: Json = False,
) -> None:
    """Give each customer a statement for a period."""
    from gridpact.ledger.reader import open_ledger
    from gridpact.ledger.standing import Standing, stored_books
    from gridpact.ledger.statement_lines import LINES, RARE_LINES, shown, statement_lines
    from gridpact.spreadsheet import write_csv
    from gridpact_cli.report import holes
    from testbed.run_totals import summarise

    with open_ledger(run) as ledger:
        site = ledger.configuration().site
        start, end = period(since, until, site.timezone)
        summary, books = summarise(ledger, start, end), stored_books(ledger)
    if customer is not None and customer not in summary.statements:
        raise InputError(f'{run}: has no customer "{customer}"; gridpact report lists them')
    if not summary.slots:
        raise InputError(f"{run}: has no slots in that period; check --from and --until")

    for line in holes(summary):
        say(f"Warning: {line}", to=err)
    lines = {name: statement_lines(each) for name, each in summary.statements.items() if customer in (None, name)}
    names = {name: site.customer[name].name or "" if name in site.customer else "" for name in lines}
    standings = {name: Standing.of(books, name, start, end) for name in lines}
    records = [
        {"customer": name, "name": names[name], "metered_slots": summary.metered_slots[name], **values}
        | {"gaps": len(standings[name].gaps), "final": standings[name].is_final}
        for name, values in lines.items()
    ]
    if as_json:
        show_json({"currency": site.currency, "slots": len(summary.slots), "statements": records})
    elif as_csv:
        write_csv(sys.stdout, list(records[0]), [list(record.values()) for record in records])
    else:
        first, last = min(summary.slots), books.calendar.slot_at(max(summary.slots))[1]
        say(f"From {local(first, site.timezone)} to {local(last, site.timezone)}. A negative bill is a credit.")
        for name, values in lines.items():
            say()
            rows = [
                (LINES[column], shown(column, value))
                for column, value in values.items()
                if value or column not in RARE_LINES
            ]
            show_table((f"{name} {names[name]}".strip(), site.currency), rows)
            slots = sum(books.calendar.is_member(name, slot) for slot in summary.slots)
            _show_standing(standings[name], slots, summary.metered_slots[name], last, books.calendar.latest)


def _show_standing(standing: "Standing", slots: int, metered_slots: int, until: int, configured: "Configured") -> None:
    zone, is_simulated = configured.site.timezone, configured.is_simulated
    for gap in standing.gaps:
        say(f"A correction is needed from {local(gap.start, zone)} to {local(gap.end, zone)}: {gap.cause}.")
    if standing.is_reused:
        say(f"Before {local(standing.joins, zone)} this id had another holder; --from and --until part the two.")
    if standing.is_final:
        say(f"This is the final statement. The membership ended at {local(standing.leaves, zone)}.")
    elif standing.leaves <= until and not is_simulated:
        say(f"The membership ended at {local(standing.leaves, zone)}, but this statement is not final yet.")
    if slots > metered_slots and not (standing.gaps or standing.is_final):
        say(f"{slots - metered_slots} of {slots} slots wait for this customer's meter or for a price.")


def backup(
    source: Annotated[Path, Argument(metavar="RUN", help="A run folder, a ledger or a node's store.")],
    copy: Annotated[Path, Argument(metavar="COPY", help="A new file.")],
) -> None:
    """Copy a ledger or a store whole, even while its node is running."""
    from gridpact.ledger.reader import open_ledger

    with open_ledger(source) as ledger:
        entries = ledger.copy_to(copy)
    say(f"Wrote {copy}, with {entries} entries.")


def restore(
    copy: Annotated[Path, Argument(metavar="BACKUP", help="A backup, or a folder of them to take the newest from.")],
    config: Annotated[Path, Option(metavar="NODE.toml", help="The node whose ledger or store it is.")],
) -> None:
    """Put a backup in the place of a stopped node's file. The node then recovers what is newer from the others."""
    from deploy.restoring import restore_backup

    restored = restore_backup(copy, config)
    say(f"Restored {restored.path} from {restored.backup}, with {restored.entries} entries.")
    if restored.replaced:
        say(f"The file that was there is kept as {restored.replaced}.")
    say("Start the node. It recovers what is newer by itself; gridpact status says when something is left.")
