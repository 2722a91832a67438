"""A file to read, with whatever its owner says about it because the file itself does not."""

from typing import Annotated, Literal

from pydantic import Field

from gridpact.errors import InputError
from gridpact.schema import Label, Model, Number, Price, Zone, added


class Hints(Model):
    file: Annotated[str, Field(min_length=1)]
    timezone: Zone | None = None  # where it is not the site's
    unit: Label | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    stamp: Literal["start", "end"] | None = None
    decimal: Literal["point", "comma"] | None = None


class MeterFile(Hints):
    values: Literal["intervals", "registers"] | None = None
    direction: Literal["import", "export"] | None = None
    import_column: Label | None = None
    export_column: Label | None = None
    member: Label | None = added(None)  # its metering point, in a file of many
    fill_gaps: bool = False


class PriceFile(Hints):
    column: Label | None = None
    markup: Price = 0  # per kWh, before VAT
    vat_percent: Annotated[Number, Field(ge=0, le=100)] = 0


class Ambiguous(InputError):
    """The file does not say, and one of the hints would."""

    def __init__(self, cause: str, key: str, choices: str) -> None:
        super().__init__(f"{cause}; settle it with --{key.replace('_', '-')} {choices}")
        self.in_a_site = f"{cause}; settle it in the site file with {{ file = …, {key} = … }}, as {choices}"
