"""The site file as a whole: how its parts must fit together, and what follows from them at any date."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, ValidationInfo, model_validator

from gridpact.changes import DATED_TERMS, Change, Correction
from gridpact.customer import Customer
from gridpact.devices.settings import Devices
from gridpact.errors import InputError
from gridpact.grid.feeder import Feeder
from gridpact.market.settlement import Prices
from gridpact.schema import (
    Id,
    Label,
    Model,
    Zone,
    added,
    parse,
    plain,
    repeated,
)
from gridpact.site_tables import Backup, Control, Market, NetworkSettings
from gridpact.tariff import PriceFile, Relief, Tariff, slot_prices
from gridpact.timing import Timing, common_edge, in_force
from gridpact.units import FAR_FUTURE, NOISE, iso, parse_time
from gridpact.wiring import Wiring

if TYPE_CHECKING:
    from gridpact.grid.radial_grid import Grid
    from gridpact.series import Series

PCC = "pcc"
# The computer that keeps the fleet. No node's id holds a dot.
ADMIN = "site.admin"
# As a validation context, it checks the parts of a site but not how they fit together.
UNRELATED = "unrelated"
COORDINATOR_PREFIX = "region-"
_SOLE_BUS = "busbar"


class Site(Model):
    version: Literal[1] = 1
    id: Id
    name: Label | None = None
    timezone: Zone = "UTC"
    currency: Annotated[str, Field(min_length=1, max_length=8)] = "EUR"
    market: Market = Market()
    control: Control = Control()
    timing: Timing = Timing()
    network: NetworkSettings = NetworkSettings()
    backup: Backup = added(Backup())
    tariffs: dict[str, Tariff]
    grid: Feeder
    customers: list[Customer]
    changes: list[Change] = added([])
    corrections: list[Correction] = added([])

    @model_validator(mode="before")
    @classmethod
    def _on_one_bus(cls, data: object) -> object:
        """A community that only shares needs no grid model."""
        homes = data.get("customers") if isinstance(data, dict) and "grid" not in data else None
        if not (isinstance(homes, list) and all(isinstance(each, dict) and "bus" not in each for each in homes)):
            return data
        assert isinstance(data, dict)
        return data | {"grid": {"busbar": _SOLE_BUS}, "customers": [each | {"bus": _SOLE_BUS} for each in homes]}

    @model_validator(mode="after")
    def _check_customers(self, info: ValidationInfo) -> Self:
        if info.context == UNRELATED:
            return self
        # Ids name files too, and some file systems ignore case.
        problems = [
            f'customers: the id "{name}" is used twice; give each customer its own'
            for name in repeated(customer.id.lower() for customer in self.customers)
        ]
        if not self.customers:
            problems.append("customers is empty; add at least one")

        for customer in self.customers:
            place = f'customers "{customer.id}"'
            if customer.id.lower() == PCC or customer.id.lower().startswith(COORDINATOR_PREFIX):
                problems.append(f'{place}: "{PCC}" and ids that start with "{COORDINATOR_PREFIX}" are taken; rename it')
            if customer.bus not in self.tree.number:
                problems.append(f'{place}: no line reaches the bus "{customer.bus}"; add one or correct the name')
            if self.tariff_name(customer) not in self.tariffs:
                problems.append(f"{place}: tariff must name one of [tariffs]: {', '.join(self.tariffs) or 'add one'}")

        if self.network.bridged and self.market.method != "regional":
            problems.append('network: bridged needs a coordinator in each region; set method = "regional" in [market]')
        elif not problems and (unknown := self.network.region_brokers.keys() - self.bridged_regions):
            regions = ", ".join(self.bridged_regions) or "none until bridged = true"
            problems.append(f'network: region_brokers names "{min(unknown)}"; the regions are {regions}')

        if problems := problems or [*self._misshared(), *self._misdated()]:
            raise InputError(*problems)
        return self

    def _misshared(self) -> Iterator[str]:
        for point, holders in self.holders.items():
            times = sorted(self.membership.get(each.id, (0, FAR_FUTURE)) for each in holders)
            if any(joins < leaves for (_, leaves), (joins, _) in pairwise(times)):
                yield f'customers: the metering_point "{point}" is used twice at once; correct it, or give dates'
        rates = [(each.on_shared.feed_in, each.feed_in_price) for each in self.tariffs.values()]
        if any(due for due, _ in rates) and any(each != rates[0] for each in rates):
            yield "tariffs: where on_shared keeps the feed_in, all need the same of that and the same feed_in_price"

    def _misdated(self) -> Iterator[str]:
        for name, (joins, leaves) in self.membership.items():
            if leaves <= joins:
                yield f'customers "{name}": leaves is not after joins; correct one'
        for name in repeated(each.id for each in self.corrections):
            yield f'corrections: the id "{name}" is used twice; give each correction its own'
        for each in self.corrections:
            if self.time(each.until) <= self.time(each.start):
                yield f'corrections "{each.id}": until is not after from; correct one'
        try:
            self.eras  # noqa: B018
        except InputError as error:
            yield from error.problems

    def time(self, moment: str) -> int:
        return parse_time(moment, self.timezone)

    @property
    def changes_in_order(self) -> list[Change]:
        return sorted(self.changes, key=lambda each: self.time(each.start))

    @cached_property
    def eras(self) -> list[tuple[int, "Site"]]:
        """The site before its changes and after each, with the time from which it holds."""
        if not self.changes:
            return [(0, self)]
        eras: list[tuple[int, Site]] = [(0, self.replace(changes=[]))]
        for change in self.changes_in_order:
            since, before = eras[-1]
            after = before._changed(change)
            since = max(since, self.time(change.start))
            eras.append((common_edge(since, before.timing, after.timing) if change.timing else since, after))
        return eras

    def at(self, time: float) -> "Site":
        return in_force(self.eras, time) if self.changes else self

    def _changed(self, change: Change) -> "Site":
        place, data = f"the change from {change.start}", self.model_dump()
        for table, keys, known in (
            ("tariffs", change.tariffs, self.tariffs),
            ("market", change.market, DATED_TERMS),
            ("customers", change.customers, self.customer),
        ):
            if unknown := keys.keys() - known:
                raise InputError(f'{place}: {table} cannot take "{min(unknown)}"; use {", ".join(sorted(known)[:8])}')

        new = change.model_dump(exclude_none=True)
        for name, rates in new["tariffs"].items():
            data["tariffs"][name] |= rates
        for customer in data["customers"]:
            customer |= new["customers"].get(customer["id"], {})
        data["market"] |= new["market"]
        data["timing"] |= new.get("timing", {})
        return parse(Site, data, source=place)

    @cached_property
    def membership(self) -> dict[str, tuple[int, int]]:
        """When each customer that has a date joins and leaves."""
        return {
            each.id: (self.time(each.joins) if each.joins else 0, self.time(each.leaves) if each.leaves else FAR_FUTURE)
            for each in self.customers
            if each.joins or each.leaves
        }

    def is_member(self, name: str, slot: int) -> bool:
        joins, leaves = self.membership.get(name, (0, FAR_FUTURE))
        return name in self.customer and joins <= slot < leaves

    @property
    def bridged_regions(self) -> list[str]:
        return self.coordinators if self.network.bridged else []

    @cached_property
    def behind_bridge(self) -> dict[str, set[str]]:
        """For each of the bridged regions, its customers."""
        customers: dict[str, set[str]] = {region: set() for region in self.bridged_regions}
        for name in self.nodes if customers else ():
            customers[self.region(name)].add(name)
        return customers

    @property
    def without_devices(self) -> Self:
        """The site as the PCC may know it: the homes' devices and passwords are their own business."""
        hidden = dict.fromkeys(Devices.model_fields)
        return self.replace(customers=[each.model_copy(update=hidden) for each in self.customers])

    @property
    def with_nodes(self) -> Self:
        """As a simulation runs it, where no export can come."""
        return self.replace(customers=[each.model_copy(update={"node": True}) for each in self.customers])

    @cached_property
    def nodes(self) -> list[str]:
        """The customers that have one."""
        return [each.id for each in self.customers if each.node]

    @cached_property
    def tree(self) -> "Grid":
        # A home's node knows this class but never has a site, so it is spared numpy.
        from gridpact.grid.radial_grid import Grid

        return Grid.of(self.grid)

    @cached_property
    def customer(self) -> dict[str, Customer]:
        return {customer.id: customer for customer in self.customers}

    @cached_property
    def controlled(self) -> frozenset[str]:
        """The customers whose inverters follow the controller."""
        return frozenset(customer.id for customer in self.customers if customer.is_controlled)

    @cached_property
    def planners(self) -> frozenset[str]:
        """The customers that have something to plan for."""
        able = (each.id for each in self.customers if (each.battery and each.is_controlled) or each.flexible)
        return frozenset(able if self.control.plans else ())

    @cached_property
    def has_phases(self) -> bool:
        return any(customer.has_phases for customer in self.customers)

    @property
    def has_envelopes(self) -> bool:
        return self.has_phases if self.control.envelopes is None else self.control.envelopes

    @cached_property
    def wiring(self) -> dict[str, Wiring]:
        return {customer.id: customer.wiring for customer in self.customers}

    @cached_property
    def bus(self) -> dict[str, int]:
        return {customer.id: self.tree.number[customer.bus] for customer in self.customers}

    def region(self, customer: str) -> str:
        """The name of a customer's region, which is also the id of that region's coordinator."""
        return COORDINATOR_PREFIX + self.tree.region[self.bus[customer]]

    @property
    def coordinators(self) -> list[str]:
        return sorted({self.region(name) for name in self.nodes}) if self.market.method == "regional" else []

    def tariff_name(self, customer: Customer) -> str:
        """Where a site has a single tariff, customers need not name it."""
        return customer.tariff or (next(iter(self.tariffs)) if len(self.tariffs) == 1 else "")

    @property
    def price_files(self) -> set[PriceFile]:
        tariffs = [tariff for _, era in self.eras for tariff in era.tariffs.values()]
        rates = [rate for tariff in tariffs for rate in (tariff.retail_price, tariff.feed_in_price)]
        return {rate for rate in rates if isinstance(rate, PriceFile)}

    @cached_property
    def has_parts(self) -> bool:
        return any(each.has_parts for each in self.tariffs.values())

    @cached_property
    def holders(self) -> dict[str, list[Customer]]:
        """Of each metering point, which passes from one tenant to the next."""
        holders: dict[str, list[Customer]] = {}
        for each in self.customers:
            if each.metering_point:
                holders.setdefault(plain(each.metering_point), []).append(each)
        return holders

    @property
    def overdrawn_keys(self) -> Iterator[str]:
        for time in sorted({since for since, _ in self.eras} | {joins for joins, _ in self.membership.values()}):
            total = sum(key for name, key in self.at(time).keys.items() if self.is_member(name, time))
            if total > 1 + NOISE:
                since = f" from {iso(time)}" if time else ""
                yield f"the customers' keys add up to {total:g}{since}; make that 1 or less"

    @cached_property
    def keys(self) -> dict[str, float]:
        return {each.id: each.key for each in self.customers if each.key is not None}

    @cached_property
    def _tariff_names(self) -> dict[str, str]:
        return {each.id: self.tariff_name(each) for each in self.customers}

    def reliefs(self, slot: int, prices: Mapping[str, Prices], slot_s: int = 0) -> dict[str, Relief]:
        """For those customers, at those prices. Without parts there are none."""
        if not self.has_parts:
            return {}
        found: dict[tuple[str, int, int], Relief] = {}

        def of(tariff: str, own: Prices) -> Relief:
            if (key := (tariff, own.retail_micro, own.feed_in_micro)) not in found:
                found[key] = self.tariffs[tariff].relief(own, slot, slot_s or self.timing.slot_s, self.timezone)
            return found[key]

        return {name: of(self._tariff_names[name], own) for name, own in prices.items() if name in self.customer}

    def prices(self, slot: int, files: Mapping[PriceFile, "Series"]) -> dict[str, Prices]:
        """Return the prices of each member that has any in this slot."""
        site = self.at(slot)
        by_name = {
            name: slot_prices(tariff, slot, site.timing.slot_s, site.timezone, files)
            for name, tariff in site.tariffs.items()
        }
        away = {name for name in site.membership if not site.is_member(name, slot)}
        return {name: own for name, it in site._tariff_names.items() if (own := by_name[it]) and name not in away}
