"""Commands for whoever looks after the grid."""

import asyncio
from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import Annotated, Literal

from typer import Argument, Option

from gridpact.errors import CheckFailed, InputError
from gridpact_cli.options import Fleet, From, Json, Out, Run, SiteFile, Start, Until, period
from gridpact_cli.screen import err, say, show_json, show_table

_USUAL_KW = {"pv": 5, "chargers": 7.4}


def phases(
    run: Run,
    site: Annotated[
        Path | None, Option(metavar="SITE.toml", help="Check this file, in place of the ledger's site.")
    ] = None,
    since: From = None,
    until: Until = None,
    as_json: Json = False,
) -> None:
    """Infer each home's phase from its meter's voltages, and say where the site file seems wrong."""
    from gridpact.files import read_toml
    from gridpact.ledger.reader import open_ledger
    from gridpact.site import Site
    from pcc_node.phase_check import find_phases

    with open_ledger(run) as ledger:
        stated = read_toml(site, Site) if site else ledger.configuration().site
        findings = find_phases(ledger, stated, *period(since, until, stated.timezone))

    if as_json:
        show_json({"customers": [asdict(each) | {"seems_wrong": each.seems_wrong} for each in findings]})
    else:
        rows = [(each.customer, each.stated or "", each.found, f"{each.confidence:.1%}") for each in findings]
        show_table(("Customer", "Site file", "Found", "Confidence"), rows, text_columns=3)
        if not any(each.stated == each.found for each in findings):
            say("Voltages cannot tell which group is a. Give one home that you are sure of its phase, to name them.")
    if wrong := [f"{each.customer} is on {each.found}" for each in findings if each.seems_wrong]:
        raise CheckFailed(f"The site file seems wrong: {', '.join(wrong)}.")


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


def cap(
    fleet: Fleet,
    home: Annotated[str, Option(metavar="ID", help="Cap this home, and not the whole site.")] = "",
    import_kw: Annotated[float | None, Option(min=0, max=1e6, help="The most that it may take.")] = None,
    export_kw: Annotated[float | None, Option(min=0, max=1e6, help="The most that it may give.")] = None,
    minutes: Annotated[float, Option(min=1, max=527_040, help="For how long.")] = 120,
    lift: Annotated[bool, Option("--lift", help="End its cap now.")] = False,
) -> None:
    """Cap the power of a running site, or of one home."""
    from deploy.capping import send_cap
    from deploy.fleet import node_bundle
    from gridpact.files import read_toml
    from gridpact.ledger.summary import describe_cap
    from gridpact.site import PCC, Site

    if lift == (import_kw is not None or export_kw is not None):
        raise InputError("give --import-kw, --export-kw or both; or else --lift")
    order = asyncio.run(send_cap(fleet, home, import_kw, export_kw, 0 if lift else 60 * minutes))
    say(f"The PCC has recorded that {describe_cap(order)}.")
    if export_kw is not None and not read_toml(node_bundle(fleet, PCC) / "site.toml", Site).control.curtail:
        say("Warning: most inverters shed PV for it only once the site file sets curtail = true.", to=err)
