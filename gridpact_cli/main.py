"""The commands, and how errors leave the program. Each command imports what it needs when it runs."""

import asyncio
import sys
from collections.abc import Callable
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from gridpact import __version__
from gridpact.errors import CheckFailed, InputError, SolverError
from gridpact_cli.commands import (
    backup,
    bill,
    cap,
    check,
    clear,
    dashboard,
    demo,
    doctor,
    export,
    faults,
    fetch,
    flash,
    hosting,
    imports,
    init,
    phases,
    provision,
    reconcile,
    replay,
    report,
    restore,
    rollout,
    share,
    simulate,
    status,
    study,
    submit,
    sweep,
    testbed,
)
from gridpact_cli.screen import err, say

# By who uses them.
_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "To try it on your street": [demo.demo, init.init, check.check, simulate.simulate, report.report],
    "For a community's books": [
        share.share,
        submit.submit,
        reconcile.reconcile,
        fetch.fetch,
        bill.bill,
        export.export,
        replay.replay,
    ],
    "For whoever runs the devices": [
        provision.provision,
        flash.flash,
        rollout.rollout,
        status.status,
        dashboard.dashboard,
        doctor.doctor,
        backup.backup,
        restore.restore,
    ],
    "For a grid engineer": [phases.phases, hosting.hosting, cap.cap],
    "For research": [testbed.testbed, faults.faults, clear.clear, study.study, sweep.sweep],
}


class _Groups(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for number, (title, commands) in enumerate(_COMMANDS.items()):
            names = [each.__name__ for each in commands]
            with formatter.section(title):
                listed = [*names[:2], "import", *names[2:]] if number == 0 else names
                formatter.write_dl([(f"{name:9}", self.commands[name].get_short_help_str(200)) for name in listed])


app = typer.Typer(
    cls=_Groups,
    help="A local energy market for low-voltage microgrids.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in chain(*_COMMANDS.values()):
    app.command()(command)
app.add_typer(imports.app, name="import")


def _show_version(is_asked: bool) -> None:
    if is_asked:
        say(f"gridpact {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the release.")
    ] = False,
) -> None:
    pass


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
