"""The configuration of the PCC and of a region's coordinator."""

from typing import Literal

from pydantic import AwareDatetime, BaseModel

from gridpact.node.config import Key, NodeConfig, NodeName
from gridpact.schema import Model, NotNegative
from gridpact.timing import Timing


class Role(BaseModel):
    """Read first, to tell which kind of configuration a file holds."""

    role: Literal["pcc", "coordinator"] = "pcc"


class PccConfig(NodeConfig):
    role: Literal["pcc"] = "pcc"
    id: Literal["pcc"] = "pcc"
    store: str = "ledger.sqlite"
    site_file: str = "site.toml"
    members_file: str = "members.toml"
    keep_traces_days: NotNegative = 7
    trade_until: AwareDatetime | None = None


class CoordinatorConfig(NodeConfig):
    role: Literal["coordinator"]
    pcc_key: Key
    timing: Timing = Timing()


class Members(Model):
    version: Literal[1] = 1
    keys: dict[NodeName, Key]
