"""What each node is told: its own configuration and, for the PCC, the site."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from broker.keeper import KeeperConfig
from der_node.catalogue import modbus_table
from gridpact.changes import TariffChange
from gridpact.devices.settings import Devices, ModbusInverter
from gridpact.files import load_toml, read_bytes, write_file
from gridpact.member.config import CustomerConfig, OwnChange, OwnTariff, Page
from gridpact.mqtt.address import Broker
from gridpact.node.config import Bench, NodeConfig
from gridpact.schema import parse
from gridpact.site import PCC, Site
from gridpact.tariff import PriceFile, Rate, Schedule, Tariff, rate_micro
from gridpact.units import MICRO
from pcc_node.config import CoordinatorConfig, Dashboard, PccConfig


@dataclass(frozen=True)
class Placement:
    """Where a fleet runs."""

    broker: Broker
    regions: Mapping[str, Broker] = field(default_factory=dict)  # those with a broker of their own
    listen: str | None = "127.0.0.1"
    ledger: str = "ledger.sqlite"
    store: str = "store.sqlite"
    testbed: Bench | None = None
    trade_until: datetime | None = None
    keep_traces_days: float = 7
    dashboard: Dashboard = field(default_factory=Dashboard)
    pages: Mapping[str, Page] = field(default_factory=dict)  # of the homes that have more than the default
    backs_up: bool = False
    detours: Mapping[str, int] = field(default_factory=dict)  # loopback ports by which clients reach their broker

    @property
    def own_address(self) -> str:
        """At which a broker is reached on its own machine."""
        return "127.0.0.1" if self.listen in (None, "0.0.0.0") else str(self.listen)

    def route(self, client: str, region: str | None) -> Broker:
        broker = self.regions.get(region or "", self.broker)
        if client not in self.detours:
            return broker
        return broker.replace(url=f"{broker.address.scheme}://127.0.0.1:{self.detours[client]}")


def with_certificate(url: str) -> Broker:
    return Broker(url=url, ca="ca.crt", certificate="tls.crt", private_key="tls.key")


def region_of(site: Site, name: str) -> str | None:
    return site.region(name) if name in site.customer else None if name == PCC else name


def node_config(site: Site, name: str, keys: Mapping[str, str], placement: Placement) -> NodeConfig:
    """`keys` holds the public key of each node that is in."""
    broker, testbed = placement.route(name, region_of(site, name)), placement.testbed
    if name == PCC:
        return PccConfig(
            site=site.id,
            broker=broker,
            testbed=testbed,
            store=placement.ledger,
            trade_until=placement.trade_until,
            keep_traces_days=placement.keep_traces_days,
            dashboard=placement.dashboard,
            backup=site.backup if placement.backs_up else None,
        )
    if name not in site.customer:
        return CoordinatorConfig(
            role="coordinator",
            site=site.id,
            id=name,
            store=placement.store,
            broker=broker,
            testbed=testbed,
            pcc_key=keys[PCC],
            timing=site.timing,
            home_keys=home_keys(site, name, keys),
        )
    return customer_config(site, name, keys[PCC], placement)


def home_keys(site: Site, coordinator: str, keys: Mapping[str, str]) -> dict[str, str]:
    return {name: keys[name] for name in sorted(site.behind_bridge.get(coordinator, ())) if name in keys}


def customer_config(site: Site, name: str, pcc_key: str, placement: Placement) -> CustomerConfig:
    customer = site.customer[name]
    # Without a plan its loads run by themselves, as part of the house.
    customer = customer if site.control.plans else customer.replace(flexible=[], loads=None)
    return CustomerConfig(
        site=site.id,
        id=name,
        store=placement.store,
        broker=placement.route(name, site.region(name)),
        testbed=placement.testbed,
        pcc_key=pcc_key,
        timezone=site.timezone,
        currency=site.currency,
        curtail=site.control.curtail,
        sharing=site.market.sharing,
        timing=site.timing,
        tariff=_own_tariff(site, name),
        changes=[
            OwnChange(since=since, timing=era.timing, tariff=_own_tariff(era, name)) for since, era in site.eras[1:]
        ],
        home=customer.home,
        page=placement.pages.get(name),
        **{field: getattr(customer, field) for field in Devices.model_fields},
    )


def with_home_files(config: NodeConfig, bundle: Path, site_folder: Path) -> NodeConfig:
    """Put into a home's bundle the table of its inverter, and the certificates and the key for its own broker."""
    if (
        isinstance(config, CustomerConfig)
        and isinstance(inverter := config.inverter, ModbusInverter)
        and inverter.table
    ):
        config = config.replace(inverter=inverter.replace(table=modbus_table(inverter, site_folder)))
    if not (isinstance(config, CustomerConfig) and (broker := config.home_broker)):
        return config
    copies = {"ca": "home-ca.crt", "certificate": "home-tls.crt", "private_key": "home-tls.key"}
    copies = {key: copy for key, copy in copies.items() if getattr(broker, key)}
    for key, copy in copies.items():
        write_file(bundle / copy, read_bytes(site_folder / getattr(broker, key)), private=True)
    return config.replace(home_broker=broker.replace(**copies))


