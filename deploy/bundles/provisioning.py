"""`gridpact provision`: a fleet for real devices, with all that each bundle needs to install itself."""

import hashlib
import os
import shutil
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Literal

from deploy.bundles import software
from deploy.bundles.fleet import Fleet, Program, broker_bundle, keeper_name, provision, write_toml
from deploy.bundles.household_sheets import write_sheets
from deploy.bundles.node_configs import Placement, with_certificate
from deploy.bundles.numbering import stamp
from gridpact.customer import Customer
from gridpact.errors import InputError
from gridpact.files import new_folder, read_toml, write_file
from gridpact.grid.controller import find_controller
from gridpact.inputs.prices import read_price_files
from gridpact.member.config import Page
from gridpact.mqtt.address import Broker, is_loopback
from gridpact.node.certificate import authority_warning, expiry_warning, read_certificate
from gridpact.protocol.signing import Identity
from gridpact.schema import Id, Model, added
from gridpact.site import PCC, Site
from pcc_node.config import Dashboard


class Manifest(Model):
    """FLEET/fleet.toml: the nodes that are in the site, and neither revoked nor removed."""

    version: Literal[1] = 1
    site: Id
    nodes: dict[str, Program] = {}
    broker_apart: bool = added(False)


@dataclass(frozen=True)
class Provisioned:
    manifest: Manifest
    placement: Placement
    revoked: list[str]
    warnings: list[str]


def read_manifest(fleet: Path) -> Manifest:
    if not (fleet / "fleet.toml").is_file():
        raise InputError(f"{fleet}: is not a fleet; give a folder that gridpact provision wrote")
    return read_toml(fleet / "fleet.toml", Manifest)


def script(name: str) -> str:
    """What the installers share, and what the units share, is written into each, so that each stands alone."""
    folder = files("deploy") / "files"
    common = (folder / "common.sh").read_text().partition("\n")[2]
    text = (folder / name).read_text().replace("# shellcheck source=common.sh\n. ./common.sh\n", f"\n{common}")
    return text.replace("@HARDENING@", (folder / "hardening.conf").read_text())


def provision_fleet(
    site_file: Path, out: Path, *, revoke: Collection[str] = (), renew: Collection[str] = ()
) -> Provisioned:
    site = read_toml(site_file, Site)
    fleet = Fleet(out, site)
    _check_site(site, site_file)
    _check_names(fleet, revoke, renew)
    earlier = _open(fleet)
    has_lost_authority = bool(earlier.nodes) and not (out / "authority/ca.key").exists()
    if has_lost_authority:
        _begin_new_authority(fleet, earlier, renew)

    for name in revoke:
        fleet.revoke(name)
    placement = _placement(fleet, renew)
    active = provision(fleet, site_file.parent, placement, renew)
    _add_installers(fleet, placement, active)
    write_sheets(fleet, placement.pages)
    write_file(out / "alerts.yml", (files("deploy") / "files/alerts.yml").read_text())
    manifest = Manifest(
        site=site.id, nodes={name: fleet.program(name) for name in active}, broker_apart=site.network.broker_apart
    )
    write_toml(out / "fleet.toml", manifest)

    gone = sorted(earlier.nodes.keys() - {*fleet.nodes, *revoke})
    left = [name for name in gone if name not in site.customer]
    warnings = [f"{name} has left the site and is shut out; --revoke it before its id is used again" for name in left]
    if has_lost_authority:
        warnings.append("the authority is new, and no node takes a rollout from it; install every node again")
    return Provisioned(
        manifest, placement, sorted({*fleet.nodes, *revoke} - set(active)), warnings + _warnings(fleet, active)
    )


def _check_site(site: Site, site_file: Path) -> None:
    read_price_files(site, site_file.parent)
    try:
        find_controller(site.control.controller)
    except InputError as error:
        raise InputError(f"{site_file}: {error}") from None


def _check_names(fleet: Fleet, revoke: Collection[str], renew: Collection[str]) -> None:
    if PCC in revoke:
        raise InputError("--revoke: every node trusts the PCC's key; provision a new fleet in another folder")
    provisioned = {path.name for path in fleet.folder.glob("nodes/*")}
    for flag, names, known in ("--revoke", revoke, provisioned), ("--renew", renew, set(fleet.nodes)):
        if unknown := set(names) - known:
            raise InputError(f'{flag}: the fleet has no node "{min(unknown)}"; check the id')


def _open(fleet: Fleet) -> Manifest:
    if not (fleet.folder / "fleet.toml").exists():
        new_folder(fleet.folder)
        fleet.folder.chmod(0o700)
        write_toml(fleet.folder / "fleet.toml", Manifest(site=fleet.site.id))
        write_file(fleet.folder / ".gitignore", "*\n")
    if (manifest := read_manifest(fleet.folder)).site != fleet.site.id:
        raise InputError(f'{fleet.folder}: holds the fleet of "{manifest.site}", another site; name a new folder')
    return manifest


def _begin_new_authority(fleet: Fleet, earlier: Manifest, renew: Collection[str]) -> None:
    """Only when asked. Whoever was shut out stays out."""
    if PCC not in renew:
        raise InputError(
            f"{fleet.folder}: has lost authority/ca.key; restore that folder from a backup, or begin a new authority "
            "with --renew pcc, and then install every node again"
        )
    (fleet.folder / "authority/ca.crt").unlink(missing_ok=True)
    for name in {*fleet.nodes} - earlier.nodes.keys():
        if fleet.bundle(name).exists() and not (fleet.bundle(name) / "signing.key").exists():
            fleet.revoke(name)


