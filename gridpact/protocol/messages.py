"""Everything that nodes say to each other. Unknown fields are ignored, so later versions can add some."""

from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import Field

from gridpact.grid.span import PhaseSpan, Span, Switching
from gridpact.market.admm.local import Answer, Question, Region
from gridpact.market.contracts import Contract
from gridpact.market.settlement import Bill, Energy, Prices
from gridpact.protocol.bodies import Body as Body
from gridpact.protocol.bodies import Data as Data
from gridpact.protocol.bodies import Time, Whole
from gridpact.protocol.upkeep import Upkeep
from gridpact.schema import added
from gridpact.units import HOUR_S
from gridpact.wiring import ByPhase

Signed = Annotated[int, Field(ge=-(2**53), le=2**53)]
Fraction = Annotated[float, Field(ge=-1, le=1)]

# For each step of a day's plan. There are never more than 33.
T = TypeVar("T")
Steps = Annotated[list[T], Field(max_length=48)]
PerKwh = Annotated[float, Field(ge=0, le=1e6)]

InAndOut = tuple[Whole, Whole]  # import, then export
Voltages = Annotated[list[float], Field(max_length=3)]  # to the neutral: on a home's one phase, or on a, b and c
# An envelope is for this many slots.
ENVELOPE_SLOTS = 4


class Turn(Body):
    """A request or a reply in a slot's cycle. A reply repeats its request's position."""

    attempt: Whole = 0
    round: Whole = 0

    @property
    def position(self) -> tuple[int, int, int]:
        return self.slot, self.attempt, self.round

    @classmethod
    def to(cls, request: "Turn", **fields: Any) -> Self:
        return cls(slot=request.slot, attempt=request.attempt, round=request.round, **fields)


# The market cycle


class Gains(Data):
    """By how much a kWh from or to the neighbours is expected to beat the tariff."""

    buying: Steps[PerKwh]
    selling: Steps[PerKwh]
    # Where the grid is crowded: what a kWh less of import is worth to it. Nobody pays this; it only moves loads.
    crowding: Steps[PerKwh] = added([])
    # Where a limit is reached: the same, and negative for export. A battery would be held back there.
    at_limit: Steps[Annotated[float, Field(ge=-1e6, le=1e6)]] = added([])

    def fit(self, steps: int) -> bool:
        return len(self.buying) == len(self.selling) == steps and {len(self.crowding), len(self.at_limit)} <= {0, steps}


class Stakes(Data):
    """What a kWh from or to the neighbours can gain on a home's tariff, as a share of what it gains the street."""

    buying: Steps[Annotated[float, Field(ge=0.01, le=1)]]
    selling: Steps[Annotated[float, Field(ge=0.01, le=1)]]

    def fit(self, steps: int) -> bool:
        return len(self.buying) == len(self.selling) == steps


class Open(Turn):
    kind: Literal["open"] = "open"
    prices: Prices
    wants_day_ahead: bool = False
    outlook: Steps[Prices] = added([])  # where the site plans its day: the prices to plan with
    gains: Gains | None = added(None)  # beside the outlook: as the street's last plan had them
    seconds: Whole = added(0)  # the slot's length
    time: float | None = added(None)  # the PCC's; a PCC that gives it answers `hello`
    wants_reach: bool = added(False)  # the site has operating envelopes


class Reach(Data):
    """The most that a home may take and give in some period."""

    firm_w: InAndOut  # by what it cannot steer
    steered_w: InAndOut = 0, 0  # on top of that


class Offer(Turn):
    kind: Literal["offer"] = "offer"
    surplus_wh: Whole
    demand_wh: Whole
    prices: Prices
    price_cap_micro: Annotated[int, Field(ge=-(10**10), le=10**10)] | None = None
    span: Span
    day_ahead_w: Annotated[list[Signed], Field(max_length=24)] = []
    stored_wh: Whole = 0
    room_wh: Whole = 0
    plan_w: Steps[Signed] = added([])  # in answer to an outlook: the power at its meter
    flexible_w: Whole = added(0)  # how far it can move that; only then does it take part in the plan's rounds
    reach: tuple[Reach, Reach] | None = added(None)  # in the slots of an envelope, and in the coming day
    load_shares: ByPhase | None = added(None)  # of what it steers, where its devices are on different phases


class PlanStep(Turn):
    kind: Literal["plan-step"] = "plan-step"
    point_w: Steps[Signed]
    penalty: Annotated[float, Field(gt=0, le=1e12)]  # per kWh, for each kW away from the point
    gain: Steps[PerKwh]  # on each kWh through the meter, either way
    closing: Gains | None = None  # in the last round, which is answered with a new offer
    is_binding: bool = added(False)  # whether the plan has to keep clear of a limit or a peak
    stakes: Stakes | None = added(None)  # where any is below 1


class PlanIterate(Turn):
    kind: Literal["plan-iterate"] = "plan-iterate"
    plan_w: Steps[Signed]


