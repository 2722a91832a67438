"""Clearing a case, as a generator that yields each round's questions and is sent the answers.

Three loops nest. The outer one lowers alpha until the discounts fit their budget, the middle one
moves the tangents of rule `paper`, and the inner one is ADMM.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import numpy as np

from gridpact.arrays import Flags, Floats, round_down
from gridpact.errors import InputError, SolverError
from gridpact.market.admm.consensus import TOLERANCE_KWH, Consensus, Residuals
from gridpact.market.admm.local import Answer
from gridpact.market.admm.parties import Customers, Parties, RegionQuestion, Regions, Round
from gridpact.market.block import Border, solve_block
from gridpact.market.book import Book
from gridpact.market.case import Case, Method
from gridpact.market.contracts import Contract
from gridpact.market.rounding import write_contracts
from gridpact.units import MICRO, WH_PER_KWH

MOST_ROUNDS = 3000
# False answers can drive the iteration anywhere. Beyond this, rounding would make honest answers look false too.
_FARTHEST_POINT = 1e9

# How often the tangents of rule `paper` may move.
_MOST_TANGENTS = 30
# ADMM need not finish at tangents that are about to move.
_ROUNDS_PER_TANGENT = 60
# The tangents stand still once no expense changes by more than this share.
_EXPENSE_TOLERANCE = 1e-4
# An expense that heads for zero has an ever steeper logarithm. Its tangent stops at this share of retail.
_LEAST_EXPENSE = 0.01
# The first tangents lie up to this share below the retail expense.
_MOST_SCRAMBLE = 0.2
# The fractional parts of its multiples are spread evenly.
_GOLDEN_RATIO = (5**0.5 - 1) / 2

# How many lower alphas are tried where the discounts exceed their budget.
_MOST_ALPHAS = 12
# The search ends once the discounts use this share of the budget. It aims halfway from there to all of it.
_ENOUGH_OF_BUDGET = 0.99
# A trial goes at most this share of the way to an alpha that is known to be too high.
_LONGEST_STEP = 0.95

# By a party's id and whether it sells.
ShadowPrices: TypeAlias = Mapping[tuple[str, bool], float]


@dataclass(frozen=True)
class Progress:
    """Where the previous round left the negotiation."""

    residuals: Residuals
    energy_kwh: Floats  # for each open pair; 0 inside a region until its coordinator has told


@dataclass(frozen=True)
class Cleared:
    contracts: list[Contract]
    alpha: float  # below the case's where the discount budget binds
    tangents: list[float]  # under rule `paper`, each party's expense where its logarithm was linearised
    shadow_prices: ShadowPrices = field(default_factory=dict)  # where ADMM ended, for the next slot to start from


T = TypeVar("T")
# Yields each round, is sent its answers by name, and returns a result.
Rounds: TypeAlias = Generator[Round, Mapping[str, Answer], T]
Observer: TypeAlias = Callable[[Progress], None]


def negotiate(
    case: Case, method: Method, observe: Observer = lambda _: None, start: ShadowPrices | None = None
) -> Rounds[Cleared]:
    def clear_at(alpha: float) -> Rounds[Cleared]:
        book = Book.of(case.model_copy(update={"alpha": alpha}))
        if case.rule == "paper" and (cause := book.without_logarithm()):
            raise InputError(f'rule "paper" needs positive revenues and expenses, but {cause}; use rule "split"')

        admm = None if method == "central" or len(book) == 0 else _Admm(book, method, observe, start)
        allocation, expense = yield from _allocate(book, admm)
        tangents = expense.tolist() if case.rule == "paper" else []
        return Cleared(write_contracts(book, allocation), alpha, tangents, admm.shadow_prices if admm else {})

    cleared = yield from clear_at(case.alpha)
    if case.discount_budget is None:
        return cleared
    budget = case.discount_budget * MICRO * WH_PER_KWH
    if _discounts(cleared) <= budget:
        return cleared
    return (yield from _lower_alpha(clear_at, budget, too_high=_Trial(case.alpha, _discounts(cleared))))


@dataclass(frozen=True)
class _Trial:
    alpha: float
    discounts: int  # billionths


def _lower_alpha(clear_at: Callable[[float], Rounds[Cleared]], budget: float, *, too_high: _Trial) -> Rounds[Cleared]:
    """Search by false position for the alpha whose discounts come just under the budget."""
    aim = (1 + _ENOUGH_OF_BUDGET) / 2 * budget
    affordable = _Trial(alpha=0.0, discounts=0)
    best: Cleared | None = None

    for _ in range(_MOST_ALPHAS):
        share = (aim - affordable.discounts) / (too_high.discounts - affordable.discounts)
        step = min(share, _LONGEST_STEP) * (too_high.alpha - affordable.alpha)
        alpha = int(round_down((affordable.alpha + step) * MICRO)) / MICRO
        if alpha <= affordable.alpha:
            break

        cleared = yield from clear_at(alpha)
        trial = _Trial(alpha, _discounts(cleared))
        if trial.discounts > budget:
            too_high = trial
            continue
        best, affordable = cleared, trial
        if trial.discounts >= _ENOUGH_OF_BUDGET * budget:
            break
    return best or (yield from clear_at(0.0))


def clear_centrally(case: Case) -> Cleared:
    try:
        next(negotiate(case, "central"))
    except StopIteration as finished:
        cleared: Cleared = finished.value
        return cleared
    raise AssertionError("central clearing asks nobody")


def clear_at_tangents(case: Case, tangents: list[float]) -> list[Contract]:
    """Rule `paper` may have several stationary points, but its tangents say which one a clearing reached."""
    book = Book.of(case)
    return write_contracts(book, solve_block(book, best_margin=book.best_margin, expense=np.array(tangents)))


def runnable(case: Case) -> tuple[Case, list[str]]:
    """A running site does not stop where rule `paper` is undefined. It uses `split`, and notes why."""
    if case.rule == "paper" and (cause := Book.of(case).without_logarithm()):
        return case.model_copy(update={"rule": "split"}), [f"cleared by rule split, because {cause}"]
    return case, []


def region_step(question: RegionQuestion) -> Answer:
    """The step of a region's coordinator: its own pairs if they are wanted, then its copies of the border's."""
    region, book = question.region, Book.of(question.region.case)
    number = {name: party for party, name in enumerate(book.ids)}
    border = Border(np.array([number[name] for name in region.border], dtype=np.int64), question.border)
    values = solve_block(book, best_margin=region.best_margin, expense=np.array(region.expenses), border=border)

    told = values if question.wants_inside else values[:, len(book) :]
    return Answer(energy_kwh=told[0].tolist(), gain=told[1:].ravel().tolist())


def _discounts(cleared: Cleared) -> int:
    return sum(contract.energy_wh * contract.discount_micro for contract in cleared.contracts)


def _allocate(book: Book, admm: "_Admm | None") -> Rounds[tuple[Floats, Floats]]:
    expense = _first_expenses(book)

    def solve(rounds: int) -> Rounds[tuple[Floats, bool]]:
        if admm:
            return (yield from admm.run(expense, rounds))
        return solve_block(book, best_margin=book.best_margin, expense=expense), True

    # Any tangents give a Pareto optimum, so the last ones stand even if they are still creeping.
    tangents = _MOST_TANGENTS if book.case.rule == "paper" else 0
    for _ in range(tangents):
        allocation, solved = yield from solve(_ROUNDS_PER_TANGENT)
        reached = _expenses(book, allocation)
        if solved and np.allclose(reached, expense, rtol=_EXPENSE_TOLERANCE, atol=0):
            return allocation, expense
        expense = reached

    allocation, solved = yield from solve(MOST_ROUNDS)
    if not solved:
        raise SolverError(f"ADMM did not converge in {MOST_ROUNDS} rounds")
    return allocation, expense


def _first_expenses(book: Book) -> Floats:
    """Return where to draw the first tangents.

    Buyers on one tariff would tie at their retail expense, and each solver would break the tie its own
    way and go on to a different stationary point. An offset that is scrambled by demand breaks it for all.
    """
    scrambled = book.limit_kwh * WH_PER_KWH * _GOLDEN_RATIO % 1
    return np.where(book.at_tariff > 0, book.at_tariff * (1 - scrambled * _MOST_SCRAMBLE), 1)


def _expenses(book: Book, allocation: Floats) -> Floats:
    """Return each buyer's expense, and 1 for those who have none."""
    energy, seller_gain = allocation
    saving = book.per_party(book.margin * energy - (1 - book.case.alpha) * seller_gain)
    expense = np.maximum(book.at_tariff - saving, book.at_tariff * _LEAST_EXPENSE)
    return np.where(~book.is_seller & (book.at_tariff > 0), expense, 1)


