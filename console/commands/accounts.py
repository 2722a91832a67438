"""Commands that read a ledger."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from console.options import From, Json, Run, Until, period
from console.screen import local, say, show_json, show_table
from gridpact.errors import InputError


def report(run: Run, since: From = None, until: Until = None, as_json: Json = False) -> None:
    """Say who traded what, what each side gained and what it cost the PCC."""
    from console.report import as_document, show_report
    from console.summary import latest_site, summarise
    from gridpact.ledger import open_ledger

    with open_ledger(run) as ledger:
        summary = summarise(ledger, *period(since, until, latest_site(ledger).timezone))
    if as_json:
        show_json(as_document(summary))
    else:
        show_report(summary)


def bill(
    run: Run,
    customer: Annotated[str | None, Option(metavar="ID", help="Only this customer.")] = None,
    since: From = None,
    until: Until = None,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV, with exact amounts.")] = False,
    as_json: Json = False,
) -> None:
    """Give each customer a statement for a period."""
    from console.spreadsheet import write_csv
    from console.statements import LINES, shown, statement_lines
    from console.summary import latest_site, summarise
    from gridpact.ledger import open_ledger

    with open_ledger(run) as ledger:
        site = latest_site(ledger)
        summary = summarise(ledger, *period(since, until, site.timezone))
    if customer is not None and customer not in summary.statements:
        raise InputError(f'{run}: has no customer "{customer}"; gridpact report lists them')
    if not summary.slots:
        raise InputError(f"{run}: has no slots in that period; check --from and --until")

    lines = {name: statement_lines(each) for name, each in summary.statements.items() if customer in (None, name)}
    names = {name: site.customer[name].name or "" if name in site.customer else "" for name in lines}
    records = [
        {"customer": name, "name": names[name], "metered_slots": summary.metered_slots[name], **values}
        for name, values in lines.items()
    ]
    if as_json:
        show_json({"currency": site.currency, "slots": len(summary.slots), "statements": records})
    elif as_csv:
        write_csv(sys.stdout, list(records[0]), [list(record.values()) for record in records])
    else:
        first, last = min(summary.slots), max(summary.slots) + site.timing.slot_s
        say(f"From {local(first, site.timezone)} to {local(last, site.timezone)}. A negative bill is a credit.")
        for name, values in lines.items():
            say()
            rows = [(LINES[column], shown(column, value)) for column, value in values.items()]
            show_table((f"{name} {names[name]}".strip(), site.currency), rows)
            if unread := len(summary.slots) - summary.metered_slots[name]:
                say(f"{unread} of {len(summary.slots)} slots wait for this customer's meter or for a price.")


def backup(
    source: Annotated[Path, Argument(metavar="RUN", help="A run folder, a ledger or a node's store.")],
    copy: Annotated[Path, Argument(metavar="COPY", help="A new file.")],
) -> None:
    """Copy a ledger or a store whole, even while its node is running."""
    from gridpact.ledger import open_ledger

    with open_ledger(source) as ledger:
        entries = ledger.copy_to(copy)
    say(f"Wrote {copy}, with {entries} entries.")