class Step(Turn):
    kind: Literal["step"] = "step"
    question: Question


class RegionStep(Turn):
    kind: Literal["region-step"] = "region-step"
    question: Question  # about the pairs that leave the region
    region: Region | None = None  # only when it is new
    region_round: Whole  # the round of this attempt that brought it
    wants_inside: bool = False


class Iterate(Turn):
    kind: Literal["iterate"] = "iterate"
    answer: Answer


class Proposal(Turn):
    kind: Literal["proposal"] = "proposal"
    contracts: list[Contract]


class Consent(Turn):
    kind: Literal["consent"] = "consent"
    signatures: list[str]  # one for each contract of the proposal


class Refusal(Turn):
    kind: Literal["refusal"] = "refusal"
    reason: Annotated[str, Field(max_length=200)]


# What must not be lost, and is repeated until it has a receipt


@dataclass(frozen=True, slots=True)
class SignedContract:
    contract: Contract
    seller_signature: str
    buyer_signature: str


class Share(Data):
    """Under surround control, the part of a neighbour's demand that a DER supplies."""

    share: Fraction
    key: str


class OperatingEnvelope(Data):
    """What a home may take and give without a setpoint."""

    limits_w: Steps[InAndOut]  # in the committed slot and those after it
    default_w: InAndOut  # from then on


class Commit(Body):
    kind: Literal["commit"] = "commit"
    sequence: Whole = 0
    previous: Whole | None = added(None)  # the sequence of the notice that this home was sent before
    attempt: Whole
    contracts: list[SignedContract]
    target_wh: Signed = 0
    shares: dict[str, Share] | None = None
    envelope: OperatingEnvelope | None = added(None)


class Billed(Body):
    kind: Literal["bill"] = "bill"
    sequence: Whole = 0
    previous: Whole | None = added(None)
    bill: Bill
    seller_share: float | None = added(None)  # at which the bill shares energy


class Metered(Body):
    """A home of release 0.1.0 gives only `energy` and `estimated`."""

    kind: Literal["metered"] = "metered"
    energy: Energy
    estimated: bool = False  # spread evenly over a time without readings
    shares: bool = added(False)  # its owner agrees to share what no contract covers

    seconds: Annotated[int, Field(ge=0, le=2 * HOUR_S)] = added(0)
    registers: Energy | None = added(None)  # at its end
    old_registers: Energy | None = added(None)  # at its start, where the meter was replaced or has wrapped since
    meter: Whole = added(0)  # whose `registers` they are: a digest of its serial number, where that is known
    is_incomplete: bool = added(False)  # some energy could not be read at all

    is_earliest: bool = added(False)  # the home has no reading between this and its account
    contracts: Whole = added(0)  # how many it holds for the slot
    notices: list[str] = added([])  # for a PCC that has lost them: the slot's commit and bills, as it signed them

    @property
    def end(self) -> int:
        return self.slot + self.seconds

    @property
    def opening(self) -> Energy | None:
        """The registers at its start."""
        return self.old_registers or (self.registers and self.registers - self.energy)

    def meter_at(self, time: int) -> int:
        return 0 if self.old_registers and time < self.end else self.meter


class Account(Data):
    """How far the PCC has taken a home's meter. The next reading must begin at this time and these registers."""

    until: Time = 0
    registers: Energy | None = None  # unknown before its first reading, and for a home of release 0.1.0
    meter: Whole = added(0)


class Receipt(Body):
    kind: Literal["receipt"] = "receipt"
    sequence: Whole = 0
    # From the PCC
    account: Account | None = added(None)
    refusal: Annotated[str, Field(max_length=200)] = added("")
    # From a home that has seen a higher sequence than this notice's
    holds: Whole = added(0)


# What a home asks of the PCC


class Hello(Body):
    kind: Literal["hello"] = "hello"
    token: tuple[float, float]  # comes back in the answer, and shows that it is fresh


class Welcome(Body):
    kind: Literal["welcome"] = "welcome"
    token: tuple[float, float]
    time: Annotated[float, Field(ge=0, le=2**35)]
    account: Account
    annulled_until: Time = 0  # the latest time that the PCC has reached on a clock that it then found wrong
    on_change: bool = added(False)  # readings may be sent only on a change


class Recall(Body):
    """Asks for the home's own contracts and bills, from a slot on."""

    kind: Literal["recall"] = "recall"
    holds: Whole


class History(Body):
    """All that the ledger holds for a home in some slots. It takes the place of the notices up to `sequence`."""

    kind: Literal["history"] = "history"
    until: Time | None  # None where nothing follows
    sequence: Whole
    commits: list[Commit]
    bills: list[Billed]


# Members with no node


class Exported(Body):
    """The grid operator's values for one slot. With none, it only asks what is awaited."""

    kind: Literal["exported"] = "exported"
    seconds: Annotated[int, Field(ge=0, le=2 * HOUR_S)] = 0
    energies: dict[str, Energy] = {}
    estimated: list[str] = []  # whose values were spread over several slots


