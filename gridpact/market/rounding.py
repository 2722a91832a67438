"""From an allocation to contracts, rounded so that every limit and band still holds exactly."""

from collections.abc import Iterable
from dataclasses import fields
from itertools import repeat

import numpy as np

from gridpact.arrays import Floats, Ints, round_down
from gridpact.market.book import Book
from gridpact.market.contracts import Contract
from gridpact.units import MICRO, WH_PER_KWH

# A pair is rounded up only from this fraction of a Wh, so that a solver's noise makes no contract.
_LEAST_REMAINDER_WH = 0.1
# Stands in for the energy of a pair that does not trade, whose price is never used.
_NO_TRADE_KWH = 1e-9


def write_contracts(book: Book, allocation: Floats) -> list[Contract]:
    """Round an allocation: each open pair's energy and, under rule `paper`, its seller's gain."""
    energy_wh = _whole_wh(book, allocation[0])
    alpha, share = book.case.alpha, book.case.seller_share

    if book.case.rule == "split":
        ideal = (share * book.ceiling + (1 - share) * book.feed_in) / (1 - share * alpha)
    else:
        ideal = book.feed_in + allocation[1] / np.maximum(allocation[0], _NO_TRADE_KWH)
    price = np.rint(np.clip(ideal * MICRO, book.lowest, book.highest)).astype(np.int64)

    fee = book.fee[book.owners[1]]
    affordable = book.tariff[book.owners[1]] - fee
    discount = np.maximum(np.rint(alpha * price).astype(np.int64), price - affordable)

    trades = np.flatnonzero(energy_wh > 0)
    sellers, buyers = (map(book.ids.__getitem__, side) for side in book.owners[:, trades].tolist())
    amounts = [column[trades].tolist() for column in (energy_wh, price, discount, fee)]
    return _contracts(len(trades), [sellers, buyers, *amounts])


def _contracts(count: int, columns: list[Iterable[object]]) -> list[Contract]:
    """Fill them field by field, which takes under half the time of a frozen class's constructor."""
    contracts = list(map(object.__new__, repeat(Contract, count)))
    for field, column in zip(fields(Contract), columns, strict=True):
        list(map(getattr(Contract, field.name).__set__, contracts, column))
    return contracts


def _whole_wh(book: Book, energy_kwh: Floats) -> Ints:
    """Round down, then round up by largest remainder until each buyer has its rounded total."""
    exact = np.maximum(energy_kwh, 0) * WH_PER_KWH
    limit = book.limit_kwh * WH_PER_KWH
    totals = book.per_party(exact)
    # Within its tolerance, a solver may have overstepped a limit.
    scale = np.divide(limit, totals, out=np.ones_like(limit), where=totals > limit)
    exact = exact * scale[book.owners].min(axis=0)

    whole: Ints = np.floor(exact).astype(np.int64)
    most = round_down(limit)
    wanted = np.where(book.is_seller, most, np.minimum(most, np.rint(totals)))
    room = (wanted - book.per_party(whole)).tolist()

    remainder = exact - whole
    candidates = np.flatnonzero(remainder >= _LEAST_REMAINDER_WH)
    candidates = candidates[np.argsort(-remainder[candidates], kind="stable")]

    raised = []
    for pair, seller, buyer in zip(candidates.tolist(), *book.owners[:, candidates].tolist(), strict=True):
        if room[seller] >= 1 and room[buyer] >= 1:
            room[seller] -= 1
            room[buyer] -= 1
            raised.append(pair)
    whole[raised] += 1
    return whole
