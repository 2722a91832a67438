"""What nodes write down: ledger entries for ever, and traces for a while."""

from typing import Literal

from gridpact.market.case import Case, Method, Rule
from gridpact.market.contracts import Contract
from gridpact.market.settlement import Bill, Statement
from gridpact.protocol.messages import (
    Body,
    Data,
    Metered,
    SignedContract,
)
from gridpact.schema import added
from gridpact.site import PCC, Site
from gridpact.tariff import PriceFile
from gridpact.wiring import ByPhase

# Ledger entries. Messages in them are the payloads as they came, with their signatures.


class Configured(Body):
    """The site and its members' keys, from here on."""

    kind: Literal["configured"] = "configured"
    site: Site
    keys: dict[str, str]
    since: int | None = added(None)  # the first slot that it holds for; release 0.1.0 billed every slot by the latest
    is_simulated: bool = False  # by `simulate`, so that no offer or contract that follows is signed

    @property
    def logs_offers(self) -> bool:
        """The `simulate` of release 0.1.0 logged only contracts and bills, and listed no members."""
        return not (self.is_simulated and self.keys.keys() == {PCC})


class FilePrices(Data):
    file: PriceFile
    rows: list[tuple[int, int, float]]  # from, until, and the price of a kWh


class Priced(Body):
    """What the price files have said of one day in UTC. It takes the place of that day's earlier entry."""

    kind: Literal["priced"] = "priced"
    files: list[FilePrices]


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


class Gap(Data):
    """A time for which some of a member's energy is on no bill."""

    customer: str
    start: int
    end: int
    cause: str

    def touches(self, customer: str, start: int, end: int) -> bool:
        return self.customer == customer and self.start < end and start < self.end


class Settled(Body):
    kind: Literal["settled"] = "settled"
    readings: list[str]
    bills: list[Bill]
    shares: bool = added(False)  # whether what was left of the slot's readings so far was shared out
    ends_sharing: bool = added(False)  # whether those readings will share no further

    gaps: list[Gap] = added([])
    is_recovered: bool = added(False)  # a home has returned notices that this ledger had lost
    recovered: list[SignedContract] = added([])  # the contracts in those
    lapsed: list[Contract] = added([])  # that a meter was not there for, so both sides stay on their tariffs
    correction: str = added("")  # the id of the site's correction that the bills follow from
    exported: str = added("")  # the signed values of members with no node, in the place of readings
    reprices: bool = added(False)  # the bills move energy to a tariff that was dated back


class SharedDay(Body):
    """One local day of `gridpact share`. It takes the place of that day's earlier entry. Lists follow its slots."""

    kind: Literal["shared-day"] = "shared-day"
    edges: list[int]
    import_wh: dict[str, list[int]]  # -1 where the meter's value is not known
    export_wh: dict[str, list[int]]  # of those that have any
    estimated: list[str] = []  # whose values were spread over several slots
    files: list[FilePrices] = []

    # What its slots' bills add up to.
    statements: dict[str, Statement] = {}
    billed_slots: dict[str, int] = {}
    forgone: tuple[int, int] = 0, 0  # by the grid operator and by the state


class Capped(Body):
    kind: Literal["capped"] = "capped"
    order: str


class Rewound(Body):
    """The clock was wrong. Whatever earlier entries say of this slot and later ones is annulled."""

    kind: Literal["rewound"] = "rewound"


class Notified(Body):
    """In a customer's store: a commit, a bill or a history, as the PCC signed it."""

    kind: Literal["notified"] = "notified"
    notice: str


class Reported(Body):
    """In a customer's store: a reading of its meter."""

    kind: Literal["reported"] = "reported"
    metered: Metered


Entry = (
    Configured | Priced | Planned | Committed | Abandoned | Settled | SharedDay | Capped | Rewound | Notified | Reported
)


def signed_contracts(entry: Entry) -> list[SignedContract]:
    """Those that an entry adds to the ledger."""
    if isinstance(entry, Settled):
        return entry.recovered
    return entry.contracts if isinstance(entry, Committed) else []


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
    by_phase_w: dict[str, ByPhase] = added({})  # of those whose devices are on different phases
    voltages_v: dict[str, list[float]] = added({})


Trace = RoundTrace | TickTrace
