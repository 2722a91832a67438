"""Writes a bundle for each node, holding only its own secrets and data, and one for each broker."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import tomli_w
from pydantic import BaseModel

from broker import mosquitto
from broker.keeper import KeeperConfig
from deploy.bundles.node_configs import Placement, node_config, pccs_site, region_of, with_home_files
from deploy.certificates.credentials import Credentials
from deploy.remote.pcc_connection import AdminConfig, admin_bundle
from gridpact.files import write_file
from gridpact.mqtt.address import Broker
from gridpact.protocol.signing import Identity
from gridpact.site import ADMIN, PCC, Site
from pcc_node.config import Members

Program = Literal["pcc_node", "der_node", "load_node"]


def node_bundle(fleet: Path, name: str) -> Path:
    return fleet / "nodes" / name


def broker_bundle(fleet: Path, host: str) -> Path:
    """The bundle of the broker that runs beside the PCC, or beside a region's coordinator."""
    return fleet / "broker" if host == PCC else fleet / "region-brokers" / host


def keeper_name(host: str) -> str:
    """Of the node that runs a broker."""
    return f"{host}.keeper"


def bridge_name(region: str) -> str:
    """No node's id holds a dot."""
    return f"{region}.bridge"


@dataclass(frozen=True)
class Fleet:
    folder: Path
    site: Site

    def bundle(self, name: str) -> Path:
        return node_bundle(self.folder, name)

    def config(self, name: str) -> Path:
        return self.bundle(name) / "node.toml"

    @property
    def broker(self) -> Path:
        return broker_bundle(self.folder, PCC)

    @property
    def nodes(self) -> list[str]:
        return [PCC, *self.site.coordinators, *self.site.nodes]

    @property
    def credentials(self) -> Credentials:
        return Credentials(self.folder / "authority", self.site.id)

    def usual_host(self, name: str) -> str:
        """Where the site file names none."""
        return f"{self.site.id}-{name}".lower().replace("_", "-")[-63:].strip("-") + ".local"

    def program(self, name: str) -> Program:
        if name not in self.site.customer:
            return "pcc_node"
        return "der_node" if self.site.customer[name].is_der else "load_node"

    def revoke(self, name: str) -> None:
        """A coordinator's device may also hold the keys of its region's broker and bridge."""
        self.credentials.revoke(self.bundle(name), name)
        if (broker := broker_bundle(self.folder, name)).exists():
            self.credentials.revoke(broker, f"{name}.broker")
            self.credentials.revoke(broker / "keeper", keeper_name(name))
            self.credentials.revoke(broker / "bridge", bridge_name(name))


def provision(fleet: Fleet, site_folder: Path, placement: Placement, renew: Collection[str] = ()) -> list[str]:
    """Write every bundle, and return the nodes that are in. Keys are kept, and revoked nodes stay out."""
    site, credentials = fleet.site, fleet.credentials
    active = [name for name in fleet.nodes if name in renew or not credentials.is_revoked(name)]
    keys = {name: Identity(site.id, name, credentials.signing_key(fleet.bundle(name), name)).key for name in active}
    write_toml(fleet.bundle(PCC) / "site.toml", pccs_site(fleet.bundle(PCC), site, site_folder))

    behind: dict[str, list[str]] = defaultdict(list)  # by the node that their broker runs beside
    for name in active:
        credentials.certify(fleet.bundle(name), name, afresh=name in renew)
        # A broker's URL may hold a password.
        config = with_home_files(node_config(site, name, keys, placement), fleet.bundle(name), site_folder)
        write_toml(fleet.config(name), config, private=True)
        behind[region if (region := region_of(site, name)) and region in placement.regions else PCC].append(name)

    behind = {host: names for host, names in behind.items() if host in keys}
    helpers = {ADMIN: _write_admin(fleet, placement, keys[PCC], afresh=PCC in renew)}
    helpers |= {keeper_name(host): _write_keeper(fleet, placement, host, keys[PCC], renew) for host in behind}
    members = Members(keys={name: key for name, key in keys.items() if name != PCC}, helpers=helpers)
    write_toml(fleet.bundle(PCC) / "members.toml", members)
    _write_brokers(fleet, placement, {host: [*names, keeper_name(host)] for host, names in behind.items()}, renew)
    return active


def _write_admin(fleet: Fleet, placement: Placement, pcc_key: str, *, afresh: bool) -> str:
    """Return its key."""
    site, folder = fleet.site, admin_bundle(fleet.folder)
    identity = Identity(site.id, ADMIN, fleet.credentials.signing_key(folder, ADMIN))
    fleet.credentials.certify(folder, ADMIN, afresh=afresh)
    write_toml(folder / "admin.toml", AdminConfig(site=site.id, broker=placement.broker, pcc_key=pcc_key), private=True)
    return identity.key


def _write_keeper(fleet: Fleet, placement: Placement, host: str, pcc_key: str, renew: Collection[str]) -> str:
    """Return its key."""
    site, name, folder = fleet.site, keeper_name(host), broker_bundle(fleet.folder, host)
    identity = Identity(site.id, name, fleet.credentials.signing_key(folder / "keeper", name))
    fleet.credentials.certify(folder / "keeper", name, afresh=host in renew)
    url = f"mqtts://{placement.own_address}:{placement.regions.get(host, placement.broker).port}"
    config = KeeperConfig(
        role="broker",
        site=site.id,
        id=name,
        signing_key="keeper/signing.key",
        store="data/store.sqlite",
        broker=Broker(url=url, ca="ca.crt", certificate="keeper/tls.crt", private_key="keeper/tls.key"),
        pcc_key=pcc_key,
        timing=site.timing,
    )
    write_toml(folder / "node.toml", config)
    return identity.key


def _write_brokers(fleet: Fleet, placement: Placement, behind: dict[str, list[str]], renew: Collection[str]) -> None:
    site, credentials = fleet.site, fleet.credentials
    bridges = {bridge_name(host): names for host, names in behind.items() if host != PCC}
    revoked = credentials.revocation_list()

    for host, names in behind.items():
        folder, address = broker_bundle(fleet.folder, host), placement.regions.get(host, placement.broker)
        hosts = sorted({address.host, placement.own_address, "127.0.0.1", "localhost"})
        credentials.certify(folder, f"{host}.broker", hosts=hosts, aliases=address.hosts[1:], afresh=host in renew)
        text = mosquitto.configuration(port=address.port, listen=placement.listen)
        if host != PCC:
            credentials.certify(folder / "bridge", bridge_name(host), afresh=host in renew)
            text += mosquitto.bridge(site, host, names, placement.route(bridge_name(host), None))

        write_file(folder / "revoked.crl", revoked)
        if host == PCC:
            shut_out = credentials.names - {*names, ADMIN, *bridges}
            write_file(folder / "access.acl", mosquitto.access_rules(site, [*names, ADMIN], bridges, shut_out))
        else:
            write_file(folder / "access.acl", mosquitto.access_rules(site, names, {}))
        write_file(folder / "mosquitto.conf", text)


def write_toml(path: Path, model: BaseModel, *, private: bool = False) -> None:
    write_file(path, tomli_w.dumps(model.model_dump(exclude_none=True)), private=private)
