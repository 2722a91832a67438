"""The arguments and the output of `gridpact faults`."""

from typing import Annotated

from typer import Option

from gridpact.errors import CheckFailed
from gridpact_cli.options import Json
from gridpact_cli.screen import err, say, show_json


def faults(
    schedules: Annotated[int, Option(min=1, max=10**7, help="How many schedules to run.")] = 300,
    seed: Annotated[int, Option(help="The first schedule's seed; the others count up from it.")] = 0,
    as_json: Json = False,
) -> None:
    """Drive the state machines through seeded faults, and check the promises after each schedule."""
    from rich.progress import track

    from testbed.faults.simulated_nodes import run_schedules

    results = run_schedules(range(seed, seed + schedules))
    shown = track(results, "Schedules", schedules, console=err, transient=True, disable=not err.is_terminal)
    failures = {each: broken for each, broken in shown if broken}

    if as_json:
        show_json({"schedules": schedules, "broken": failures})
    else:
        for each, broken in failures.items():
            say(f"Seed {each}: {broken[0]}")
        say(f"{schedules - len(failures)} of {schedules} schedules kept every promise.")
    if failures:
        raise CheckFailed(f"repeat the first failure with: gridpact faults --schedules 1 --seed {min(failures)}")
