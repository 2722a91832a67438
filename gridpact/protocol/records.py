"""What nodes store: ledger entries for ever, traces for a while, and working state until it is done with."""

from typing import Annotated, Literal

from pydantic import Field

from gridpact.market.case import Case, Method, Rule
from gridpact.market.contracts import Contract
from gridpact.market.settlement import Bill, Energy, Prices
from gridpact.protocol.messages import (
    Body,
    Commit,
    Data,
    Metered,
    Notice,
    Offer,
    Proposal,
    Share,
    SignedContract,
)
from gridpact.schema import added
from gridpact.site import PCC, Site

# Ledger entries. Messages in them are the payloads as they came, with their signatures.


class Configured(Body):
    """The site and its members' keys, from here on."""

    kind: Literal["configured"] = "configured"
    site: Site
    keys: dict[str, str]
    is_simulated: bool = False  # by `simulate`, so that no offer or contract that follows is signed

    @property
    def logs_offers(self) -> bool:
        """The `simulate` of release 0.1.0 logged only contracts and bills, and listed no members."""
        return not (self.is_simulated and self.keys.keys() == {PCC})


class DayPlan(Data):
    """The street's day, as the homes agreed it before one slot. Lists follow the steps of that slot's horizon."""

    rounds: int
    exchange_w: list[int]  # the sum of the homes' powers
    seller_shares: list[float]
    prices_micro: list[int]  # of a local kWh, between the mean tariffs
    shadow_price_micro: int  # in the first step: what a kWh is worth to a limit or to the peak


class Planned(Body):
    """The inputs of one attempt to clear a slot."""

    kind: Literal["planned"] = "planned"
    attempt: int
    offers: list[str]
    case: Case
    broken_limits: list[str]
    day: DayPlan | None = None


class Committed(Body):
    kind: Literal["committed"] = "committed"
    attempt: int
    rule: Rule
    method: Method
    alpha: float
    rounds: int
    plan_rounds: int = added(0)
    notes: list[str]  # where the clearing departed from the site's terms, and why
    left_out: dict[str, str] = {}  # and why
    tangents: list[float] = []  # under rule `paper`, the expense at which each party's logarithm was linearised
    contracts: list[SignedContract]

    @property
    def by_party(self) -> dict[str, list[SignedContract]]:
        own: dict[str, list[SignedContract]] = {}
        for signed in self.contracts:
            for name in signed.contract.seller, signed.contract.buyer:
                own.setdefault(name, []).append(signed)
        return own


class Abandoned(Body):
    """The slot began with no commit, so everyone was on the tariffs."""

    kind: Literal["abandoned"] = "abandoned"
    reason: str


class Settled(Body):
    kind: Literal["settled"] = "settled"
    readings: list[str]
    bills: list[Bill]
    shares: bool = added(False)  # whether what was left of the slot's readings so far was shared out
    ends_sharing: bool = added(False)  # whether those readings will share no further


class Notified(Body):
    """In a customer's store: a commit or a bill, as the PCC signed it."""

    kind: Literal["notified"] = "notified"
    notice: str


Entry = Configured | Planned | Committed | Abandoned | Settled | Notified

# Traces


class RoundTrace(Body):
    kind: Literal["round"] = "round"
    attempt: int
    round: int
    primal_kwh: float
    dual_kwh: float
    energy_wh: list[float]  # for each open pair of the case; 0 inside a region until its coordinator has told


class TickTrace(Body):
    kind: Literal["tick"] = "tick"
    time: float
    power: dict[str, tuple[int, int]]  # W and var of each customer whose reading is fresh
    broken_limits: list[str]


Trace = RoundTrace | TickTrace

# Working state. Each record has a key, under which it replaces the one before.


class SlotState(Body):
    kind: str

    @property
    def key(self) -> str:
        return f"{self.kind}/{self.slot:012}"


class SoleState(Data):
    kind: str

    @property
    def key(self) -> str:
        return self.kind


class CycleState(SoleState):
    kind: Literal["cycle"] = "cycle"
    slot: int = 0
    attempt: int = 0
    committed_slot: int = 0


class ConfigurationState(SoleState):
    kind: Literal["configuration"] = "configuration"
    digest: str = ""


class SequenceState(SoleState):
    kind: Literal["sequence"] = "sequence"
    last: int = 0


class MetersState(SoleState):
    kind: Literal["meters"] = "meters"
    read_until: dict[str, int] = {}  # each customer's latest metered slot


class Unsettled(SlotState):
    kind: Literal["unsettled"] = "unsettled"
    contracts: list[Contract] = []
    prices: dict[str, Prices] = {}
    metered: dict[str, Energy] = {}
    unpriced: list[str] = []  # metered, but waiting for a price
    # On a site that shares
    seller_share: float | None = None  # the slot's, where it had a market
    sharers: list[str] = added([])
    shared: dict[str, Energy] = added({})
    sharing_since: float | None = None  # when its first reading came, until sharing ends
    is_sharing: bool = added(False)  # the wait for meters is over


class Undelivered(Data):
    kind: Literal["undelivered"] = "undelivered"
    to: str
    notice: Annotated[Notice, Field(discriminator="kind")]

    @property
    def key(self) -> str:
        return f"{self.kind}/{self.to}/{self.notice.sequence:017}"


class HomePlan(Data):
    """A home's own day. Powers follow the steps of its slot's horizon."""

    prices: list[Prices]
    surplus_w: list[int]
    alone_w: list[int]  # the battery's, with no neighbours
    twin_w: int  # in the first step, for the twin of `gridpact.member.lead`
    together_w: list[int] | None = None  # in the street's plan, if the home follows that


class TradeState(SlotState):
    """What a customer has said and been told about one slot."""

    kind: Literal["stance"] = "stance"
    offer: Offer
    plan: HomePlan | None = None
    signed: Proposal | None = None
    commit: Commit | None = None

    @property
    def contracts(self) -> list[Contract]:
        return [signed.contract for signed in self.commit.contracts] if self.commit else []


class InboxState(SoleState):
    kind: Literal["inbox"] = "inbox"
    sequence: int = 0
    committed_slot: int = 0
    shares: dict[str, Share] | None = None


class MeterCheckpoint(SoleState):
    """A customer's meter at its last trusted reading. Pairs are import, then export."""

    kind: Literal["mark"] = "mark"
    time: float
    registers_wh: tuple[float, float]
    unreported_wh: tuple[float, float] = (0, 0)
    estimated: bool = False
    first_slot: int


class Unreported(SlotState):
    kind: Literal["unreported"] = "unreported"
    metered: Metered


class Unshared(SlotState):
    """What a home's meter showed in a slot that no bill has yet moved from the tariff to a neighbour."""

    kind: Literal["unshared"] = "unshared"
    energy: Energy
    billed_at: float | None = None


class LeadState(SoleState):
    """How a home with a battery has fared against a twin of it that always plans alone, in billionths."""

    kind: Literal["lead"] = "lead"
    has_planned: bool = False
    money: float = 0
    stored_money: float = 0  # the worth of what the battery holds beyond its twin


class PastDay(SlotState):
    kind: Literal["past-day"] = "past-day"
    means_w: list[list[int | None]]


State = (
    CycleState
    | ConfigurationState
    | SequenceState
    | MetersState
    | Unsettled
    | Undelivered
    | TradeState
    | InboxState
    | MeterCheckpoint
    | Unreported
    | Unshared
    | LeadState
    | PastDay
)
