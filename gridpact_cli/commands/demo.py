"""The arguments and the output of `gridpact demo`."""

import tempfile
from pathlib import Path
from typing import Annotated

from typer import Option

from gridpact_cli.commands.report import report
from gridpact_cli.commands.testbed import testbed
from gridpact_cli.options import BrokerKind, Watch
from gridpact_cli.screen import say


def demo(
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep the run in this new folder.")] = None,
    broker: BrokerKind = None,
    watch: Watch = False,
) -> None:
    """Run a summer day of a SimBench feeder on the testbed, and report on it."""
    from testbed.scenario import example

    with tempfile.TemporaryDirectory(prefix="gridpact-") as scratch:
        run = out or Path(scratch)
        testbed(example("rural1"), out=run, broker=broker, watch=watch)
        if not watch:
            say()
            report(run)
