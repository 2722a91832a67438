"""The arguments and the output of `gridpact rollout`."""

import asyncio
import sys
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, confirm

from gridpact.errors import CheckFailed, InputError
from gridpact_cli.options import Fleet, Json
from gridpact_cli.screen import err, out, say, show_json

if TYPE_CHECKING:
    from deploy.remote.rolling_out import Rollout

_MOST_LINES = 30


def rollout(
    fleet: Fleet,
    yes: Annotated[bool, Option("--yes", help="Ask nothing.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only show what would change.")] = False,
    first: Annotated[
        list[str] | None, Option(metavar="NODE", help="Try it on this node before all others. It may be repeated.")
    ] = None,
    wheels: Annotated[
        Path | None, Option(metavar="DIR", help="For nodes that need other packages than they have.")
    ] = None,
    wait_minutes: Annotated[float, Option(min=0, max=1440, help="How long to wait for the nodes that are on.")] = 240,
    overrule: Annotated[
        bool, Option("--overrule", help="Deliver this fleet though the site has had a later one.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Deliver what provision has changed to the running nodes, and wait for them."""
    from deploy.remote.pcc_connection import admin_line
    from deploy.remote.rolling_out import Rollout

    screen = err if as_json else out

    async def run() -> Rollout:
        async with admin_line(fleet) as line:
            await (rolling := Rollout(fleet, line, wheels)).survey()
            if rolling.ahead and not overrule:
                raise CheckFailed(
                    f"{fleet} is older than the site: {rolling.ahead[0].name} has a change that it never made. Use the "
                    "latest copy; or bring its site file and revocations up to date, provision, and give --overrule."
                )
            rolling.overrule()
            for text in _preview(rolling):
                say(text, to=screen)
            if rolling.due and not dry_run and (yes or await asyncio.to_thread(_agrees)):
                await rolling.deliver(
                    first or (), 60 * wait_minutes, lambda it: say(f"{it.name}: {it.progress}", to=screen)
                )
            return rolling

    rolling = asyncio.run(run())
    if as_json:
        show_json({"nodes": {each.name: each.state for each in rolling.targets}})
    if failed := [
        each.name for each in rolling.targets if each.outcome == "undone" or (each.is_on and each.outcome == "pending")
    ]:
        raise CheckFailed(f"Not taken by {', '.join(failed)}. Put the cause right, and run this again.")


def _agrees() -> bool:
    if not sys.stdin.isatty():
        raise InputError("nobody is there to ask; give --yes")
    return confirm("Deliver this?", err=True)


def _preview(rolling: "Rollout") -> list[str]:
    alike: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for target in rolling.due:
        differences = rolling.differences(target)
        lines = ["its whole bundle"] if differences is None else [_line(*each) for each in differences]
        more = [f"and {len(lines) - _MOST_LINES} more"] if len(lines) > _MOST_LINES else []
        alike[(*lines[:_MOST_LINES], *more)].append(target.name)

    text = [line for lines, names in alike.items() for line in (", ".join(names), *(f"    {each}" for each in lines))]
    if old := [each.name for each in rolling.targets if each.needs_install]:
        text.append(f"These run release 0.1.0 or have lost ca.pub, and need one last install: {', '.join(old)}.")
        text.append("Until then they keep their settings, and stop trading if their tariff changes.")
    return text if rolling.due else [*text, "There is nothing to deliver."]


def _line(key: str, before: str | None, after: str | None) -> str:
    if key.endswith(".service"):
        return f"{key}: has changed, which takes an install"
    if after is None or (after.startswith("#") and before):
        return f"{key}: {'removed' if after is None else 'new'}"
    return f"{key}: {before} -> {after}" if before else f"{key}: {after}"
