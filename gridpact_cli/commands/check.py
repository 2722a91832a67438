"""The arguments and the output of `gridpact check`."""

from typer import Exit

from gridpact_cli.options import Json, SiteFile
from gridpact_cli.screen import err, say, show_json


def check(site: SiteFile, as_json: Json = False) -> None:
    """Report every problem of a site file and of the files that it names."""
    from gridpact.inputs.site_check import check_site

    checked = check_site(site)
    if as_json:
        show_json({"problems": checked.problems, "notes": checked.notes})
    elif not checked.problems:
        for line in [*checked.notes, f"{site} has no problems."]:
            say(line)
    for problem in checked.problems:
        say(problem, to=err)
    if checked.problems:
        raise Exit(2)