class _Admm:
    def __init__(self, book: Book, method: Method, observe: Observer, start: ShadowPrices | None) -> None:
        self._book = book
        self._parties: Parties = Customers(book) if method == "admm" else Regions(book)
        self._keys = list(zip(book.ids, book.is_seller.tolist(), strict=True))

        prices = None
        if start and book.case.rule == "split":
            prices = np.array([start.get(key, 0) for key in self._keys])
        self._consensus = Consensus(book, self._parties.negotiated, self._parties.holders, prices)
        self._observe = observe
        self._answers: dict[str, Answer] = {}

    @property
    def shadow_prices(self) -> ShadowPrices:
        return dict(zip(self._keys, self._consensus.shadow_prices.tolist(), strict=True))

    def run(self, expense: Floats, rounds: int) -> Rounds[tuple[Floats, bool]]:
        """Go on from where the last call stopped. Return the allocation and whether it has converged."""
        parties, consensus = self._parties, self._consensus
        consensus.restart()
        allocation = np.zeros((self._book.quantities, len(self._book)))
        point, penalty, residuals = consensus.point, consensus.penalty, Residuals(0, 0)

        if len(parties.negotiated) == 0:
            rounds = 0  # no pair crosses a region's border

        # Only those whose question has changed are asked again. The others' answers stand.
        changed: Flags | None = None
        for _ in range(rounds):
            point, penalty = consensus.point, consensus.penalty
            if not (np.abs(point) <= _FARTHEST_POINT).all():
                raise SolverError("ADMM diverged")

            self._answers |= yield parties.ask(point, penalty, expense, changed)
            residuals = consensus.advance(parties.read(self._answers))
            changed = np.asarray(((consensus.point != point) | (consensus.penalty != penalty)).any(axis=0))

            allocation[:, parties.negotiated] = consensus.agreed[:, 0]
            self._observe(Progress(residuals, allocation[0]))
            if residuals.within(TOLERANCE_KWH):
                break

        if isinstance(parties, Regions) and (last := parties.ask_inside(point, penalty, expense)).questions:
            allocation += parties.read_inside((yield last))
            self._observe(Progress(residuals, allocation[0]))
        return allocation, residuals.within(TOLERANCE_KWH)
