"""Commands that put a site on devices, and that look after one."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gridpact.errors import CheckFailed, InputError
from gridpact_cli.options import Fleet, Json, SiteFile
from gridpact_cli.screen import err, say, show_json


def provision(
    site: SiteFile,
    out: Annotated[Path, Option(metavar="FLEET", help="The fleet's folder: a new one, or this site's from before.")],
    revoke: Annotated[list[str] | None, Option(metavar="NODE", help="Shut this node out.")] = None,
    renew: Annotated[
        list[str] | None, Option(metavar="NODE", help="Give this node a new certificate; if revoked, new keys too.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Make the keys, certificates and bundles of a site's nodes and broker. Keys that exist are kept."""
    from deploy.provisioning import provision_fleet

    rollout = provision_fleet(site, out, revoke=revoke or (), renew=renew or ())
    nodes, placement = rollout.manifest.nodes, rollout.placement
    brokers = {
        name: f"{each.host}:{each.port}" for name, each in {"pcc": placement.broker, **placement.regions}.items()
    }
    for warning in rollout.warnings:
        say(f"Warning: {warning}.", to=err)
    if as_json:
        show_json({"nodes": list(nodes), "revoked": rollout.revoked, "brokers": brokers, "warnings": rollout.warnings})
        return

    say(f"{out} holds the bundles of {len(nodes)} nodes. Keep it private, and back it up.")
    for name, address in brokers.items():
        say(f"The broker of {name} must be reachable as {address}.")
    if placement.dashboard.token:
        say(f"The dashboard's token is in {out / 'nodes/pcc/node.toml'}.")
    if any(page.token for page in placement.pages.values()):
        say(f"Print each household its sheet from {out / 'sheets'}. It opens that home's page.")
    if rollout.revoked:
        say(f"Revoked: {', '.join(rollout.revoked)}. That holds once it has reached the PCC and the broker.")
    say(f"Next, for each new node: gridpact flash {out} NODE TARGET. For those that run: gridpact rollout {out}")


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
    from deploy import flash as flashing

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
    from deploy.doctor import Tasks, examine, examine_installed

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
