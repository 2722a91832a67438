"""The configuration of the PCC and of a region's coordinator."""

from typing import Annotated, Literal

from pydantic import AwareDatetime, BaseModel, Field

from gridpact.node.config import Key, Listener, NodeConfig, NodeName
from gridpact.schema import Count, Model, NotNegative, added
from gridpact.site_tables import Backup
from gridpact.timing import Timing


class Role(BaseModel):
    """Read first, to tell which kind of configuration a file holds."""

    role: Literal["pcc", "coordinator"] = "pcc"


class Dashboard(Listener):
    enabled: bool = True
    port: Annotated[Count, Field(ge=0, lt=2**16)] = 8470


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
    helpers: dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}\.[a-z]+$")], Key] = added(
        {}
    )  # no part of the market

    @property
    def senders(self) -> dict[str, str]:
        return self.keys | self.helpers
