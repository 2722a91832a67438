"""Commands that vary the market's terms."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from console.options import Json, Out, Slots, Start
from console.screen import err, say, show_json, show_table
from gridpact.errors import InputError

if TYPE_CHECKING:
    from gridpact.market.case import Case

_MOST_VALUES = 100


def study(
    out: Out,
    method: Annotated[Literal["central", "admm", "regional"], Option(help="Who solves it.")] = "central",
    as_json: Json = False,
) -> None:
    """Run the paper's three scenarios for α from 10 to 90 %, and draw its figures."""
    from console import figures
    from gridpact.files import new_folder
    from testbed import study as paper

    new_folder(out)
    results = paper.study(method)
    for name, points in results.items():
        title = f"{name.capitalize()} offer"
        least = paper.measure([paper.reweighted(paper.paper_case(name, 0.2), 0.2, 0.5, 1000)])
        figures.draw_gains(out / f"{name}-gains.png", title, points, "units")
        figures.draw_distance(out / f"{name}-distance.png", title, points, least.distance_kwh)
        figures.draw_cost(out / f"{name}-pcc-cost.png", title, points, "the paper's units")

    unused = "seller_share", "grid_factor", "on_frontier"
    rows = [
        {"scenario": name} | {key: value for key, value in asdict(point).items() if key not in unused}
        for name, points in results.items()
        for point in points
    ]
    _write_rows(out / "study.csv", rows, as_json)
    if not as_json:
        table = [
            [
                name,
                *(
                    f"{value:,.2f}"
                    for value in (p.alpha, p.seller_gain_percent, p.buyer_gain_percent, p.distance_kwh, p.pcc_cost)
                ),
            ]
            for name, points in results.items()
            for p in points
            if p.alpha in (0.1, 0.21, 0.5, 0.9)
        ]
        show_table(("Scenario", "α", "DERs' gain %", "Loads' gain %", "Distance kWh", "PCC's cost"), table)
        say(f"Wrote study.csv and nine figures to {out}.")


def sweep(
    source: Annotated[Path, Argument(metavar="SITE.toml|CASE.json", help="A site or one slot's case.")],
    out: Out,
    alphas: Annotated[str, Option(metavar="LIST", help="Values of α.")] = "0,0.1,0.2,0.3,0.5",
    shares: Annotated[str, Option(metavar="LIST", help="How far the terms favour sellers.")] = "0.1,0.3,0.5,0.7,0.9",
    grid_factors: Annotated[
        str, Option(metavar="LIST", help="Factors on the weight of distance.")
    ] = "0.03,0.1,0.3,1,10",
    slots: Slots = 24,
    start: Start = None,
    as_json: Json = False,
) -> None:
    """Vary α and the weights, and draw the Pareto frontier of sellers' gain, buyers' gain and distance."""
    from rich.progress import track

    from console import figures
    from gridpact.files import new_folder
    from testbed import study as experiment

    alpha_values = _numbers("--alphas", alphas, 0, 0.999)
    weights = _numbers("--shares", shares, 0, 1), _numbers("--grid-factors", grid_factors, 0.001, 1000)
    title, currency, cases = _cases(source, slots, start)
    new_folder(out)

    try:
        steps = experiment.sweep(cases, alpha_values, *weights)
        frontiers = list(track(steps, "α", len(alpha_values), console=err, transient=True, disable=not err.is_terminal))
        own = [experiment.measure([case.replace(alpha=alpha) for case in cases]) for alpha in alpha_values]
    except InputError as error:
        raise InputError(f"{source}: {error}") from None

    figures.draw_frontier(out / "frontier.png", title, frontiers, currency)
    figures.draw_gains(out / "gains.png", title, own, currency)
    figures.draw_distance(out / "distance.png", title, own)
    figures.draw_cost(out / "pcc-cost.png", title, own, currency)
    _write_rows(out / "sweep.csv", [asdict(point) for points in frontiers for point in points], as_json)
    if not as_json:
        table = [
            [f"{value:,.2f}" for value in (p.alpha, p.seller_gain, p.buyer_gain, p.distance_kwh, p.pcc_cost)]
            for p in own
        ]
        show_table(("α, at your weights", "Sellers' gain", "Buyers' gain", "Distance kWh", "PCC's cost"), table)
        say(f"Wrote sweep.csv and four figures to {out}.")


def _cases(source: Path, slots: int, start: str | None) -> "tuple[str, str, list[Case]]":
    from gridpact.api import load_case
    from testbed.scenario import load_scenario
    from testbed.simulate import simulated_cases

    if source.suffix.lower() != ".toml":
        return source.name, "currency", [load_case(source)]
    scenario = load_scenario(source, slots=slots, start=start, tick_minutes=15)
    if not (cases := simulated_cases(scenario)):
        raise InputError(f"{source}: no slot in this period has a price; choose another --start")
    return scenario.site.name or scenario.site.id, scenario.site.currency, cases


def _numbers(flag: str, text: str, lowest: float, highest: float) -> list[float]:
    try:
        values = sorted({float(part) for part in text.split(",")})
    except ValueError:
        values = []
    if not 0 < len(values) <= _MOST_VALUES or not all(lowest <= value <= highest for value in values):
        wanted = f"up to {_MOST_VALUES} numbers from {lowest:g} to {highest:g}, with commas between"
        raise InputError(f'{flag} is "{text}"; give {wanted}')
    return values


def _write_rows(path: Path, rows: list[dict[str, object]], as_json: bool) -> None:
    from console.spreadsheet import write_csv

    with path.open("w", newline="") as file:
        write_csv(file, list(rows[0]), [list(row.values()) for row in rows])
    if as_json:
        show_json({"points": rows})
