"""The arguments and the output of `gridpact restore`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridpact_cli.screen import say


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
