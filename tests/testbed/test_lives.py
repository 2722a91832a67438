"""Seeded lives of a site, and that their judge can find fault."""

from dataclasses import replace
from functools import partial

import pytest

from gridpact.market.settlement import Energy, Prices
from gridpact.protocol.records import Settled
from gridpact.site import PCC
from testbed.lives.judge import broken_accounts
from testbed.lives.mishaps import Life
from testbed.lives.street import START

from helpers import HOUR


@pytest.mark.parametrize("seed", [*range(5), 79, 189, 227, 263, 286, 293, 323, 1595, 2235, 3735, 4771])
def test_no_life_breaks_a_promise(seed):
    assert Life(seed, days=1).run() == []


def test_a_last_change_that_is_deleted_with_no_other_edit_is_withdrawn():
    life = Life(1, days=0)
    life._new_price = iter([0.4, 0.3]).__next__
    for hours, change in (3, life._dated_price), (24, life._undated_price):
        life.street.network.at(START + hours * 3600, partial(life._install, change))
    life._calm_from = START + 25 * 3600

    assert life.run() == []
    assert [price for *_, price in life.street.truth.retail] == [0.3, 0.3]


@pytest.mark.parametrize(
    ("spoil", "verdict"),
    [
        (lambda bill: [replace(bill, metered=bill.metered + Energy(9, 0))], "its meter counted -9"),
        (lambda bill: [bill, bill], "its meter counted -"),
        (lambda bill: [], "has too much"),
        (lambda bill: [replace(bill, prices=Prices(1, 1))], "is billed at"),
    ],
)
def test_the_judge_sees_a_kwh_that_is_wrong_doubled_lost_or_mispriced(spoil, verdict):
    street = Life(1, days=0).street
    street.network.run(end := int(street.network.now) + 4 * HOUR)
    street.network.run(end + 60)
    assert broken_accounts(street, end, may_have_gaps=False) == []

    ledger = street.network.hosts[PCC].entries
    place, entry = next((place, each) for place, each in enumerate(ledger) if isinstance(each, Settled))
    ledger[place] = entry.model_copy(update={"bills": [*entry.bills[:-1], *spoil(entry.bills[-1])]})
    assert any(verdict in text for text in broken_accounts(street, end, may_have_gaps=False))
