"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gridpact.errors import InputError

Json = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
SiteFile = Annotated[Path, Argument(metavar="SITE.toml", help="The site file.")]
Run = Annotated[Path, Argument(metavar="RUN", help="A run folder, or a ledger file.")]
Fleet = Annotated[Path, Argument(metavar="FLEET", help="The folder that provision wrote.")]
Out = Annotated[Path, Option(metavar="DIR", help="A new or empty folder to write to.")]
Slots = Annotated[int, Option(min=1, help="How many slots to run.")]
Start = Annotated[
    str | None, Option(metavar="ISO", help="The first slot, in the site's time zone unless it has an offset.")
]
From = Annotated[str | None, Option("--from", metavar="ISO", help="The first date or time to include.")]
Until = Annotated[str | None, Option("--until", metavar="ISO", help="The first date or time to leave out.")]
AllowPlain = Annotated[bool, Option("--allow-plain", help="Accept mqtt:// beyond loopback.")]
Controller = Annotated[str | None, Option(metavar="NAME", help="Use this controller in place of the site's.")]
Foresight = Annotated[bool, Option("--foresight", help="Let every home see its future in place of forecasting it.")]
TickMinutes = Annotated[float, Option(min=0, max=60, help="The step of the simulated grid and of the control loop.")]
BrokerKind = Annotated[
    Literal["mosquitto", "embedded"] | None,
    Option(help="The broker to start. By default Mosquitto, where it is installed."),
]
Token = Annotated[str, Option(envvar="GRIDPACT_TOKEN", help="The dashboard's token.", show_default=False)]
Watch = Annotated[bool, Option("--watch", help="Open the live dashboard, serve one home's page, and keep both up.")]

# Hints, which settle what a file leaves open.
DateOrder = Annotated[Literal["dmy", "mdy", "ymd"] | None, Option(help="Where the dates do not show it.")]
StampSide = Annotated[Literal["start", "end"] | None, Option(help="Which end of its interval a time marks.")]
DecimalMark = Annotated[Literal["point", "comma"] | None, Option(help="Where the numbers do not show it.")]
EnergyUnit = Annotated[str | None, Option(help="kWh, Wh, kW or W, where the file does not say.")]
Values = Annotated[Literal["intervals", "registers"] | None, Option(help="What the numbers are.")]
Direction = Annotated[Literal["import", "export"] | None, Option(help="Of a file with only one.")]
ImportColumn = Annotated[str | None, Option(metavar="NAME", help="Or a part of several, to add them.")]
ExportColumn = Annotated[str | None, Option(metavar="NAME", help="Likewise, or none.")]
Member = Annotated[str | None, Option(metavar="POINT", help="Its metering point, in a file of many.")]


def period(since: str | None, until: str | None, zone: str, *, first_flag: str = "--from") -> tuple[int, int]:
    from gridpact.ledger.reader import FAR_FUTURE
    from gridpact.units import parse_time

    def read(flag: str, text: str | None, otherwise: int) -> int:
        try:
            return otherwise if text is None else parse_time(text, zone)
        except (ValueError, OverflowError):
            raise InputError(f'{flag} is "{text}"; write a date such as 2016-06-20 or 2016-06-20T12:00') from None

    start, end = read(first_flag, since, 0), read("--until", until, FAR_FUTURE)
    if end <= start:
        raise InputError("--until is not after --from; it names the first moment to leave out")
    return start, end
