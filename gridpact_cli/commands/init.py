"""The arguments and the output of `gridpact init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridpact.errors import InputError
from gridpact_cli.screen import err, say


def init(
    place: Annotated[Path, Argument(metavar="[SITE.toml|DIR]", help="Where to write it.")] = Path("site.toml"),
    meter: Annotated[
        list[Path] | None, Option(metavar="FILE", help="A member's meter export, or a file of many. May be repeated.")
    ] = None,
    timezone: Annotated[str, Option(metavar="TZ", help="The site's time zone, such as Europe/Berlin.")] = "UTC",
    scheme: Annotated[
        str | None, Option(metavar="NAME", help="An example tariff: at-eeg, ch-leg, ch-vzev, fr-acc or it-cer.")
    ] = None,
) -> None:
    """Write a commented starter site."""
    from gridpact.files import write_file
    from gridpact.inputs.hints import Hints
    from gridpact.inputs.new_site import starter_site
    from gridpact.schema import parse

    path = place if place.suffix.lower() == ".toml" else place / "site.toml"
    parse(Hints, {"file": str(path), "timezone": timezone}, source="init")
    if path.exists():
        raise InputError(f"{path}: exists already; name another file, or remove this one")
    for export in meter or []:
        if not export.is_file():
            raise InputError(f"{export}: no such file; check the path")

    write_file(path, starter_site(path.parent, meter or [], timezone, scheme))
    if timezone == "UTC" and (meter or scheme):
        say(f"Warning: local times in exports and tariffs are taken as UTC; see timezone in {path}.", to=err)
    say(f"Wrote {path}. Put in your tariffs, then run: gridpact check {path}")
