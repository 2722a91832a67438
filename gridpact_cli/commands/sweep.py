"""The arguments and the output of `gridpact sweep`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridpact.errors import InputError
from gridpact_cli.commands.study import cells, write_rows
from gridpact_cli.options import Json, Out, Slots, Start
from gridpact_cli.screen import err, say, show_table

_MOST_VALUES = 100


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
    warnings: list[str] = []
    title, currency, cases = experiment.cases_of(source, slots, start, warnings)
    for warning in warnings:
        say(warning, to=err)
    new_folder(out)

    try:
        steps = experiment.sweep(cases, alpha_values, *weights)
        frontiers = list(track(steps, "α", len(alpha_values), console=err, transient=True, disable=not err.is_terminal))
        own = [experiment.measure([case.replace(alpha=alpha) for case in cases]) for alpha in alpha_values]
    except InputError as error:
        raise InputError(f"{source}: {error}") from None

    plots.draw_sweep(out, title, frontiers, own, currency)
    write_rows(out / "sweep.csv", [asdict(point) for points in frontiers for point in points], as_json)
    if not as_json:
        table = [cells(p.alpha, p.seller_gain, p.buyer_gain, p.distance_kwh, p.pcc_cost) for p in own]
        show_table(("α, at your weights", "Sellers' gain", "Buyers' gain", "Distance kWh", "PCC's cost"), table)
        say(f"Wrote sweep.csv and four figures to {out}.")


def _numbers(flag: str, text: str, lowest: float, highest: float) -> list[float]:
    try:
        values = sorted({float(part) for part in text.split(",")})
    except ValueError:
        values = []
    if not 0 < len(values) <= _MOST_VALUES or not all(lowest <= value <= highest for value in values):
        wanted = f"up to {_MOST_VALUES} numbers from {lowest:g} to {highest:g}, with commas between"
        raise InputError(f'{flag} is "{text}"; give {wanted}')
    return values
