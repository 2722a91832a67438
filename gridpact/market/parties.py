"""Who takes the local steps of ADMM: every seller and buyer, or one coordinator for each region."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Protocol

import numpy as np

from gridpact.arrays import Flags, Floats, Ints
from gridpact.market.book import Book
from gridpact.market.case import Case
from gridpact.market.local import Answer, Question, RegionQuestion

_SLACK_KWH = 1e-4


class Parties(Protocol):
    negotiated: Ints  # the open pairs that the PCC takes part in
    holders: Ints  # for each party, a number for whoever takes its step

    def ask(self, point: Floats, penalty: Floats, expense: Floats, news: Flags | None) -> dict[str, Question]:
        """Ask whoever holds a copy with news, by side and pair, or with None everyone."""

    def fits(self, name: str, answer: Answer) -> bool:
        """Say whether an answer has the right length and keeps within its parties' limits."""

    def read(self, answers: Mapping[str, Answer]) -> tuple[Floats, Floats]:
        """Return the copies of the negotiated pairs, and what was decided on the others, by pair."""


class Customers:
    """Each seller and buyer holds its own pairs."""

    def __init__(self, book: Book) -> None:
        self._book = book
        self.negotiated, self.holders = np.arange(len(book)), np.arange(len(book.ids))

        owners = book.owners.ravel()
        self._order = np.argsort(owners, kind="stable")
        edges = np.searchsorted(owners[self._order], np.arange(len(book.ids) + 1)).tolist()
        self._spans = {
            book.ids[party]: (party, slice(start, stop))
            for party, (start, stop) in enumerate(pairwise(edges))
            if stop > start
        }

    def ask(self, point: Floats, penalty: Floats, expense: Floats, news: Flags | None) -> dict[str, Question]:
        points, penalties = (array.reshape(len(array), -1)[:, self._order].tolist() for array in (point, penalty))
        spans = self._spans
        if news is not None:
            names = (self._book.ids[party] for party in np.unique(self._book.owners[news]).tolist())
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

    def fits(self, name: str, answer: Answer) -> bool:
        party, span = self._spans[name]
        return (
            _has_length(self._book, answer, span.stop - span.start)
            and min(answer.energy_kwh) >= 0
            and sum(answer.energy_kwh) <= self._book.limit_kwh[party] + _SLACK_KWH
        )

    def read(self, answers: Mapping[str, Answer]) -> tuple[Floats, Floats]:
        rows = [[value for name in self._spans for value in answers[name].energy_kwh]]
        if self._book.case.rule == "paper":
            rows.append([value for name in self._spans for value in answers[name].gain])

        copies = np.empty((len(rows), len(self._order)))
        copies[:, self._order] = rows
        return copies.reshape(len(rows), 2, -1), np.zeros((len(rows), len(self._book)))


class Regions:
    """Each region's coordinator holds the pairs inside it, and one copy of those that cross its border."""

    def __init__(self, book: Book) -> None:
        self._book = book
        names = ["" if party.region is None else str(party.region) for party in book.case.parties]
        labels, region = np.unique(np.array(names, dtype=str), return_inverse=True)
        ends = region[book.owners]
        self.negotiated, self.holders = np.flatnonzero(ends[0] != ends[1]), region

        self._members: dict[str, Ints] = {}
        self._inside: dict[str, Ints] = {}
        self._copies: dict[str, Ints] = {}
        for number in np.unique(ends):
            name = str(labels[number])
            self._members[name] = np.flatnonzero(region == number)
            self._inside[name] = np.flatnonzero((ends == number).all(axis=0))
            self._copies[name] = np.flatnonzero(ends[:, self.negotiated].ravel() == number)
        self._cases = {name: self._case_inside(name) for name in self._members}
        self._owners = book.owners[:, self.negotiated].ravel()

    def _case_inside(self, name: str) -> Case:
        case, first_buyer = self._book.case, len(self._book.case.sellers)
        members = self._members[name]
        return case.model_copy(
            update={
                "sellers": [case.sellers[party] for party in members[members < first_buyer]],
                "buyers": [case.buyers[party - first_buyer] for party in members[members >= first_buyer]],
                "pairs": [case.pairs[pair] for pair in self._book.open_pairs[self._inside[name]]],
            }
        )

    def ask(self, point: Floats, penalty: Floats, expense: Floats, news: Flags | None) -> dict[str, Question]:
        questions: dict[str, Question] = {}
        for name, copies in self._copies.items():
            if news is not None and not news.ravel()[copies].any():
                continue
            points, penalties = (array.reshape(len(array), -1)[:, copies] for array in (point, penalty))
            questions[name] = RegionQuestion(
                energy_kwh=points[0].tolist(),
                energy_penalty=penalties[0].tolist(),
                gain=points[1:].ravel().tolist(),
                gain_penalty=penalties[1:].ravel().tolist(),
                inside=self._cases[name],
                border=[self._book.ids[party] for party in self._owners[copies]],
                best_margin=self._book.best_margin,
                expenses=expense[self._members[name]].tolist(),
            )
        return questions

    def fits(self, name: str, answer: Answer) -> bool:
        inside, copies = self._inside[name], self._copies[name]
        if not _has_length(self._book, answer, len(inside) + len(copies)):
            return False

        energy = np.array(answer.energy_kwh)
        parties = np.concatenate([*self._book.owners[:, inside], self._owners[copies]])
        totals = np.bincount(parties, np.append(energy[: len(inside)], energy), len(self._book.ids))
        return bool(energy.min() >= -_SLACK_KWH and (totals <= self._book.limit_kwh + _SLACK_KWH).all())

    def read(self, answers: Mapping[str, Answer]) -> tuple[Floats, Floats]:
        quantities = 1 if self._book.case.rule == "split" else 2
        copies, decided = np.empty((quantities, len(self._owners))), np.zeros((quantities, len(self._book)))
        for name, inside in self._inside.items():
            values = np.array([answers[name].energy_kwh, answers[name].gain][:quantities])
            decided[:, inside], copies[:, self._copies[name]] = np.hsplit(values, [len(inside)])
        return copies.reshape(quantities, 2, len(self.negotiated)), decided


def _has_length(book: Book, answer: Answer, pairs: int) -> bool:
    return len(answer.energy_kwh) == pairs and len(answer.gain) == (pairs if book.case.rule == "paper" else 0)