def _own_tariff(site: Site, name: str) -> OwnTariff:
    def fixed(rate: Rate) -> Schedule | None:
        return None if isinstance(rate, PriceFile) else rate

    tariff = site.tariffs[site.tariff_name(site.customer[name])]
    retail = fixed(tariff.retail_price)
    if tariff.grid_fee or tariff.levies or tariff.vat_percent:
        # A node knows a tariff only as a whole, and takes one whose parts vary from the PCC.
        is_flat = isinstance(retail, int | float) and not any(
            isinstance(it, list) for it in (tariff.grid_fee, tariff.levies)
        )
        retail = tariff.whole_micro(rate_micro(retail or 0, 0, 0, "UTC"), 0, 0, "UTC") / MICRO if is_flat else None
    return OwnTariff(retail_price=retail, feed_in_price=fixed(tariff.feed_in_price))


def pccs_site(bundle: Path, site: Site, site_folder: Path) -> Site:
    """The PCC's copy of the site has its price files beside it, and nothing about the homes' devices or use."""

    def copied(rate: Rate | None, name: str) -> Rate | None:
        if not isinstance(rate, PriceFile):
            return rate
        file = f"prices/{name}{Path(rate.file).suffix}"
        write_file(bundle / file, read_bytes(site_folder / rate.file))
        if not rate.token_file:
            return rate.replace(file=file)
        write_file(bundle / f"prices/{name}.token", read_bytes(site_folder / rate.token_file), private=True)
        return rate.replace(file=file, token_file=f"prices/{name}.token")

    def with_copies(tariffs: Mapping[str, Tariff | TariffChange], suffix: str = "") -> dict[str, Tariff | TariffChange]:
        numbers = {name: number for number, name in enumerate(site.tariffs, 1)}
        return {
            name: tariff.replace(
                retail_price=copied(tariff.retail_price, f"{numbers[name]}-retail{suffix}"),
                feed_in_price=copied(tariff.feed_in_price, f"{numbers[name]}-feed-in{suffix}"),
            )
            for name, tariff in tariffs.items()
        }

    changes = [each.replace(tariffs=with_copies(each.tariffs, f"-{site.time(each.start)}")) for each in site.changes]
    unknown = dict.fromkeys(("profile", "load_kw", "load_kvar", "pv_kw", "host", *Devices.model_fields))
    # A site may have phases only in its loads.
    phase = "abc" if site.has_phases else None
    customers = [each.replace(**unknown, flexible=[], phase=each.phase or phase) for each in site.customers]
    return site.replace(tariffs=with_copies(site.tariffs), changes=changes, customers=customers)


def read_node_config(path: Path) -> NodeConfig:
    """Of whichever kind of node it is."""
    data = load_toml(path)
    kinds: dict[str, type[NodeConfig]] = {"pcc": PccConfig, "coordinator": CoordinatorConfig, "broker": KeeperConfig}
    return parse(kinds.get(str(data.get("role", data.get("id"))), CustomerConfig), data, source=str(path))
