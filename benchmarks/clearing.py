"""Rounds of ADMM, and the speed of central clearing beside other ways to solve the same problem.

usage: python benchmarks/clearing.py [cold] [seeds] [weeks] [central]
"""

import gzip
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import cvxpy
import numpy as np
import piqp
from scipy import sparse

from gridpact import Case, Contract, clear
from gridpact.market.book import Book
from gridpact.market.case import Method
from gridpact.protocol.negotiation import Negotiation
from testbed.scenario import load_scenario
from testbed.simulate import simulated_cases

from markets import random_market
from paper_terms import on_paper_terms
from usage import gridpact

CASES = Path(__file__).parent.parent / "tests" / "cases"
# ADMM was designed on seeds 1 to 12. Whoever changes it after seeing these must move on to others.
FRESH_SEEDS = range(101, 121)


def read_case(path: Path) -> Case:
    data = path.read_bytes()
    return Case.model_validate_json(gzip.decompress(data) if path.suffix == ".gz" else data)


def error_wh(case: Case, contracts: list[Contract]) -> int:
    ours, exact = ({(c.seller, c.buyer): c.energy_wh for c in each} for each in (contracts, clear(case).contracts))
    return max((abs(ours.get(pair, 0) - exact.get(pair, 0)) for pair in ours | exact), default=0)


def cold() -> None:
    print("| Case | Participants | Rounds | Largest gap to `central`, Wh |\n|---|--:|--:|--:|")
    for path in sorted(CASES.glob("s*.case.json*")):
        if (case := read_case(path)).sellers:
            outcome, name = clear(case, method="admm"), path.name.partition(".")[0]
            print(f"| `{name}` | {len(case.parties)} | {outcome.rounds} | {error_wh(case, outcome.contracts)} |")


def seeds() -> None:
    print(f"\n| Participants, seeds {FRESH_SEEDS[0]} to {FRESH_SEEDS[-1]} | Fewest rounds | Median | Most ", end="")
    print("| Largest gap to `central`, Wh |\n|--:|--:|--:|--:|--:|")
    for participants in 1000, 10_000:
        rounds, gaps_wh = [], []
        for seed in FRESH_SEEDS:
            case = random_market(participants, seed)
            outcome = clear(case, method="admm")
            rounds.append(outcome.rounds)
            gaps_wh.append(error_wh(case, outcome.contracts))
        print(f"| {participants:,} | {min(rounds)} | {statistics.median(rounds):g} | {max(rounds)} | {max(gaps_wh)} |")


def rounds_in_a_row(cases: list[Case], method: Method, *, is_warm: bool) -> str:
    rounds, start = [], None
    for case in cases:
        negotiation = Negotiation(start=start if is_warm else None)
        start = negotiation.run_locally(case, method).shadow_prices
        rounds += [negotiation.rounds] if negotiation.rounds else []
    return f"{statistics.median(rounds):g} ({max(rounds)})"


def weeks() -> None:
    print("\n| Median (most) rounds | `admm`, warm | `admm`, cold | `regional`, warm | `regional`, cold |")
    print("|---|--:|--:|--:|--:|")
    for name in "rural3", "semiurb5":
        with tempfile.TemporaryDirectory() as folder:
            gridpact("import", "simbench", f"1-LV-{name}--2-sw", "--out", folder)
            with on_paper_terms(Path(folder, "site.toml")) as site:
                scenario = load_scenario(site, slots=168, start="2016-07-04", tick_minutes=15)
            cases = simulated_cases(scenario)
        cells = [rounds_in_a_row(cases, method, is_warm=warm) for method in ("admm", "regional") for warm in (1, 0)]
        print(f"| `{name}` | {' | '.join(cells)} |")


def central() -> None:
    case = read_case(CASES / "scale-10000.case.json.gz")
    book = Book.of(case)
    pairs, pull = np.arange(len(book)), book.pull(book.best_margin)
    totals = sparse.csc_matrix(
        (np.ones(2 * len(book)), (book.owners.ravel(), np.tile(pairs, 2))), (len(book.ids), len(book))
    )
    curvature = sparse.csc_matrix(sparse.diags(book.curvature))

    def bare() -> None:
        solver = piqp.SparseSolver()
        solver.setup(P=curvature, c=-pull, G=totals, h_u=book.limit_kwh, x_l=np.zeros(len(book)))
        assert solver.solve() == piqp.PIQP_SOLVED

    def modelled() -> None:
        energy = cvxpy.Variable(len(book), nonneg=True)
        cost = book.curvature @ cvxpy.square(energy) / 2 - pull @ energy
        cvxpy.Problem(cvxpy.Minimize(cost), [totals @ energy <= book.limit_kwh]).solve(cvxpy.CLARABEL)

    ways: dict[str, Callable[[], object]] = {
        "`central`, from parsed case to contracts": lambda: clear(case),
        "PIQP alone, with its default settings": bare,
        "CVXPY with Clarabel": modelled,
    }
    seconds: dict[str, list[float]] = {name: [] for name in ways}
    for _ in range(41):
        for name, way in ways.items():
            started = time.perf_counter()
            way()
            seconds[name].append(time.perf_counter() - started)

    # A shared machine's speed drifts within seconds, so each time is compared with the one taken beside it.
    print("\n| `scale-10000`, medians of 41 | ms | Times as long as `central` |\n|---|--:|--:|")
    ours = next(iter(seconds.values()))
    for name, each in seconds.items():
        print(f"| {name} | {1000 * np.median(each):.0f} | {np.median(np.divide(each, ours)):.1f} |")


if __name__ == "__main__":
    for part in cold, seeds, weeks, central:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
