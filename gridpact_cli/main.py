"""The commands, and how errors leave the program. Each command imports what it needs when it runs."""

import asyncio
import sys

import typer

from gridpact.errors import CheckFailed, InputError, SolverError
from gridpact_cli.commands import (
    accounts,
    community,
    devices,
    grid,
    imports,
    market,
    replay,
    research,
    running,
    sites,
    watching,
)
from gridpact_cli.screen import err, say

app = typer.Typer(
    help="A local energy market for low-voltage microgrids.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    running.demo,
    sites.init,
    sites.check,
    community.share,
    community.submit,
    community.reconcile,
    community.fetch,
    market.clear,
    running.testbed,
    running.simulate,
    running.faults,
    devices.provision,
    devices.flash,
    devices.doctor,
    accounts.report,
    accounts.bill,
    accounts.export,
    accounts.backup,
    accounts.restore,
    watching.dashboard,
    watching.status,
    grid.phases,
    grid.hosting,
    grid.cap,
    replay.replay,
    research.study,
    research.sweep,
):
    app.command()(command)
app.add_typer(imports.app, name="import")


def main() -> None:
    try:
        app(prog_name="gridpact")
    except InputError as error:
        say(str(error), to=err)
        sys.exit(2)
    except (CheckFailed, SolverError) as error:
        say(str(error), to=err)
        sys.exit(1)
    except ModuleNotFoundError as error:
        # A device carries only what its node needs.
        say(f"this command needs {error.name}, which is not installed; run it where gridpact is in full", to=err)
        sys.exit(2)
    except asyncio.CancelledError:
        sys.exit(143)
