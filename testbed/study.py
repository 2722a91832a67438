"""The paper's three scenarios, and the same experiment on any cases."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gridpact.api import clear, load_case
from gridpact.errors import InputError
from gridpact.files import read_toml
from gridpact.grid.cbsc import SurroundControl
from gridpact.grid.span import Span
from gridpact.market.book import Book
from gridpact.market.case import Case, Method
from gridpact.member.household import SlotForecast
from gridpact.member.offers import write_offer
from gridpact.planning.target import slot_target
from gridpact.site import Site
from testbed.scenario import example, load_scenario
from testbed.simulate import simulated_cases

# The surplus of G1 and G2, in kWh.
SCENARIOS = {"tight": (50, 100), "unbalanced": (60, 90), "loose": (100, 100)}
PAPER_ALPHAS = [percent / 100 for percent in range(10, 91)]


@dataclass(frozen=True)
class Point:
    """What some cases give, added up, at one setting."""

    alpha: float
    seller_share: float
    grid_factor: float
    seller_gain: float
    buyer_gain: float
    seller_gain_percent: float | None  # of the revenue on the tariffs, where that is positive
    buyer_gain_percent: float | None
    distance_kwh: float
    traded_kwh: float
    pcc_discounts: float
    pcc_cost: float
    on_frontier: bool = True


def paper_case(scenario: str, alpha: float) -> Case:
    """The bundled paper site, with its target from surround control and prices from 50 to 50(1+α)."""
    site = read_toml(example("paper"), Site)
    g1_kw, g2_kw = SCENARIOS[scenario]
    offers = {}
    for name, net_kw in {"G1": g1_kw, "G2": g2_kw, "L1": -100, "L2": -100}.items():
        home = site.customer[name].home.replace(price_cap=round(50 * (1 + alpha), 6))
        forecast = SlotForecast(Span(1000 * net_kw, 1000 * net_kw, 1000 * net_kw), [])
        offers[name] = write_offer(0, site.timing.slot_s, home, forecast, site.prices(0, {})[name])
    return slot_target(site, SurroundControl(), offers).case.replace(alpha=alpha)


def study(method: Method) -> dict[str, list[Point]]:
    return {name: [measure([paper_case(name, alpha)], method) for alpha in PAPER_ALPHAS] for name in SCENARIOS}


def least_distance_kwh(scenario: str) -> float:
    """How close to the target the offers allow, which a weight on distance that dwarfs all others shows."""
    case = reweighted(paper_case(scenario, alpha=0.2), alpha=0.2, seller_share=0.5, grid_factor=1000)
    return measure([case]).distance_kwh


def cases_of(source: Path, slots: int, start: str | None, warnings: list[str]) -> tuple[str, str, list[Case]]:
    """Return the title, the currency and the cases of a site file or a case file."""
    if source.suffix.lower() != ".toml":
        return source.name, "currency", [load_case(source)]
    scenario = load_scenario(source, slots=slots, start=start, tick_minutes=15)
    warnings += scenario.profiles.warnings
    if not (cases := simulated_cases(scenario)):
        raise InputError(f"{source}: no slot in this period has a price; choose another --start")
    return scenario.site.name or scenario.site.id, scenario.site.currency, cases


def measure(cases: Sequence[Case], method: Method = "central") -> Point:
    outcomes = [clear(case, method=method) for case in cases]
    totals = {
        name: sum(getattr(outcome, name) for outcome in outcomes)
        for name in ("seller_gain", "buyer_gain", "distance_kwh", "traded_kwh", "pcc_discounts", "pcc_cost")
    }
    revenue = sum(each.surplus_kwh * each.feed_in_price for case in cases for each in case.sellers)
    expense = sum(each.demand_kwh * each.retail_price for case in cases for each in case.buyers)
    return Point(
        alpha=cases[0].alpha,
        seller_share=cases[0].seller_share,
        grid_factor=1,
        seller_gain_percent=100 * totals["seller_gain"] / revenue if revenue > 0 else None,
        buyer_gain_percent=100 * totals["buyer_gain"] / expense if expense > 0 else None,
        on_frontier=True,
        **totals,
    )


def sweep(
    cases: Sequence[Case], alphas: Sequence[float], shares: Sequence[float], grid_factors: Sequence[float]
) -> Iterator[list[Point]]:
    """Yield the points of each alpha. A higher alpha is better for all but the PCC, so each has its own frontier."""
    for alpha in alphas:
        points = [
            replace(measure([reweighted(case, alpha, share, factor) for case in cases]), grid_factor=factor)
            for share in shares
            for factor in grid_factors
        ]
        yield [replace(point, on_frontier=not any(_beats(other, point) for other in points)) for point in points]


def reweighted(case: Case, alpha: float, seller_share: float, grid_factor: float) -> Case:
    """Under rule `paper`, a share θ multiplies the sellers' weights by θ/(1−θ), so that ½ leaves them alone."""
    if case.rule == "split":
        weight = min(max(case.efficiency_weight * grid_factor, 0.001), 1e6)
        return case.replace(alpha=alpha, seller_share=seller_share, efficiency_weight=weight)

    book, odds = Book.of(case), max(seller_share, 0.01) / max(1 - seller_share, 0.01)
    sellers = [
        seller.replace(weight=odds * weight or None)
        for seller, weight in zip(case.sellers, book.weight.tolist(), strict=False)
    ]
    buyers = [
        buyer.replace(grid_weight=grid_factor * weight or None)
        for buyer, weight in zip(case.buyers, book.grid_weight.tolist(), strict=True)
    ]
    return case.replace(alpha=alpha, seller_share=seller_share, sellers=sellers, buyers=buyers)


def _beats(one: Point, other: Point) -> bool:
    leads = (
        one.seller_gain - other.seller_gain,
        one.buyer_gain - other.buyer_gain,
        other.distance_kwh - one.distance_kwh,
    )
    return min(leads) >= -1e-9 and max(leads) > 1e-6
