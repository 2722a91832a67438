"""A home's forecast from its own past."""

import numpy as np
import pytest

from gridpact.inputs.profiles import LOAD, PV
from gridpact.planning.forecast import History
from testbed.scenario import load_scenario

from helpers import HOUR, NOON, RURAL


def test_the_first_reading_already_gives_a_forecast_and_a_true_zero_counts():
    history = History()
    history.observe(NOON, 700, 0)
    assert history.surplus_w(NOON + HOUR, 96) == pytest.approx(np.full(96, -700))
    history.observe(NOON + 900, 0, 0)
    assert history.surplus_w(NOON + 1800, 1) == pytest.approx([0])


def test_readings_from_before_a_long_outage_are_forgotten():
    history = History()
    history.observe(NOON, 5000, 0)
    history.observe(NOON + 15 * 24 * HOUR - 900, 100, 0)
    assert history.surplus_w(NOON + 15 * 24 * HOUR, 96) == pytest.approx(np.full(96, -100))


@pytest.mark.parametrize("week", ["2016-07-04", "2016-12-05"])
def test_forecasts_beat_persistence_and_the_same_hour_yesterday(week):
    scenario = load_scenario(RURAL, slots=168, start=week)
    power_w = scenario.profiles.means_w(scenario.start, 900, 7 * 96)
    misses = []
    for load_w, sun_w in zip(power_w[LOAD], power_w[PV], strict=True):
        history, hours_w = History(), (sun_w - load_w).reshape(-1, 4).mean(axis=1)
        for step in range(7 * 96 - 4):
            history.observe(scenario.start + 900 * step, load_w[step], sun_w[step])
            if step % 4 == 3 and (hour := step // 4 + 1) >= 24:
                ours = np.mean(history.surplus_w(scenario.start + HOUR * hour, 4))
                misses.append(np.array([ours, hours_w[hour - 1], hours_w[hour - 24]]) - hours_w[hour])
    ours, *simple = np.abs(misses).mean(axis=0)
    assert ours < min(simple)


def test_a_plan_does_not_count_on_sun_at_hours_that_were_never_seen():
    history = History()
    history.observe(NOON, 500, 4000)
    steady, setting = (history.surplus_w(NOON, 96, sun_sets=sun_sets) for sun_sets in (False, True))
    assert steady == pytest.approx([3500] * 96) and setting[0] == pytest.approx(3500) and max(setting[32:]) < 0
