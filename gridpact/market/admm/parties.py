"""Who takes the local steps of ADMM: every seller and buyer, or one coordinator for each region."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np

from gridpact.arrays import Flags, Floats, Ints
from gridpact.market.admm.local import Answer, Question, Region
from gridpact.market.book import Book

# By how much an honest answer may overstep a limit, through rounding.
_SLACK_KWH = 1e-4


@dataclass(frozen=True)
class RegionQuestion:
    region: Region
    border: Question
    wants_inside: bool = False


@dataclass(frozen=True)
class Round:
    questions: Mapping[str, Question | RegionQuestion]
    # Whether an answer has the right length and keeps within its parties' limits.
    fits: Callable[[str, Answer], bool]


class Parties(Protocol):
    negotiated: Ints  # the open pairs that the PCC takes part in
    holders: Ints  # for each party, a number for whoever takes its step

    def ask(self, point: Floats, penalty: Floats, expense: Floats, changed: Flags | None) -> Round:
        """Ask whoever holds a copy that `changed` marks, by side and pair. With None, ask everyone."""

    def read(self, answers: Mapping[str, Answer]) -> Floats:
        """Return the copies of the negotiated pairs."""


class Customers:
    """Each seller and buyer holds its own pairs."""

    def __init__(self, book: Book) -> None:
        self._book = book
        self.negotiated = np.arange(len(book))
        self.holders = np.arange(len(book.ids))

        # Sorted by owner, each party's copies form one span.
        owners = book.owners.ravel()
        self._order = np.argsort(owners, kind="stable")
        edges = np.searchsorted(owners[self._order], np.arange(len(book.ids) + 1)).tolist()
        self._spans = {
            book.ids[party]: (party, slice(start, stop))
            for party, (start, stop) in enumerate(pairwise(edges))
            if stop > start
        }

    def ask(self, point: Floats, penalty: Floats, expense: Floats, changed: Flags | None) -> Round:
        return Round(self._questions(point, penalty, expense, changed), self._fits)

    def _questions(self, point: Floats, penalty: Floats, expense: Floats, changed: Flags | None) -> dict[str, Question]:
        points, penalties = (array.reshape(len(array), -1)[:, self._order].tolist() for array in (point, penalty))
        spans = self._spans
        if changed is not None:
            names = (self._book.ids[party] for party in np.unique(self._book.owners[changed]).tolist())
            spans = {name: self._spans[name] for name in names}
        if len(point) == 1:
            return {
                name: Question(energy_kwh=points[0][span], energy_penalty=penalties[0][span])
                for name, (_, span) in spans.items()
            }
        return {
            name: Question(
                energy_kwh=points[0][span],
                energy_penalty=penalties[0][span],
                gain=points[1][span],
                gain_penalty=penalties[1][span],
                weight=self._book.weight[party],
                expense=expense[party],
            )
            for name, (party, span) in spans.items()
        }

    def _fits(self, name: str, answer: Answer) -> bool:
        party, span = self._spans[name]
        return (
            _has_length(self._book, answer, span.stop - span.start)
            and min(answer.energy_kwh) >= 0
            and sum(answer.energy_kwh) <= self._book.limit_kwh[party] + _SLACK_KWH
        )

    def read(self, answers: Mapping[str, Answer]) -> Floats:
        rows = [[value for name in self._spans for value in answers[name].energy_kwh]]
        if self._book.case.rule == "paper":
            rows.append([value for name in self._spans for value in answers[name].gain])

        copies = np.empty((len(rows), len(self._order)))
        copies[:, self._order] = rows
        return copies.reshape(len(rows), 2, -1)


class Regions:
    """Each region's coordinator holds the pairs inside it, and one copy of those that cross its border.

    The rounds are about the border alone. The PCC hears about the inside once that has settled.
    """

    def __init__(self, book: Book) -> None:
        self._book = book
        names = ["" if party.region is None else str(party.region) for party in book.case.parties]
        labels, region = np.unique(np.array(names, dtype=str), return_inverse=True)
        ends = region[book.owners]
        self.negotiated = np.flatnonzero(ends[0] != ends[1])
        self.holders = region

        # By region: its parties, the pairs inside it, and its places among the negotiated copies.
        self._members: dict[str, Ints] = {}
        self._inside: dict[str, Ints] = {}
        self._copies: dict[str, Ints] = {}
        for number in np.unique(ends):
            name = str(labels[number])
            self._members[name] = np.flatnonzero(region == number)
            self._inside[name] = np.flatnonzero((ends == number).all(axis=0))
            self._copies[name] = np.flatnonzero(ends[:, self.negotiated].ravel() == number)
        self._owners = book.owners[:, self.negotiated].ravel()
        self._regions: dict[str, Region] = {}
        self._expense = np.zeros(0)

    def ask(self, point: Floats, penalty: Floats, expense: Floats, changed: Flags | None) -> Round:
        is_changed = np.ones(len(self._owners), dtype=bool) if changed is None else changed.ravel()
        names = [name for name, copies in self._copies.items() if is_changed[copies].any()]
        return self._round(names, point, penalty, expense, wants_inside=False)

    def ask_inside(self, point: Floats, penalty: Floats, expense: Floats) -> Round:
        names = [name for name, inside in self._inside.items() if len(inside)]
        return self._round(names, point, penalty, expense, wants_inside=True)

    def read(self, answers: Mapping[str, Answer]) -> Floats:
        copies = np.empty((self._book.quantities, len(self._owners)))
        for name, answer in answers.items():
            copies[:, self._copies[name]] = self._rows(answer)
        return copies.reshape(len(copies), 2, -1)

    def read_inside(self, answers: Mapping[str, Answer]) -> Floats:
        """Return what the coordinators decided on each open pair, and 0 on the negotiated ones."""
        decided = np.zeros((self._book.quantities, len(self._book)))
        for name, answer in answers.items():
            decided[:, self._inside[name]] = self._rows(answer)[:, : len(self._inside[name])]
        return decided

    def _rows(self, answer: Answer) -> Floats:
        return np.array([answer.energy_kwh, answer.gain][: self._book.quantities])

    def _round(self, names: list[str], point: Floats, penalty: Floats, expense: Floats, *, wants_inside: bool) -> Round:
        if not np.array_equal(expense, self._expense):
            self._regions = {name: self._region(name, expense) for name in self._members}
            self._expense = expense

        questions = {}
        for name in names:
            points, penalties = (array.reshape(len(array), -1)[:, self._copies[name]] for array in (point, penalty))
            border = Question(
                energy_kwh=points[0].tolist(),
                energy_penalty=penalties[0].tolist(),
                gain=points[1:].ravel().tolist(),
                gain_penalty=penalties[1:].ravel().tolist(),
            )
            questions[name] = RegionQuestion(self._regions[name], border, wants_inside)
        return Round(questions, partial(self._fits, has_inside=wants_inside))

    def _region(self, name: str, expense: Floats) -> Region:
        book, members = self._book, self._members[name]
        case, first_buyer = book.case, len(book.case.sellers)
        inside = {
            "sellers": [case.sellers[party] for party in members[members < first_buyer]],
            "buyers": [case.buyers[party - first_buyer] for party in members[members >= first_buyer]],
            "pairs": [case.pairs[pair] for pair in book.open_pairs[self._inside[name]]],
        }
        return Region(
            case=case.model_copy(update=inside),
            border=[book.ids[party] for party in self._owners[self._copies[name]]],
            best_margin=book.best_margin,
            expenses=expense[members].tolist(),
        )

    def _fits(self, name: str, answer: Answer, *, has_inside: bool) -> bool:
        inside = self._inside[name] if has_inside else np.zeros(0, dtype=np.int64)
        copies = self._copies[name]
        if not _has_length(self._book, answer, len(inside) + len(copies)):
            return False

        energy = np.array(answer.energy_kwh)
        inside_kwh, border_kwh = np.split(energy, [len(inside)])
        sellers, buyers = self._book.owners[:, inside]
        parties = np.concatenate([sellers, buyers, self._owners[copies]])
        totals = np.bincount(parties, np.concatenate([inside_kwh, inside_kwh, border_kwh]), len(self._book.ids))
        return bool(energy.min() >= -_SLACK_KWH and (totals <= self._book.limit_kwh + _SLACK_KWH).all())


def _has_length(book: Book, answer: Answer, pairs: int) -> bool:
    return len(answer.energy_kwh) == pairs and len(answer.gain) == (pairs if book.case.rule == "paper" else 0)
