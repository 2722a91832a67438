"""Solving many parties' pairs in one piece: the whole market, or one region of it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridpact.arrays import Floats, Ints
from gridpact.market.admm.local import Question
from gridpact.market.book import Book
from gridpact.market.dual_newton import solve_dual
from gridpact.qp import Rows, minimise
from gridpact.units import MICRO

_NEWTON_STEPS = 60
# Newton's method ends once no revenue changes by more than this share.
_REVENUE_TOLERANCE = 1e-4
# The quadratic model forgets that a logarithm forbids zero, so a step leaves at least this share of a revenue.
_LEAST_REVENUE_KEPT = 0.25
# Stands in for a limit of zero as a divisor.
_LEAST_LIMIT_KWH = 1e-9


@dataclass(frozen=True)
class Border:
    """A region's copies of the pairs that leave it, and the party inside that owns each."""

    owners: Ints
    question: Question


NO_BORDER = Border(np.zeros(0, dtype=np.int64), Question(energy_kwh=[], energy_penalty=[]))


def solve_block(book: Book, *, best_margin: float, expense: Floats, border: Border = NO_BORDER) -> Floats:
    """Return the energies and, under rule `paper`, a second row of gains.

    Columns are the book's open pairs, with the seller's gain, and then the border's copies, with
    their owner's. Each buyer's logarithm is replaced by its tangent at `expense`.
    """
    question = border.question
    inner, outer = np.arange(len(book)), len(book) + np.arange(len(border.owners))
    size = len(inner) + len(outer)
    if size == 0:
        return np.zeros((book.quantities, 0))

    is_whole = len(outer) == 0 and best_margin == book.best_margin
    if book.case.rule == "split" and is_whole and (energy := solve_dual(book)) is not None:
        return energy[None]

    curvature = np.concatenate([book.curvature, question.energy_penalty])
    pull = np.concatenate([book.pull(best_margin), np.multiply(question.energy_penalty, question.energy_kwh)])
    parties = np.concatenate([*book.owners, border.owners])
    totals = _matrix(np.ones(len(parties)), parties, np.concatenate([inner, inner, outer]), len(book.ids), size)

    if book.case.rule == "paper":
        return _solve_paper(book, border, curvature, pull, totals, expense)

    # Dividing by the rule's weight keeps the solver's tolerance worth the same energy at any weight.
    scale = min(1.0, book.case.efficiency_weight)
    limits = Rows(totals, book.limit_kwh)
    return minimise(curvature / scale, pull / scale, at_most=limits, lower=np.zeros(size))[None]


def _solve_paper(
    book: Book, border: Border, curvature: Floats, pull: Floats, totals: sparse.csc_array, expense: Floats
) -> Floats:
    """Newton's method on the sellers' logarithms. The unknowns are energies, gains and revenues."""
    pairs, size = len(book), len(curvature)
    # Money is counted in kWh at a typical price, which keeps the problem well scaled in any currency.
    unit = max(float(book.highest.max(initial=0)), float(book.tariff.max()), 1) / MICRO

    gains = _gains_by_party(book, border, unit)
    sellers = np.flatnonzero(book.is_seller & (totals.sum(axis=1) > 0))
    weight = book.weight[sellers]
    width = 2 * size + len(sellers)

    bands = _bands(book, size, width, unit)
    limits = sparse.hstack([totals, sparse.csc_array((len(book.ids), width - size))])
    at_most = Rows(sparse.vstack([limits, bands], format="csc"), np.append(book.limit_kwh, np.zeros(2 * pairs)))
    revenues = Rows(
        sparse.hstack([-gains[sellers], sparse.eye_array(len(sellers))], format="csc"),
        book.at_tariff[sellers] / unit,
    )

    gain_penalty = np.append(np.zeros(pairs), border.question.gain_penalty) * unit**2
    gain_point = np.append(np.zeros(pairs), border.question.gain) / unit
    buyers_marginal = np.where(book.is_seller, 0, book.weight * unit / expense)
    curvature = np.append(curvature, gain_penalty)
    pull = np.append(pull, gain_penalty * gain_point) + gains.T @ buyers_marginal
    lower = np.concatenate([np.zeros(size), np.full(size + len(sellers), -np.inf)])
    scale = float(np.median(book.weight[book.weight > 0] / book.limit_kwh[book.weight > 0].clip(_LEAST_LIMIT_KWH)))

    revenue = np.maximum(revenues.bound, book.limit_kwh[sellers] / 2)
    for _ in range(_NEWTON_STEPS):
        solution = minimise(
            np.append(curvature, weight / revenue**2) / scale,
            np.append(pull, 2 * weight / revenue) / scale,
            at_most=at_most,
            equal=revenues,
            lower=lower,
        )
        earlier, revenue = revenue, np.maximum(solution[2 * size :], revenue * _LEAST_REVENUE_KEPT)
        if np.allclose(revenue, earlier, rtol=_REVENUE_TOLERANCE, atol=0):
            break
    return np.stack([solution[:size], solution[size : 2 * size] * unit])


def _gains_by_party(book: Book, border: Border, unit: float) -> sparse.csr_array:
    """The matrix that takes the energies and then the gains to each party's total gain."""
    pairs, size = len(book), len(book) + len(border.owners)
    inner, outer = np.arange(pairs), np.arange(pairs, size)
    seller, buyer = book.owners

    # In order: the seller's gain g, the two terms of the buyer's σh − (1−α)g, and the border's copies.
    values = [np.ones(pairs), book.margin / unit, np.full(pairs, book.case.alpha - 1), np.ones(len(outer))]
    parties = [seller, buyer, buyer, border.owners]
    columns = [size + inner, inner, size + inner, size + outer]
    matrix = _matrix(np.concatenate(values), np.concatenate(parties), np.concatenate(columns), len(book.ids), 2 * size)
    return matrix.tocsr()


def _bands(book: Book, size: int, width: int, unit: float) -> sparse.csc_array:
    """Rows that must not exceed zero: least·h − g for each pair, and then g − most·h. Gains start at `size`."""
    pairs = len(book)
    inner = np.arange(pairs)
    least, most = (edge / unit for edge in book.gain_band)
    return _matrix(
        np.concatenate([least, -np.ones(pairs), -most, np.ones(pairs)]),
        np.concatenate([inner, inner, pairs + inner, pairs + inner]),
        np.concatenate([inner, size + inner, inner, size + inner]),
        2 * pairs,
        width,
    )


def _matrix(values: Floats, rows: Ints, columns: Ints, height: int, width: int) -> sparse.csc_array:
    return sparse.csc_array((values, (rows, columns)), shape=(height, width))
