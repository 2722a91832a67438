"""The arguments and the output of `gridpact flash`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gridpact_cli.options import Fleet, Json
from gridpact_cli.screen import say, show_json


def flash(
    fleet: Fleet,
    node: Annotated[str, Argument(metavar="NODE", help="A customer's id, a region's, or pcc.")],
    target: Annotated[Path, Argument(metavar="TARGET", help="A mounted boot partition, an .img or an .img.xz.")],
    system: Annotated[
        Literal["bookworm", "trixie"] | None, Option("--os", help="By default, what the target looks like.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="IMG", help="An image's copy; by default IMAGE-NODE.img.")] = None,
    wheels: Annotated[Path | None, Option(metavar="DIR", help="Carry these wheels, and fetch none.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Check the target, and write nothing.")] = False,
    as_json: Json = False,
) -> None:
    """Put a node on a card or into an image of 64-bit Raspberry Pi OS Lite."""
    from deploy.cards import flash as flashing

    done = flashing.flash(flashing.Order(fleet, node, system, wheels, dry_run), target, out)
    if as_json:
        show_json(asdict(done) | {"target": str(done.target), "dry_run": dry_run})
        return

    what = f"{node} and its broker" if done.has_broker else node
    room = f"{done.needed_bytes / 1e6:.0f} of {done.free_bytes / 1e6:.0f} MB free"
    say(f"{'Would put' if dry_run else 'Put'} {what} on {done.target}, for {done.system.title()}, using {room}.")
    say(f"{'It would change' if dry_run else 'Changed'}: {', '.join(['gridpact/', *done.changed])}")
    if not dry_run:
        online = ", which needs the internet to fetch Mosquitto" if done.has_broker else ""
        say(f"The node's keys lie open on it until its first boot{online}.")
