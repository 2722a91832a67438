"""The arguments and the output of `gridpact provision`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from gridpact_cli.options import Json, SiteFile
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
    from deploy.bundles.provisioning import provision_fleet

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
