"""The arguments and the output of `gridpact study`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from gridpact_cli.options import Json, Out
from gridpact_cli.screen import say, show_json, show_table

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
    write_rows(out / "study.csv", rows, as_json)
    if not as_json:
        table = [
            [name, *cells(p.alpha, p.seller_gain_percent, p.buyer_gain_percent, p.distance_kwh, p.pcc_cost)]
            for name, points in results.items()
            for p in points
            if p.alpha in _SHOWN_ALPHAS
        ]
        show_table(("Scenario", "α", "DERs' gain %", "Loads' gain %", "Distance kWh", "PCC's cost"), table)
        say(f"Wrote study.csv and nine figures to {out}.")


def cells(*values: float | None) -> list[str]:
    return [f"{value:,.2f}" for value in values]


def write_rows(path: Path, rows: list[dict[str, object]], as_json: bool) -> None:
    from gridpact.spreadsheet import write_csv

    with path.open("w", newline="") as file:
        write_csv(file, list(rows[0]), [list(row.values()) for row in rows])
    if as_json:
        show_json({"points": rows})
