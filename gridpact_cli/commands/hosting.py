"""The arguments and the output of `gridpact hosting`."""

from dataclasses import asdict
from statistics import median
from typing import Annotated, Literal

from typer import Argument, Option

from gridpact.errors import CheckFailed, InputError
from gridpact_cli.options import Json, Out, SiteFile, Start
from gridpact_cli.screen import err, say, show_json, show_table

_USUAL_KW = {"pv": 5, "chargers": 7.4}


def hosting(
    site: SiteFile,
    kind: Annotated[Literal["pv", "chargers"], Argument(metavar="pv|chargers", help="What to add.")],
    out: Out,
    kw: Annotated[float | None, Option(min=0.1, max=1000, help="Of each unit: by default 5, or 7.4.")] = None,
    three_phase: Annotated[bool, Option("--three-phase", help="Put each unit on all phases, and not on one.")] = False,
    most_shed: Annotated[float, Option(min=0, max=100, help="The per cent of the new PV that may be shed.")] = 3,
    kwh: Annotated[float, Option(min=0.1, max=1000, help="What each car needs in a night.")] = 10,
    placements: Annotated[int, Option(min=1, max=1000, help="How many to try.")] = 10,
    seed: Annotated[int, Option(min=0, help="Of the first placement.")] = 0,
    start: Start = None,
    days: Annotated[int, Option(min=1, max=366, help="How long a period to try.")] = 1,
    as_json: Json = False,
) -> None:
    """Find how much more PV, or how many more chargers, a street takes with and without gridpact."""
    from rich.progress import track

    from gridpact.files import new_folder, read_toml
    from gridpact.site import Site
    from gridpact.spreadsheet import write_csv
    from gridpact.units import DAY_S
    from gridpact_cli.screen import local
    from testbed.hosting import Hosting, Question
    from testbed.plots import draw_hosting
    from testbed.scenario import load_scenario

    stated = read_toml(site, Site)
    if not (stated.grid.lines or stated.grid.transformer):
        raise InputError(f"{site}: has no lines and no transformer, so nothing limits it; describe its [grid]")
    unrated = [] if stated.grid.transformer else ["the transformer"]
    unrated += [f'line "{each.id}"' for each in stated.grid.lines if not each.rating_a]
    if unrated:
        others = f" and {len(unrated) - 1} more" if unrated[1:] else ""
        say(f"Warning: {site} has no rating for {unrated[0]}{others}, so the street may take fewer.", to=err)

    slots = days * DAY_S // stated.timing.slot_s
    scenario = load_scenario(site, slots=slots, start=start, tick_minutes=15)
    for warning in scenario.profiles.warnings:
        say(warning, to=err)
    question = Question(kind, kw or _USUAL_KW[kind], 3 if three_phase else 1, most_shed / 100, kwh)
    street = Hosting(scenario, question)
    if broken := street.broken_already:
        raise CheckFailed(f"{site}: takes no more, since it breaks a limit as it is: {broken[0]}")
    new_folder(out)

    seeds = track(
        range(seed, seed + placements), "Placements", console=err, transient=True, disable=not err.is_terminal
    )
    rows = [{"seed": each} | asdict(street.capacity(each)) for each in seeds]
    with (out / "hosting.csv").open("w", newline="") as file:
        write_csv(file, list(rows[0]), [list(row.values()) for row in rows])
    what = f"{'PV systems' if kind == 'pv' else 'Chargers'} of {question.kw:g} kW"
    counts = {
        "Without gridpact": [row["without_control"] for row in rows],
        "With it": [row["with_control"] for row in rows],
    }
    draw_hosting(out / "hosting.png", scenario.site.name or scenario.site.id, what, counts, street.most_units)
    if as_json:
        return show_json({"kind": kind, "kw": question.kw, "most_units": street.most_units, "placements": rows})

    def cell(count: float) -> str:
        return f"{count:g}{' or more' if count == street.most_units else ''} ({count * question.kw:,.0f} kW)"

    table = [(label, *(cell(figure(own)) for figure in (min, median, max))) for label, own in counts.items()]
    show_table((what, "Worst placement", "Median", "Best"), table)
    terms = (
        f"at most {most_shed:g} % of their energy is shed" if kind == "pv" else f"each car gets {kwh:g} kWh by 07:00"
    )
    say(f"Over {placements} placements and {24 * days} hours from {local(scenario.start, scenario.site.timezone)}.")
    say(f"With gridpact, {terms}. Wrote hosting.csv and hosting.png to {out}.")
    return None
