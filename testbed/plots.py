"""The plots of a study, a sweep or a street's hosting capacity."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.study import Point, least_distance_kwh

_ALPHA = "Discount factor α (%)"
# Colours that readers with any colour blindness can tell apart.
_BLUE = "#0072b2"
_ORANGE = "#d55e00"


def draw_study(out: Path, scenarios: Mapping[str, Sequence[Point]]) -> None:
    for name, points in scenarios.items():
        title = f"{name.capitalize()} offer"
        draw_gains(out / f"{name}-gains.png", title, points, "units")
        draw_distance(out / f"{name}-distance.png", title, points, least_distance_kwh(name))
        draw_cost(out / f"{name}-pcc-cost.png", title, points, "the paper's units")


def draw_sweep(
    out: Path, title: str, frontiers: Sequence[Sequence[Point]], at_own_weights: Sequence[Point], currency: str
) -> None:
    draw_frontier(out / "frontier.png", title, frontiers, currency)
    draw_gains(out / "gains.png", title, at_own_weights, currency)
    draw_distance(out / "distance.png", title, at_own_weights)
    draw_cost(out / "pcc-cost.png", title, at_own_weights, currency)


def draw_gains(path: Path, title: str, points: Sequence[Point], currency: str) -> None:
    """In percent, as the paper has them, unless tariffs of zero or less leave nothing to take a percent of."""
    relative = all(None not in (each.seller_gain_percent, each.buyer_gain_percent) for each in points)
    suffix, unit = ("_percent", "% of the tariffs") if relative else ("", currency)
    curves = {
        "DERs: more revenue": [getattr(each, "seller_gain" + suffix) for each in points],
        "Loads: less expense": [getattr(each, "buyer_gain" + suffix) for each in points],
    }
    _draw_against_alpha(path, f"{title}: gains", f"Gain ({unit})", points, curves)


def draw_distance(path: Path, title: str, points: Sequence[Point], least_kwh: float | None = None) -> None:
    curves = {"Sum of the loads' distances": [each.distance_kwh for each in points]}
    if least_kwh is not None:
        curves["Least that the offers allow"] = [least_kwh] * len(points)
    _draw_against_alpha(path, f"{title}: distance from the target", "Distance (kWh)", points, curves, at_least=1)


def draw_cost(path: Path, title: str, points: Sequence[Point], currency: str) -> None:
    curves = {
        "Discounts and lost margin": [each.pcc_cost for each in points],
        "Discounts alone": [each.pcc_discounts for each in points],
    }
    _draw_against_alpha(path, f"{title}: what it costs the PCC", f"Cost ({currency})", points, curves)


def draw_frontier(path: Path, title: str, frontiers: Sequence[Sequence[Point]], currency: str) -> None:
    """Two cuts through each alpha's frontier, at the weights nearest to the given ones."""
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    split, trade_off = figure.subplots(1, 2)
    factor = min((each.grid_factor for each in frontiers[0]), key=lambda factor: abs(np.log(factor)))
    share = min((each.seller_share for each in frontiers[0]), key=lambda share: abs(share - 0.5))

    colours = colormaps["viridis"](np.linspace(0, 0.85, len(frontiers)))
    for points, colour in zip(frontiers, colours, strict=True):
        label = f"α = {100 * points[0].alpha:g} %"
        gains = [(each.seller_gain, each.buyer_gain) for each in points if each.grid_factor == factor]
        split.plot(*zip(*gains, strict=True), "o-", color=colour, label=label)
        costs = [(each.distance_kwh, each.pcc_cost) for each in points if each.seller_share == share]
        trade_off.plot(*zip(*costs, strict=True), "o-", color=colour)

    _label(
        split,
        f"Varying the sellers' share, at grid factor {factor:g}",
        f"Sellers' gain ({currency})",
        f"Buyers' gain ({currency})",
    )
    both = f"Both gains, which is the PCC's cost ({currency})"
    _label(trade_off, f"Varying the grid factor, at sellers' share {share:g}", "Distance from the target (kWh)", both)
    figure.legend(loc="outside right center", frameon=False)
    figure.suptitle(f"{title}: Pareto frontiers", parse_math=False)
    figure.savefig(path, dpi=130)


def draw_hosting(path: Path, title: str, what: str, counts: Mapping[str, Sequence[int]], most: int) -> None:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    added = np.arange(min(round(1.2 * max(map(max, counts.values()))) + 2, most + 1))
    for (label, own), colour, style in zip(counts.items(), (_ORANGE, _BLUE), ("--", "-"), strict=True):
        holding = 100 * np.greater_equal.outer(own, added).mean(axis=0)
        axes.step(added, holding, style, where="mid", color=colour, label=label, linewidth=2)

    _label(axes, f"{title}: what the street takes", f"{what} that are added", "Placements within the limits (%)")
    axes.set(xlim=(0, added[-1]), ylim=(-2, 115), yticks=range(0, 101, 20))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="upper right", frameon=False, ncols=2)
    figure.savefig(path, dpi=130)


def _draw_against_alpha(
    path: Path,
    title: str,
    unit: str,
    points: Sequence[Point],
    curves: Mapping[str, Sequence[float]],
    at_least: float = 0,
) -> None:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    percents = [100 * each.alpha for each in points]
    for (label, values), colour, style in zip(curves.items(), (_BLUE, _ORANGE), ("-", "--"), strict=False):
        marker = "o" if len(points) < 20 else None
        axes.plot(percents, values, style, color=colour, label=label, marker=marker, linewidth=2, clip_on=False)

    _label(axes, title, _ALPHA, unit)
    axes.set_ylim(0, 1.25 * max(at_least, 1e-6, *(max(values) for values in curves.values())))
    axes.legend(loc="upper left", frameon=False)
    figure.savefig(path, dpi=130)


def _label(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set_title(title, parse_math=False)
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
