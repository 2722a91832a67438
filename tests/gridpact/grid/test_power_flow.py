import random

import numpy as np
import pytest

from gridpact.grid.feeder import Feeder
from gridpact.grid.power_flow import broken_limits, is_far_from_limits, power_flow
from gridpact.grid.radial_grid import Grid


def random_grid(chance):
    lines = [
        {
            "id": f"l{bus}",
            "from": f"b{chance.randrange(bus)}",
            "to": f"b{bus}",
            "length_m": chance.uniform(5, 400),
            "rating_a": chance.choice([None, 60, 270]),
        }
        for bus in range(1, chance.randint(2, 12))
    ]
    band = {"min_pu": chance.choice([0.8, 0.9, 0.97]), "max_pu": chance.choice([1.03, 1.1])}
    transformer = chance.choice([None, {"rating_kva": 100}, {"rating_kva": 630}])
    source_pu = chance.uniform(0.98, 1.02)
    return Grid.of(Feeder(busbar="b0", lines=lines, transformer=transformer, source_pu=source_pu, **band))


@pytest.mark.parametrize("is_alike", [True, False], ids=["at one angle", "at any angles"])
def test_the_most_that_counts_as_far_from_the_limits_breaks_none(is_alike):
    chance, broken_at_more = random.Random(1), 0
    for _ in range(100):
        grid = random_grid(chance)
        angles = np.array([chance.uniform(0, 2 * np.pi) for _ in range(1 if is_alike else len(grid))])
        power_va = np.array([chance.uniform(1, 100) for _ in range(len(grid))]) * np.exp(1j * angles)
        while is_far_from_limits(grid, 1.02 * power_va.real, 1.02 * power_va.imag):
            power_va *= 1.02

        assert not broken_limits(grid, power_flow(grid, power_va.real, power_va.imag))
        broken_at_more += bool(broken_limits(grid, power_flow(grid, 1.5 * power_va.real, 1.5 * power_va.imag)))
    assert broken_at_more >= 20, "the bound is so loose that this shows nothing"


def test_a_power_that_is_no_number_is_not_far_from_the_limits():
    grid = random_grid(random.Random(1))
    assert not is_far_from_limits(grid, np.full(len(grid), np.nan), np.zeros(len(grid)))
