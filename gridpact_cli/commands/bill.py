"""The arguments and the output of `gridpact bill`."""

import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from gridpact.errors import InputError
from gridpact_cli.options import From, Json, Run, Until, period
from gridpact_cli.screen import err, local, say, show_json, show_table

if TYPE_CHECKING:
    from gridpact.ledger.standing import Standing
    from gridpact.protocol.records import Configured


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
    from gridpact_cli.report_layout import holes
    from testbed.run_summary import summarise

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
