"""A file to read, with whatever its owner says about it because the file itself does not."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, model_validator

from gridpact.errors import InputError
from gridpact.mqtt.address import is_loopback
from gridpact.schema import Label, Model, Number, Price, Zone, added

Direction = Literal["import", "export"]
# As a column's name, it says that the file has no energy that way.
NONE = "none"
# In a URL: a token, or an end of the period with its form.
PLACEHOLDER = re.compile(r"\{(start|end|token)(?::([^{}]+))?\}")


def _schemes(host: str) -> tuple[str, ...]:
    return ("https", "http") if is_loopback(host) else ("https",)


class Hints(Model):
    file: Annotated[str, Field(min_length=1)]
    timezone: Zone | None = None  # where it is not the site's
    unit: Label | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    stamp: Literal["start", "end"] | None = None
    decimal: Literal["point", "comma"] | None = None


class MeterFile(Hints):
    values: Literal["intervals", "registers"] | None = None
    direction: Direction | None = None
    import_column: Label | None = None
    export_column: Label | None = None
    member: Label | None = added(None)  # its metering point, in a file of many
    fill_gaps: bool = False


class PriceFile(Hints):
    column: Label | None = None
    markup: Price = 0  # per kWh, before VAT
    vat_percent: Annotated[Number, Field(ge=0, le=100)] = 0
    url: Annotated[str, Field(max_length=2000)] | None = added(None)  # from which the file is fetched
    token_file: Label | None = added(None)  # the ledger logs the URL, so a secret is kept apart

    @model_validator(mode="after")
    def _check_url(self) -> Self:
        url = urlsplit(bare := PLACEHOLDER.sub("0", self.url or ""))
        if self.url is not None and not (url.hostname and url.scheme in _schemes(url.hostname)):
            raise InputError("url must begin with https://, since bills depend on it")
        if re.search(r"[{}\s]", bare) or url.username:
            raise InputError("url may hold {start}, {end} and {token}, but no other braces, no space and no password")
        if ("{token}" in (self.url or "")) != bool(self.token_file):
            raise InputError("{token} in the url and token_file go together; give both or neither")
        return self


def flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def as_keys(note: str) -> str:
    """Spell the flags that a note names as a site file has them."""

    def spelt(found: re.Match[str]) -> str:
        if (key := found[1].replace("-", "_")) not in MeterFile.model_fields:
            return found[0]
        return f'{key} = "{found[2]}" in the profile' if found[2] else f"{key} in the profile"

    return re.sub(r"(?<= )--([a-z-]+)(?: (import|export|start|end|none)\b)?", spelt, note)


class Ambiguous(InputError):
    """The file does not say, and one of the hints would."""

    def __init__(self, cause: str, key: str, choices: str) -> None:
        super().__init__(f"{cause}; settle it with {flag(key)} {choices}")
        self.in_a_site = f"{cause}; settle it in the site file with {{ file = …, {key} = … }}, as {choices}"
