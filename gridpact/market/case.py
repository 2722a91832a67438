"""One slot's market: who offers what, who may trade with whom, and on which terms."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gridpact.errors import InputError
from gridpact.schema import Label, Model, NotNegative, Number, Positive, Price, Share, added, repeated

Rule = Literal["split", "paper"]
Method = Literal["central", "admm", "regional"]
Energy = Annotated[Number, Field(ge=0, le=100_000)]


class Terms(Model):
    rule: Rule = "split"
    alpha: Annotated[Number, Field(ge=0, lt=1)] = 0.2
    seller_share: Share = 0.5
    efficiency_weight: Annotated[Number, Field(ge=0.001, le=1e6)] = 10
    price_floor: Price = 0
    grid_fee: Annotated[Price, Field(ge=0)] = 0
    discount_budget: NotNegative | None = None


class Seller(Model):
    id: Label
    surplus_kwh: Energy
    feed_in_price: Price
    price_cap: Price | None = None
    weight: Positive | None = None
    region: Label | int | None = None


class Buyer(Model):
    id: Label
    demand_kwh: Energy
    retail_price: Price
    fee: Price = added(0)  # its own on a local kWh, beside the grid_fee; negative for a premium
    weight: Positive | None = None
    grid_weight: Positive | None = None
    region: Label | int | None = None


class Pair(Model):
    seller: Label
    buyer: Label
    target_kwh: Energy = 0


class Case(Terms):
    """The input of one clearing, and the format of a case file."""

    version: Literal[1] = 1
    sellers: list[Seller]
    buyers: list[Buyer]
    pairs: list[Pair]

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        sellers = {seller.id for seller in self.sellers}
        buyers = {buyer.id for buyer in self.buyers}

        problems = [
            f'the id "{name}" is used twice; give each participant its own'
            for name in repeated(party.id for party in self.parties)
        ]
        for number, pair in enumerate(self.pairs, 1):
            if pair.seller not in sellers:
                problems.append(f'pairs entry {number}: "{pair.seller}" is not a seller; add it to sellers')
            if pair.buyer not in buyers:
                problems.append(f'pairs entry {number}: "{pair.buyer}" is not a buyer; add it to buyers')
        problems += [
            f'pairs: "{seller}" to "{buyer}" is listed twice; keep one'
            for seller, buyer in repeated((pair.seller, pair.buyer) for pair in self.pairs)
        ]

        if problems:
            raise InputError(*problems)
        return self

    @property
    def parties(self) -> list[Seller | Buyer]:
        return [*self.sellers, *self.buyers]
