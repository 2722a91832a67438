"""Commands that turn other tools' files into gridpact's."""

from typing import Annotated

from typer import Argument, Option, Typer

from console.options import Json, Out
from console.screen import say, show_json

app = Typer(help="Read grids from other tools.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def simbench(
    code: Annotated[str, Argument(help="A SimBench low-voltage grid, such as 1-LV-rural1--2-sw.")],
    out: Out,
    week: Annotated[
        list[str] | None,
        Option(metavar="DATE", help="Keep only the week from this day of 2016. May be given more than once."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a site and its profiles for a SimBench grid."""
    from console.grids.simbench_site import import_simbench

    imported = import_simbench(code, out, week or [])
    if as_json:
        show_json(imported.document)
    else:
        for line in imported.lines:
            say(line)