def _placement(fleet: Fleet, renew: Collection[str]) -> Placement:
    site, network = fleet.site, fleet.site.network

    def beside(node: str, host: str | None) -> Broker:
        return with_certificate(f"mqtts://{(host or fleet.usual_host(node)).lower()}")

    token = _token(fleet, PCC, "gridpact-dashboard-1")
    is_private = is_loopback(network.dashboard_listen)

    hub = beside(PCC, network.broker)
    regions = {name: beside(name, network.region_brokers.get(name)) for name in site.bridged_regions}
    # A node that shares its device with a broker reaches it on loopback.
    hosts = {PCC: hub, **regions} if network.listen in (None, "0.0.0.0") else {}
    if network.broker_apart:
        hosts.pop(PCC, None)
    return Placement(
        hub,
        regions,
        listen=network.listen,
        ledger="data/ledger.sqlite",
        store="data/store.sqlite",
        dashboard=Dashboard(
            listen=network.dashboard_listen, port=network.dashboard_port, token="" if is_private else token
        ),
        pages=_pages(fleet, renew),
        backs_up=True,
        detours={name: broker.port for name, broker in hosts.items()},
    )


def _token(fleet: Fleet, name: str, purpose: str) -> str:
    """It follows from the node's key, so it stays the same without being kept anywhere else."""
    identity = Identity(fleet.site.id, name, fleet.credentials.signing_key(fleet.bundle(name), name))
    return hashlib.sha256(identity.sign(purpose.encode()).encode()).hexdigest()[:32]


def _pages(fleet: Fleet, renew: Collection[str]) -> dict[str, Page]:
    """Whoever joins under a leaver's id gets another token."""
    site, listen, port = fleet.site, fleet.site.network.page_listen, fleet.site.network.page_port
    if is_loopback(listen):
        return {} if port == Page().port else dict.fromkeys(site.nodes, Page(listen=listen, port=port))
    return {
        name: Page(listen=listen, port=port, token=_token(fleet, name, f"gridpact-page-1 {customer.joins or ''}"))
        for name, customer in site.customer.items()
        if customer.node and (name in renew or not fleet.credentials.is_revoked(name))
    }


def _add_installers(fleet: Fleet, placement: Placement, active: list[str]) -> None:
    wheel_name, wheel = software.own_wheel()
    write_file(first := fleet.bundle(PCC) / wheel_name, wheel)
    requirements = cache(software.requirements)

    for name in active:
        bundle, program = fleet.bundle(name), fleet.program(name)
        for old in bundle.glob("gridpact*"):
            if old != first:
                old.unlink()
        if name != PCC:
            _share(first, bundle / wheel_name)
        unit = script("node.service").replace("@NODE@", name).replace("@PROGRAM@", program.replace("_", "-"))
        folder = fleet.site.backup.folder if name == PCC else None
        unit = unit.replace("@BACKUPS@", f"ReadWritePaths=-{folder}\n" if folder else "")
        write_file(bundle / f"gridpact@{name}.service", unit)
        needed = requirements(program, plans=name in fleet.site.planners)
        write_file(bundle / "requirements.txt", "\n".join([*needed, ""]))
        _write_installer(bundle, "install-node.sh")
        stamp(fleet.folder, name, bundle)

        if name == PCC or name in fleet.site.bridged_regions:
            _add_broker_installer(broker := broker_bundle(fleet.folder, name), first)
            stamp(fleet.folder, keeper_name(name), broker)


def _add_broker_installer(bundle: Path, wheel: Path) -> None:
    for old in bundle.glob("gridpact*"):
        old.unlink()
    _share(wheel, bundle / wheel.name)
    write_file(bundle / "requirements.txt", "\n".join([*software.requirements("broker"), ""]))
    write_file(bundle / "gridpact-broker.service", script("broker.service"))
    _write_installer(bundle, "install-broker.sh")


def _write_installer(bundle: Path, name: str) -> None:
    write_file(bundle / "install.sh", script(name))
    (bundle / "install.sh").chmod(0o755)


def _share(source: Path, copy: Path) -> None:
    try:
        os.link(source, copy)
    except OSError:
        shutil.copyfile(source, copy)


def _warnings(fleet: Fleet, active: list[str]) -> list[str]:
    certificates = {name: read_certificate(fleet.bundle(name) / "tls.crt") for name in active}
    warnings = [text for name, each in certificates.items() if (text := expiry_warning(each, name))]
    if text := authority_warning(fleet.bundle(PCC) / "ca.crt"):
        warnings.append(text)
    if unmetered := [name for name in active if name in fleet.site.customer and not fleet.site.customer[name].meter]:
        some = ", ".join(unmetered[:5]) + (f" and {len(unmetered) - 5} more" if len(unmetered) > 5 else "")
        warnings.append(f"no meter is set for {some}; a node does not trade until its customer has one")
    if unstable := [
        name for name in active if name in fleet.site.customer and _has_unstable_ports(fleet.site.customer[name])
    ]:
        warnings.append(f"the USB ports of {unstable[0]} can swap at a boot; name them as in /dev/serial/by-id")
    planners = (fleet.site.customer[name] for name in sorted(fleet.site.planners))
    if undriven := [
        (each.id, load.id) for each in planners for load in each.flexible if load.id not in (each.loads or {})
    ]:
        name, load = undriven[0]
        warnings.append(f"{name} has no loads.{load}; a flexible load with no driver runs by itself")
    return warnings


def _has_unstable_ports(customer: Customer) -> bool:
    """One port alone always gets the same number."""
    devices = customer.meter, customer.inverter, *(customer.loads or {}).values()
    ports = {address for each in devices if (address := getattr(each, "address", "")).startswith("/dev/")}
    return len(ports) > 1 and any(port.startswith(("/dev/ttyUSB", "/dev/ttyACM")) for port in ports)
