"""A node's working state, which it stores until it is done with. Each record replaces the last under its key."""

from typing import Annotated, Literal

from pydantic import Field

from gridpact.market.contracts import Contract
from gridpact.market.settlement import Energy, Prices
from gridpact.protocol.messages import (
    Account,
    Body,
    CapLimit,
    Commit,
    Data,
    Gains,
    Metered,
    Notice,
    Offer,
    Proposal,
    Share,
)
from gridpact.protocol.records import Gap
from gridpact.schema import added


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
    """Only in the files of release 0.1.0."""

    kind: Literal["configuration"] = "configuration"
    digest: str = ""


class SequenceState(SoleState):
    kind: Literal["sequence"] = "sequence"
    last: int = 0


class SentState(Data):
    kind: Literal["sent"] = "sent"
    to: str
    sequence: int  # of the last notice to that home

    @property
    def key(self) -> str:
        return f"{self.kind}/{self.to}"


class ClockState(SoleState):
    kind: Literal["clock"] = "clock"
    seen: float = 0  # the time early in the PCC's latest slot
    leaps: list[tuple[float, float]] = []  # from and to, where that time has jumped: by an outage, or by a fault
    annulled_until: int = 0
    boot: tuple[str, float] | None = None  # the device's, and the site's time at which its monotonic clock read 0


class ExportsState(SoleState):
    """Of `gridpact share`: a digest for each file that it has read, with its hints and for one member."""

    kind: Literal["exports"] = "exports"
    digests: list[str] = []


class CorrectionsState(SoleState):
    kind: Literal["corrections"] = "corrections"
    booked_until: dict[str, int] = {}  # by the id of a correction
    booked_as: dict[str, str] = added({})  # its terms, in the words of the site file
    repricing: tuple[int, int] | None = None  # the slots that are still to be held to a tariff that was dated back


class MetersState(SoleState):
    kind: Literal["meters"] = "meters"
    read_until: dict[str, int] = {}  # each customer's latest metered slot
    accounts: dict[str, Account] = added({})
    gaps: list[Gap] = added([])  # that no correction has closed
    exported: dict[str, list[tuple[int, int]]] = added({})  # the periods that are billed from exports
    recovered_from: int | None = added(None)  # the first slot that a home has brought back from a lost ledger


class Unsettled(SlotState):
    kind: Literal["unsettled"] = "unsettled"
    contracts: list[Contract] = []
    prices: dict[str, Prices] = {}
    metered: dict[str, Energy] = {}
    unpriced: list[str] = []  # metered, but waiting for a price
    estimated: list[str] = added([])
    waiting_since: float | None = added(None)  # when the PCC first saw that the slot was over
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
    surplus_w: list[int]  # of all that it does not steer
    alone_w: list[int]  # the battery's, with no neighbours
    twin_w: int  # in the first step, for the twin of `gridpact.member.no_worse_than_alone`
    together_w: list[int] | None = None  # in the street's plan, if the home follows that
    keep_share: float | None = added(None)  # as the residents had set it
    hedged_wh: tuple[int, int] | None = added(None)  # what the battery may hold in the first step of the street's plan
    at_limit: float = added(0)  # in the first step; see `Gains`
    # By the id of each flexible load: what was asked of it then, and its power
    needs: dict[str, str] = added({})
    alone_loads_w: dict[str, list[int]] = added({})
    together_loads_w: dict[str, list[int]] = added({})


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


class OutlookState(SoleState):
    """The latest prices that a home was given, for the steps of that slot's horizon."""

    kind: Literal["outlook"] = "outlook"
    slot: int
    prices: list[Prices]
    gains: Gains | None = None
    crowded_slot: int = added(0)  # the last whose plan crowded the grid


class CarChoice(Data):
    by: str | None = None  # in place of the times of its needs
    kwh: float | None = None
    until_full: bool = added(False)  # in place of any energy
    chosen_at: float = 0  # when one of these was last changed; the car is due after that
    charges_from: float | None = None  # "charge now" was asked for then, and holds until the car is unplugged


class Choices(SoleState):
    """What the residents have set, over what the node's configuration says."""

    kind: Literal["choices"] = "choices"
    is_paused: bool = False
    takes_upgrades: bool = added(True)
    keep_share: float | None = None
    cars: dict[str, CarChoice] = {}


class Arrival(Data):
    """Of a car that is plugged in, since not every charger tells it after a restart."""

    kind: Literal["arrival"] = "arrival"
    load: str
    time: float
    seen_at: float
    charged_wh: float  # by then
    leaves: float | None = added(None)  # when it is due, unless it is to charge on past that

    @property
    def key(self) -> str:
        return f"{self.kind}/{self.load}"


class HeatUse(Data):
    """What a heat pump or a water heater usually draws."""

    kind: Literal["heat-use"] = "heat-use"
    load: str
    time: float
    usual_w: float
    by_hour_wh: list[float]  # a fading sum for each hour of the day in UTC

    @property
    def key(self) -> str:
        return f"{self.kind}/{self.load}"


class InboxState(SoleState):
    kind: Literal["inbox"] = "inbox"
    sequence: int = 0
    committed_slot: int = 0
    shares: dict[str, Share] | None = None
    billed_slot: int = added(0)
    recall_from: int | None = added(None)  # while its store is being brought back in line with the ledger


class MeterCheckpoint(SoleState):
    """A customer's meter at its last trusted reading. Pairs are import, then export."""

    kind: Literal["mark"] = "mark"
    time: float
    registers_wh: tuple[float, float]
    unreported_wh: tuple[float, float] = (0, 0)
    estimated: bool = False
    first_slot: int
    reported: Account | None = added(None)  # where its last signed reading ended
    is_incomplete: bool = added(False)
    meter: int = added(0)  # as in a reading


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
    more_wh: float = 0  # what the battery held beyond its twin at the end of the last slot
    slot_money: float = 0  # since then, the twin's bill less the home's, both at the tariff
    slot_wh: float = 0  # since then, the rise in `more_wh`


class EnvelopeState(SoleState):
    kind: Literal["envelope"] = "envelope"
    limits_w: dict[int, tuple[int, int]]  # import and export, by slot
    default_w: tuple[int, int]


class CapState(SoleState):
    """In a home's store."""

    kind: Literal["cap"] = "cap"
    limits: list[CapLimit] = []


class OrderState(Data):
    """At the PCC: the caps on the site, or on one home."""

    kind: Literal["order"] = "order"
    home: str
    time: float = 0  # of the last order
    limits: list[CapLimit] = []
    held_until: int = 0  # a home that is away may hold an earlier one for this long

    @property
    def key(self) -> str:
        return f"{self.kind}/{self.home}"


class PastDay(SlotState):
    kind: Literal["past-day"] = "past-day"
    means_w: list[list[int | None]]


State = (
    CycleState
    | ConfigurationState
    | SequenceState
    | SentState
    | ClockState
    | CorrectionsState
    | ExportsState
    | MetersState
    | Unsettled
    | Undelivered
    | TradeState
    | OutlookState
    | Choices
    | Arrival
    | HeatUse
    | InboxState
    | MeterCheckpoint
    | Unreported
    | Unshared
    | LeadState
    | EnvelopeState
    | CapState
    | OrderState
    | PastDay
)
