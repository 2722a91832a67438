"""What a site file says with a date: changes of its settings, and corrections of what was metered."""

from typing import Annotated

from pydantic import ConfigDict, Field

from gridpact.market.case import Terms
from gridpact.schema import Id, Label, Model, Moment, Number, Share, added
from gridpact.tariff import OnShared, Percent, Rate, Schedule

# What a change may set in [market]. The rest decides which programs run, and so needs an installation.
DATED_TERMS = frozenset({*Terms.model_fields, "shared_price"})
_Kwh = Annotated[Number, Field(ge=-1e7, le=1e7)]


class TariffChange(Model):
    retail_price: Rate | None = None
    feed_in_price: Rate | None = None
    grid_fee: Schedule | None = added(None)
    levies: Schedule | None = added(None)
    vat_percent: Percent | None = added(None)
    premium: Schedule | None = added(None)
    on_shared: OnShared | None = added(None)


class TimingChange(Model):
    slot_minutes: Number


class CustomerChange(Model):
    tariff: Label | None = None
    key: Share | None = added(None)


class Change(Model):
    """Each key takes the place of the site's own, from the first slot that begins at or after a time."""

    model_config = ConfigDict(serialize_by_alias=True)

    start: Moment = Field(alias="from")
    tariffs: dict[str, TariffChange] = {}
    market: dict[str, Number | str] = {}
    timing: TimingChange | None = None
    customers: dict[str, CustomerChange] = {}


class Correction(Model):
    """Energy to add to a customer's bills or, if negative, to take off them. The PCC books each id once."""

    model_config = ConfigDict(serialize_by_alias=True)

    id: Id
    customer: Id
    start: Moment = Field(alias="from")
    until: Moment
    import_kwh: _Kwh = 0
    export_kwh: _Kwh = 0
    reason: Label | None = None

    @property
    def terms(self) -> str:
        amounts = f"import_kwh = {self.import_kwh}, export_kwh = {self.export_kwh}"
        return f'customer = "{self.customer}", from = {self.start}, until = {self.until}, {amounts}'
