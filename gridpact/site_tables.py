"""The site file's tables that hold for all its nodes: [market], [control], [network] and [backup]."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from gridpact.errors import InputError
from gridpact.market.case import Method, Terms
from gridpact.mqtt.address import Host, IPv4
from gridpact.schema import (
    Count,
    Label,
    Model,
    Number,
    Price,
    Share,
    added,
)
from gridpact.schema import Power as Power

PAGE_PORT = 8471

Neighbours = Annotated[
    Annotated[Count, Field(ge=0), Tag("count")] | Annotated[Literal["all"], Tag("word")],
    Discriminator(lambda value: "word" if isinstance(value, str) else "count"),
]
SellerShare = Annotated[
    Annotated[Share, Tag("number")] | Annotated[Literal["scarcity"], Tag("word")],
    Discriminator(lambda value: "word" if isinstance(value, str) else "number"),
]


def _is_plain_folder(path: str) -> str:
    if not re.fullmatch(r"(/[A-Za-z0-9_][A-Za-z0-9_.-]*)+/?", path):
        raise ValueError('write a whole path of letters, digits, - and _, such as "/mnt/usb/gridpact"')
    if path.split("/")[1] in ("home", "root"):
        raise ValueError("the PCC's sandbox hides home folders, so use one under /mnt, /media or /srv")
    return path


class Market(Terms):
    method: Method = "admm"
    neighbours: Neighbours = 2
    seller_share: SellerShare = 0.5  # type: ignore[assignment]
    sharing: bool = added(False)
    shared_price: Annotated[Price, Field(ge=0)] | None = added(None)  # in the place of seller_share, for sharing
    sharing_wait_minutes: Annotated[Number, Field(ge=0, le=1440)] = added(5)


class Control(Model):
    controller: Label = "min-loss"
    curtail: bool = False
    peak_price: Annotated[Price, Field(ge=0)] = added(0)  # for each kW of a day's largest exchange
    envelopes: bool | None = added(None)  # by default where the site has phases

    @property
    def plans(self) -> bool:
        return self.controller == "plan"

    @property
    def wants_day_ahead(self) -> bool:
        """Homes keep their day's forecast to themselves unless the controller may use it."""
        return self.controller not in ("cbsc", "min-loss", "plan")


class NetworkSettings(Model):
    """Where the brokers run. A host that is left out is NAME.local, after the site and the node that holds it."""

    broker: Host | None = None
    broker_apart: bool = added(False)  # it runs on another machine than the PCC
    listen: IPv4 | None = None  # by default every address
    dashboard_listen: IPv4 = "127.0.0.1"
    dashboard_port: Annotated[Count, Field(gt=0, lt=2**16)] = 8470
    page_listen: IPv4 = added("127.0.0.1")  # of each household's page
    page_port: Annotated[Count, Field(gt=0, lt=2**16)] = added(PAGE_PORT)
    bridged: bool = False  # each region has a broker of its own, beside its coordinator
    region_brokers: dict[str, Host] = {}

    @model_validator(mode="after")
    def _check_listen(self) -> Self:
        hosts = {host.partition(":")[0] for host in (self.broker or "", *self.region_brokers.values())}
        others = sorted(host for host in hosts if host.replace(".", "").isdigit() and host != self.listen)
        if others and self.listen not in (None, "0.0.0.0"):
            raise InputError(f"listen is {self.listen}, but a broker is at {others[0]}; leave listen out")
        return self


class Backup(Model):
    """How a deployed PCC backs up its ledger."""

    # On the PCC. It goes into a systemd unit, so it holds nothing that is special there.
    folder: Annotated[str, AfterValidator(_is_plain_folder)] | None = None
    every_hours: Annotated[Number, Field(gt=0, le=744)] = 24
    keep: Annotated[Count, Field(ge=1, le=1000)] = 7
