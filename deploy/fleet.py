"""Writes a bundle for each node, holding only its own secrets and data, and one for the broker."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Literal

import tomli_w
from pydantic import BaseModel

from broker import mosquitto
from deploy.credentials import Credentials
from gridpact.files import read_bytes, write_file
from gridpact.node.config import Bench, Broker, CustomerConfig, NodeConfig, OwnTariff
from gridpact.protocol.signing import Identity
from gridpact.site import PCC, Customer, Site
from gridpact.tariff import PriceFile, Rate, Schedule
from pcc_node.config import CoordinatorConfig, Dashboard, Members, PccConfig

Program = Literal["pcc_node", "der_node", "load_node"]


@dataclass(frozen=True)
class Fleet:
    folder: Path
    site: Site

    def bundle(self, name: str) -> Path:
        return self.folder / "nodes" / name

    def config(self, name: str) -> Path:
        return self.bundle(name) / "node.toml"

    @property
    def broker(self) -> Path:
        return self.folder / "broker"

    @property
    def nodes(self) -> list[str]:
        return [PCC, *self.site.coordinators, *self.site.customer]

    @property
    def credentials(self) -> Credentials:
        return Credentials(self.folder / "authority", self.site.id)

    def program(self, name: str) -> Program:
        if name not in self.site.customer:
            return "pcc_node"
        return "der_node" if self.site.customer[name].is_der else "load_node"


@dataclass(frozen=True)
class Placement:
    """Where a fleet runs."""

    broker: Broker
    listen: str = "127.0.0.1"
    ledger: str = "ledger.sqlite"
    testbed: Bench | None = None
    trade_until: datetime | None = None
    keep_traces_days: float = 7
    dashboard: Dashboard = field(default_factory=Dashboard)
    detours: Mapping[str, int] = field(default_factory=dict)  # loopback ports by which nodes reach the broker

    def broker_of(self, name: str) -> Broker:
        if name not in self.detours:
            return self.broker
        return self.broker.replace(url=f"{self.broker.address.scheme}://127.0.0.1:{self.detours[name]}")


def with_certificate(url: str) -> Broker:
    return Broker(url=url, ca="ca.crt", certificate="tls.crt", private_key="tls.key")


def provision(fleet: Fleet, site_folder: Path, placement: Placement) -> None:
    """Write every bundle. Keys that exist are kept, and revoked nodes stay out."""
    site, credentials = fleet.site, fleet.credentials
    active = [name for name in fleet.nodes if not credentials.is_revoked(fleet.bundle(name))]
    keys = {name: Identity(site.id, name, credentials.signing_key(fleet.bundle(name))).key for name in active}

    for name in active:
        credentials.certify(fleet.bundle(name), name)
        # A broker's URL may hold a password.
        _write_toml(fleet.config(name), _config(site, name, keys[PCC], placement), private=True)

    _write_site(fleet.bundle(PCC), site, site_folder)
    _write_toml(fleet.bundle(PCC) / "members.toml", Members(keys={n: key for n, key in keys.items() if n != PCC}))

    credentials.certify(fleet.broker, "broker", hosts=sorted({placement.broker.host, "127.0.0.1", "localhost"}))
    write_file(fleet.broker / "revoked.crl", credentials.revocation_list())
    write_file(fleet.broker / "access.acl", mosquitto.access_rules(site, active))
    text = mosquitto.configuration(Path(), port=placement.broker.port, listen=placement.listen)
    write_file(fleet.broker / "mosquitto.conf", text)


def _config(site: Site, name: str, pcc_key: str, placement: Placement) -> NodeConfig:
    broker, testbed = placement.broker_of(name), placement.testbed
    if name == PCC:
        return PccConfig(
            site=site.id,
            broker=broker,
            testbed=testbed,
            store=placement.ledger,
            trade_until=placement.trade_until,
            keep_traces_days=placement.keep_traces_days,
            dashboard=placement.dashboard,
        )
    if name not in site.customer:
        return CoordinatorConfig(
            role="coordinator",
            site=site.id,
            id=name,
            broker=broker,
            testbed=testbed,
            pcc_key=pcc_key,
            timing=site.timing,
        )
    return customer_config(site, name, pcc_key, placement)


def customer_config(site: Site, name: str, pcc_key: str, placement: Placement) -> CustomerConfig:
    return CustomerConfig(
        site=site.id,
        id=name,
        broker=placement.broker_of(name),
        testbed=placement.testbed,
        pcc_key=pcc_key,
        timezone=site.timezone,
        curtail=site.control.curtail,
        timing=site.timing,
        tariff=_own_tariff(site, site.customer[name]),
        home=site.customer[name].home,
    )


def _own_tariff(site: Site, customer: Customer) -> OwnTariff:
    def fixed(rate: Rate) -> Schedule | None:
        return None if isinstance(rate, PriceFile) else rate

    tariff = site.tariffs[site.tariff_name(customer)]
    return OwnTariff(retail_price=fixed(tariff.retail_price), feed_in_price=fixed(tariff.feed_in_price))


def _write_site(bundle: Path, site: Site, site_folder: Path) -> None:
    """The PCC's copy of the site has its price files beside it, and nothing about what the homes consume."""

    def copied(rate: Rate, name: str) -> Rate:
        if not isinstance(rate, PriceFile):
            return rate
        file = f"prices/{name}{Path(rate.file).suffix}"
        write_file(bundle / file, read_bytes(site_folder / rate.file))
        return rate.replace(file=file)

    tariffs = {
        name: tariff.replace(
            retail_price=copied(tariff.retail_price, f"{number}-retail"),
            feed_in_price=copied(tariff.feed_in_price, f"{number}-feed-in"),
        )
        for number, (name, tariff) in enumerate(site.tariffs.items(), 1)
    }
    unknown = dict.fromkeys(("profile", "load_kw", "load_kvar", "pv_kw"))
    customers = [customer.replace(**unknown) for customer in site.customers]
    _write_toml(bundle / "site.toml", site.replace(tariffs=tariffs, customers=customers))


def _write_toml(path: Path, model: BaseModel, *, private: bool = False) -> None:
    write_file(path, tomli_w.dumps(model.model_dump(exclude_none=True)), private=private)