class Awaited(Body):
    kind: Literal["awaited"] = "awaited"
    first_slot: Time = 0  # it bills none before this
    periods: dict[str, list[tuple[Time, Time]]]  # from and until, for each member whose exports are not all in
    refusal: Annotated[str, Field(max_length=200)] = ""


# The electrical loop

_W_A_VOLT = 100
_SPAN = attrgetter("natural_w", "lowest_w", "highest_w", "curtailable_w", "natural_var", "adjustable_var")
_BelowAndAbove = tuple[Annotated[float, Field(ge=0)], Annotated[float, Field(ge=0)]]


class Live(Body):
    tick: Whole
    lasts: Annotated[int, Field(ge=0, le=120)] = added(0)  # in ticks, where the next comes only on a change


class Reading(Live):
    kind: Literal["reading"] = "reading"
    active_w: float
    reactive_var: float
    span: Span
    by_phase: PhaseSpan | None = added(None)
    voltages_v: Voltages = added([])
    switching: Switching | None = added(None)
    hedged_w: _BelowAndAbove | None = added(None)  # how far it moves for the plan; the rest of its span is for limits

    @property
    def values(self) -> list[float]:
        """Each in W, or in what matters as much."""
        by_phase_w = self.by_phase.natural_w if self.by_phase else ()
        return [
            self.active_w,
            self.reactive_var,
            *_SPAN(self.span),
            *by_phase_w,
            *(self.hedged_w or ()),
            *([self.switching.last_resort_w] if self.switching else ()),
            *(_W_A_VOLT * v for v in self.voltages_v),
        ]


class RegionReading(Body):
    """The readings that a coordinator has taken since its last message, as a row for each home."""

    kind: Literal["region-reading"] = "region-reading"
    rows: dict[str, tuple[Whole, float, float, float, float, float, float, float, float]]
    by_phase: dict[str, PhaseSpan] = added({})
    voltages_v: dict[str, Voltages] = added({})
    switching: dict[str, Switching] = added({})
    hedged_w: dict[str, _BelowAndAbove] = added({})

    @classmethod
    def of(cls, slot: int, readings: Mapping[str, Reading]) -> Self:
        rows = {
            name: (each.tick, each.active_w, each.reactive_var, *_SPAN(each.span)) for name, each in readings.items()
        }
        by_phase = {name: each.by_phase for name, each in readings.items() if each.by_phase}
        voltages_v = {name: each.voltages_v for name, each in readings.items() if each.voltages_v}
        switching = {name: each.switching for name, each in readings.items() if each.switching}
        hedged_w = {name: each.hedged_w for name, each in readings.items() if each.hedged_w}
        return cls(
            slot=slot, rows=rows, by_phase=by_phase, voltages_v=voltages_v, switching=switching, hedged_w=hedged_w
        )

    def reading(self, name: str) -> Reading:
        tick, watts, var, *span = self.rows[name]
        return Reading(
            slot=self.slot,
            tick=tick,
            active_w=watts,
            reactive_var=var,
            span=Span(*span),
            by_phase=self.by_phase.get(name),
            voltages_v=self.voltages_v.get(name, []),
            switching=self.switching.get(name),
            hedged_w=self.hedged_w.get(name),
        )


class Setpoint(Live):
    kind: Literal["setpoint"] = "setpoint"
    active_w: float
    reactive_var: float
    natural_w: float | None = added(None)  # the reading's; if given, the setpoint moves with the home's natural power
    parts_w: tuple[float, float] | None = added(None)  # in answer to `by_phase`: less for its loads, and PV to shed
    switches: bool = added(False)  # in answer to `switching`: whether it is worth starting or stopping a load for
    is_last_resort: bool = added(False)  # and whether that may be the last resort


class Shaving(Live):
    kind: Literal["shaving"] = "shaving"
    active: Fraction
    reactive: Fraction


class CapOrder(Body):
    """From the operator. It takes the place of that home's last, in each direction for which it has a limit."""

    kind: Literal["cap-order"] = "cap-order"
    time: float
    home: Annotated[str, Field(max_length=64)] = ""  # none for the whole site
    limits_w: tuple[Whole | None, Whole | None]  # import, then export; with neither, the cap is lifted
    until: Time


class CapLimit(Data):
    direction: Literal["import", "export"]
    most_w: Whole
    until: Time


class Cap(Live):
    kind: Literal["cap"] = "cap"
    limits: Annotated[list[CapLimit], Field(max_length=4)]  # its own, and its part of the site's


Request = Open | PlanStep | Step | RegionStep | Proposal
Reply = Offer | PlanIterate | Iterate | Consent | Refusal
Notice = Commit | Billed
Accounting = Metered | Receipt | Hello | Welcome | Recall | History | Exported | Awaited
Message = Request | Reply | Notice | Accounting | Reading | RegionReading | Setpoint | Shaving | CapOrder | Cap | Upkeep
