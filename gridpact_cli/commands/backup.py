"""The arguments and the output of `gridpact backup`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from gridpact_cli.screen import say


def backup(
    source: Annotated[Path, Argument(metavar="RUN", help="A run folder, a ledger or a node's store.")],
    copy: Annotated[Path, Argument(metavar="COPY", help="A new file.")],
) -> None:
    """Copy a ledger or a store whole, even while its node is running."""
    from gridpact.ledger.reader import open_ledger

    with open_ledger(source) as ledger:
        entries = ledger.copy_to(copy)
    say(f"Wrote {copy}, with {entries} entries.")
