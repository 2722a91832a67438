"""The arguments and the output of `gridpact doctor`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from gridpact.errors import CheckFailed, InputError
from gridpact_cli.options import Json
from gridpact_cli.screen import say, show_json


def doctor(
    config: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A node's configuration; by default each installed one.")
    ] = None,
    wait: Annotated[float, Option(metavar="SECONDS", min=0, max=3600, help="How long to wait for a device.")] = 15,
    test_control: Annotated[
        bool, Option("--test-control", help="Give each steered device one short order, and take it back.")
    ] = False,
    record: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write what each device says to this new folder, with no serial numbers."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Check a node's config, clock, certificate, broker and devices, and say what to fix."""
    from deploy.doctor.checks import Tasks, examine, examine_installed

    tasks = Tasks(test_control, record) if test_control or record else None
    if tasks and len(config or ()) != 1:
        raise InputError("--test-control and --record are for one node; name it with --config")
    findings = [each for path in config for each in examine(path, wait, tasks)] if config else examine_installed(wait)
    if not findings:
        raise InputError("no node is installed in /etc/gridpact; name one with --config")
    if as_json:
        show_json({"checks": [asdict(finding) for finding in findings]})
    else:
        for finding in findings:
            say(f"{finding.status:8}{finding.check:12} {finding.text}")
    if failed := [finding.check for finding in findings if finding.status == "failed"]:
        raise CheckFailed(f"To fix: {', '.join(failed)}")
