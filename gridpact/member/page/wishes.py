"""What a resident can change, on the page or in Home Assistant. A key that is left out stays, and null resets it."""

from typing import Annotated, Literal

from pydantic import Discriminator, Field, StrictBool, Tag

from gridpact.errors import InputError
from gridpact.load_model import Car, Kwh
from gridpact.member.household import Household
from gridpact.member.loads.car_needs import CarNeeds
from gridpact.member.machine import Member
from gridpact.node.runner import Runner
from gridpact.protocol.state import CarChoice, Choices
from gridpact.schema import Model, Number, TimeOfDay, parse

Energy = Annotated[
    Annotated[Kwh, Tag("number")] | Annotated[Literal["full"], Tag("word")],
    Discriminator(lambda value: "word" if value == "full" else "number"),
]


class NotRunning(Exception):
    pass


class CarWishes(Model):
    by: TimeOfDay | None = None
    kwh: Energy | None = None
    charge_now: StrictBool | None = None


class Wishes(Model):
    paused: StrictBool | None = None
    upgrades: StrictBool | None = None
    reserve_percent: Annotated[Number, Field(ge=0, le=100)] | None = None
    cars: dict[str, CarWishes] = {}


def running(runner: Runner) -> Member:
    if not (isinstance(member := runner.machine, Member) and member.context.now.time):
        raise NotRunning("the node is starting, or cannot write to its store")
    return member


def grant(runner: Runner, data: object) -> None:
    """All of them or none. They are stored before this returns."""
    runner.handle(_chosen(running(runner), parse(Wishes, data, source="choices")))
    running(runner)


def _chosen(member: Member, wishes: Wishes) -> Choices:
    household, now, given = member.household, member.context.now.time, wishes.model_fields_set
    update: dict[str, object] = {"is_paused": bool(wishes.paused)} if "paused" in given else {}
    if "upgrades" in given:
        update["takes_upgrades"] = wishes.upgrades is not False
    if "reserve_percent" in given:
        if not household.home.battery:
            raise InputError("choices: reserve_percent needs a battery, and this home has none")
        update["keep_share"] = None if wishes.reserve_percent is None else wishes.reserve_percent / 100

    cars, known = dict(household.choices.cars), [each.id for each in household.home.flexible if isinstance(each, Car)]
    for name, own in wishes.cars.items():
        if name not in known:
            raise InputError(f"choices: cars takes {', '.join(known) or 'nothing, since this home has no car'}")
        changes = own.model_dump(include={"by", "kwh"}, exclude_unset=True)
        if "kwh" in changes:
            until_full = own.kwh == "full"
            changes |= {"kwh": None if until_full else own.kwh, "until_full": until_full}
        if own.by or (changes and not _is_short(household, name)):
            changes["chosen_at"] = now
        if "charge_now" in own.model_fields_set:
            changes["charges_from"] = now if own.charge_now else None
        cars[name] = cars.get(name, CarChoice()).model_copy(update=changes)
    return household.choices.model_copy(update=update | {"cars": cars})


def _is_short(household: Household, car: str) -> bool:
    """A car that is late already charges on, whatever energy is asked for."""
    needs = household.loads.all[car].needs if household.loads else None
    return isinstance(needs, CarNeeds) and needs.short_wh > 0
