"""The ADMM step that a seller or a buyer computes on its own device, from its own limit and tariff."""

import math
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from gridpact.market.case import Buyer, Case, Seller

Value = Annotated[float, Field(ge=-1e15, le=1e15)]
Penalty = Annotated[float, Field(ge=1e-30, le=1e30)]


class _Numbers(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Question(_Numbers):
    """The point that the PCC wants a party to come close to, one value for each of its pairs."""

    energy_kwh: list[Value]
    energy_penalty: list[Penalty]

    # Rule `paper` only. A gain is a party's payment on a pair, measured against its tariff.
    gain: list[Value] = []
    gain_penalty: list[Penalty] = []
    weight: Annotated[Value, Field(ge=0)] = 0
    expense: Penalty = 1  # where a buyer linearises its logarithm


class Region(_Numbers):
    """What a coordinator must know to solve its region. It stays the same from round to round."""

    case: Case  # the parties and pairs inside
    border: list[str]  # the party inside that owns each copy of a pair that leaves
    best_margin: Value
    expenses: list[Penalty]  # for each party inside


class Answer(_Numbers):
    """A party's own copy of its pairs."""

    energy_kwh: list[Value]
    gain: list[Value] = []


def local_step(question: Question, party: Seller | Buyer) -> Answer:
    """Minimise the party's own objective plus the penalties, within its energy limit."""
    limit_kwh = party.surplus_kwh if isinstance(party, Seller) else party.demand_kwh
    energy_kwh = project(question.energy_kwh, question.energy_penalty, limit_kwh)
    if not question.gain:
        return Answer(energy_kwh=energy_kwh)

    # What one more unit of money is worth to it. A buyer's logarithm is replaced by its tangent.
    marginal = _sellers_marginal(question, party) if isinstance(party, Seller) else question.weight / question.expense
    gains = zip(question.gain, question.gain_penalty, strict=True)
    return Answer(energy_kwh=energy_kwh, gain=[gain + marginal / penalty for gain, penalty in gains])


def project(point: list[float], penalties: list[float], limit: float) -> list[float]:
    """Return the nearest x ≥ 0 with Σx ≤ limit, in the norm Σ penalty·x²."""
    free = [(value, 1 / penalty) for value, penalty in zip(point, penalties, strict=True) if value > 0]

    # The limit's shadow price only rises as pairs drop to zero, so none of them comes back.
    shadow = 0.0
    while free:
        excess = sum(value for value, _ in free) - limit
        shadow = max(shadow, excess / sum(give for _, give in free))
        still_free = [(value, give) for value, give in free if value > shadow * give]
        if len(still_free) == len(free):
            break
        free = still_free

    return [max(0.0, value - shadow / penalty) for value, penalty in zip(point, penalties, strict=True)]


def _sellers_marginal(question: Question, seller: Seller) -> float:
    """Solve marginal·revenue = λ, where revenue = start + marginal·give, for −λ·log(revenue)."""
    start = seller.feed_in_price * seller.surplus_kwh + sum(question.gain)
    give = sum(1 / penalty for penalty in question.gain_penalty)
    root = math.sqrt(start**2 + 4 * question.weight * give)
    return 2 * question.weight / (start + root) if start > 0 else (root - start) / (2 * give)
