"""Commands that vary the market's terms."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gridpact.errors import InputError
from gridpact_cli.options import Json, Out, Slots, Start
from gridpact_cli.screen import err, say, show_json, show_table

_MOST_VALUES = 100
# The ends of the paper's range, its middle, and the 21 % that it recommends.
_SHOWN_ALPHAS = (0.1, 0.21, 0.5, 0.9)


def study(
    out: Out,
    method: Annotated[Literal["central", "admm", "regional"], Option(help="Who solves it.")] = "central",
    as_json: Json = False,
) -> None:
    """Run the paper's three scenarios for α from 10 to 90 %, and draw its figures."""
    from gridpact.files import new_folder
    from testbed import plots
    from testbed import study as paper

    new_folder(out)
    results = paper.study(method)
    plots.draw_study(out, results)

    unused = "seller_share", "grid_factor", "on_frontier"
    rows = [
        {"scenario": name} | {key: value for key, value in asdict(point).items() if key not in unused}
        for name, points in results.items()
        for point in points
    ]
    _write_rows(out / "study.csv", rows, as_json)
    if not as_json:
        table = [
            [name, *_cells(p.alpha, p.seller_gain_percent, p.buyer_gain_percent, p.distance_kwh, p.pcc_cost)]
            for name, points in results.items()
            for p in points
            if p.alpha in _SHOWN_ALPHAS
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

    from gridpact.files import new_folder
    from testbed import plots
    from testbed import study as experiment

    alpha_values = _numbers("--alphas", alphas, 0, 0.999)
    weights = _numbers("--shares", shares, 0, 1), _numbers("--grid-factors", grid_factors, 0.001, 1000)
    title, currency, cases = experiment.cases_of(source, slots, start)
    new_folder(out)

    try:
        steps = experiment.sweep(cases, alpha_values, *weights)
        frontiers = list(track(steps, "α", len(alpha_values), console=err, transient=True, disable=not err.is_terminal))
        own = [experiment.measure([case.replace(alpha=alpha) for case in cases]) for alpha in alpha_values]
    except InputError as error:
        raise InputError(f"{source}: {error}") from None

    plots.draw_sweep(out, title, frontiers, own, currency)
    _write_rows(out / "sweep.csv", [asdict(point) for points in frontiers for point in points], as_json)
    if not as_json:
        table = [_cells(p.alpha, p.seller_gain, p.buyer_gain, p.distance_kwh, p.pcc_cost) for p in own]
        show_table(("α, at your weights", "Sellers' gain", "Buyers' gain", "Distance kWh", "PCC's cost"), table)
        say(f"Wrote sweep.csv and four figures to {out}.")


def _cells(*values: float | None) -> list[str]:
    return [f"{value:,.2f}" for value in values]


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
    from gridpact.spreadsheet import write_csv

    with path.open("w", newline="") as file:
        write_csv(file, list(rows[0]), [list(row.values()) for row in rows])
    if as_json:
        show_json({"points": rows})
