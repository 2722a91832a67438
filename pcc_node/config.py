"""The configuration of the PCC and of a region's coordinator."""

import re
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, BaseModel, Field, model_validator

from gridpact.errors import InputError
from gridpact.mqtt.address import is_loopback
from gridpact.node.config import Key, NodeConfig, NodeName
from gridpact.schema import Count, Model, NotNegative
from gridpact.site import Backup
from gridpact.timing import Timing


class Role(BaseModel):
    """Read first, to tell which kind of configuration a file holds."""

    role: Literal["pcc", "coordinator"] = "pcc"


class Dashboard(Model):
    enabled: bool = True
    listen: str = "127.0.0.1"
    port: Annotated[Count, Field(ge=0, lt=2**16)] = 8470
    token: Annotated[str, Field(repr=False)] = ""

    @model_validator(mode="after")
    def _check_token(self) -> Self:
        if not (self.token or is_loopback(self.listen)):
            raise InputError(f"listen is {self.listen}, beyond loopback; set a token too")
        if self.token and not re.fullmatch(r"[A-Za-z0-9_-]{16,200}", self.token):
            raise InputError("token must be 16 or more letters, digits, - and _")
        return self


class PccConfig(NodeConfig):
    role: Literal["pcc"] = "pcc"
    id: Literal["pcc"] = "pcc"
    store: str = "ledger.sqlite"
    site_file: str = "site.toml"
    members_file: str = "members.toml"
    keep_traces_days: NotNegative = 7
    trade_until: AwareDatetime | None = None
    dashboard: Dashboard = Dashboard()
    backup: Backup | None = None


class CoordinatorConfig(NodeConfig):
    role: Literal["coordinator"]
    pcc_key: Key
    timing: Timing = Timing()
    home_keys: dict[NodeName, Key] = {}  # of the customers behind its bridge, whose readings it takes


class Members(Model):
    version: Literal[1] = 1
    keys: dict[NodeName, Key]
