import pytest

from gridpact.devices.meters.counting import Counter, Values
from gridpact.devices.settings import Scaling
from gridpact.member.metering import Metering
from gridpact.protocol.machine import Context, Now
from gridpact.protocol.signing import Identity
from gridpact.protocol.state import MeterCheckpoint, Unreported
from gridpact.timing import Timing

from helpers import HOUR, NOON

LIFETIME_WH = 30_000_000


class Home:
    """A meter's values, through the driver's counter and the node's metering, to the signed readings."""

    def __init__(self, identity, state=(), *, has_registers=True, **scaling):
        start_wh = next((each.registers_wh for each in state if isinstance(each, MeterCheckpoint)), (0, 0))
        registers = {"has_import": has_registers, "has_export": has_registers}
        self.counter = Counter(Scaling(**scaling), **registers, start_wh=start_wh, most_w=100_000)
        self.context = Context(identity, Timing(), state)
        self.metering = Metering(self.context, 50_000, self.keep)
        self.writes, self.state = 0, {each.key: each for each in state}

    def keep(self, metered):
        self.context.keep(Unreported(slot=metered.slot, metered=metered))

    def run(self, start, end, values):
        for second in range(start, end + 1, 10):
            self.context.set_time(Now(NOON + second, second))
            self.counter.take(values(second), second)
            self.metering.on_tick(self.counter.reading)
            self.metering.confirm_clock(NOON + second // HOUR * HOUR)
            self.writes += bool(self.context.effects.state)
            self.state |= self.context.effects.state
            self.context.effects.state.clear()
        return [each.metered.energy.import_wh for each in self.state.values() if isinstance(each, Unreported)]


@pytest.fixture
def identity():
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    return Identity("street", "home", Ed25519PrivateKey.generate())


@pytest.mark.parametrize("at", [600, HOUR - 10, HOUR + 10])
@pytest.mark.parametrize(
    ("glitch_wh", "readings"),
    [
        (0, 1),
        (0, 30),
        (2**32 - 1, 1),
        (2**32 - 1, 30),
        (LIFETIME_WH + 9000, 1),
        (LIFETIME_WH + 9000, 4),
        (float("nan"), 1),
    ],
)
def test_a_glitch_in_a_register_never_reaches_a_bill(identity, at, glitch_wh, readings):
    def values(second):
        return Values(3600, glitch_wh if at <= second < at + 10 * readings else LIFETIME_WH + second, 5)

    # The 10 Wh of a reading that is held back across the hour fall into the next slot.
    late_wh = 10 * min(readings, 7) * (at < HOUR < at + 10 * readings)
    first, second = Home(identity).run(0, 2 * HOUR, values)
    assert first + second == 7200 and 3600 - late_wh <= first <= 3600


def test_a_new_meter_is_counted_from_where_it_stands(identity):
    billed = Home(identity).run(0, 3 * HOUR, lambda s: Values(3600, s + LIFETIME_WH * (s >= HOUR + 600), 0))
    assert billed[0] == billed[2] == 3600 and 2500 < billed[1] < 3600


def test_a_lasting_step_is_not_billed_once_enough_time_has_passed_to_explain_it(identity):
    assert max(Home(identity).run(0, 2 * HOUR, lambda s: Values(360, s / 10 + 30_000 * (s > 600), 0))) <= 360


def test_a_glitch_that_lasted_long_enough_to_be_believed_is_given_back(identity):
    billed = Home(identity).run(0, 5 * HOUR, lambda s: Values(3600, s + 8000 * (600 < s < 900), 0))
    assert sum(billed) == 5 * 3600


def test_an_impossible_power_is_not_summed(identity):
    assert Home(identity, has_registers=False).run(0, HOUR, lambda s: Values(5e6 if s == 600 else 360)) == [360]


def test_an_outage_is_spread_over_its_hours_though_the_clock_starts_where_it_stopped(identity):
    before = Home(identity)
    before.run(0, HOUR + 600, lambda s: Values(3600, s, 0))
    after = Home(identity, list(before.state.values()))
    after.run(HOUR + 600, HOUR + 620, lambda s: Values(3600, s + 6 * HOUR, 0))
    assert after.run(7 * HOUR + 630, 8 * HOUR, lambda s: Values(3600, s, 0)) == [3600] * 8


def test_a_register_in_whole_kwh_loses_nothing(identity):
    assert Home(identity).run(0, HOUR, lambda s: Values(3600, s // 1000 * 1000, 0)) == [3000]


def test_a_meter_with_registers_costs_one_write_a_slot(identity):
    home = Home(identity)
    home.run(0, 3 * HOUR, lambda second: Values(3600, second, 0))
    assert home.writes == 1 + 3


def test_a_crash_loses_at_most_five_minutes_of_summed_power(identity):
    before = Home(identity, has_registers=False)
    before.run(0, 2000, lambda _: Values(3600))
    after = Home(identity, list(before.state.values()), has_registers=False)
    assert after.run(2000, HOUR, lambda _: Values(3600)) == [3600 - 200]


@pytest.mark.parametrize(
    ("values", "hint", "cure"),
    [
        (lambda s: Values(-3600, s, 0), "power_scale = -1", {"power_scale": -1}),
        (lambda s: Values(3600, 0, s), "swap_registers", {"swap_registers": True}),
        (lambda s: Values(3.6, s, 0), "correct power_scale", {"power_scale": 1000}),
        (lambda s: Values(3600, s / 1000, 0), "energy_scale", {"energy_scale": 1000}),
    ],
    ids=["sign", "swapped registers", "kW for W", "kWh for Wh"],
)
def test_a_wrong_sign_or_unit_is_noticed_and_can_be_cured(identity, values, hint, cure):
    wrong, cured = Home(identity), Home(identity, **cure)
    wrong.run(0, HOUR, values)
    assert hint in wrong.counter.discord
    assert cured.run(0, HOUR, values) == [3600] and not cured.counter.discord
    assert cured.counter.reading.active_w == -3600


def apart(second):
    """One phase gives 2 kW throughout. Another takes 1 kW in the first hour, and then 3. Registers step by 10 Wh."""
    taken_wh = (1000 * min(second, HOUR) + 3000 * max(second - HOUR, 0)) / HOUR
    return Values(
        -1000 if second < HOUR else 1000, LIFETIME_WH + taken_wh // 10 * 10, 7 + 2000 * second / HOUR // 10 * 10
    )


def test_phases_that_are_counted_apart_are_noticed_and_netted(identity):
    assert Home(identity, phases_apart=True).run(0, 3 * HOUR, apart) == pytest.approx([0, 1000, 1000], abs=20)
    (unset := Home(identity)).run(HOUR, 5 * HOUR, apart)
    assert "phases_apart" in unset.counter.discord


def test_a_restart_bills_nothing_of_what_was_netted_before(identity):
    before = Home(identity, phases_apart=True)
    before.run(0, 2 * HOUR + 10, apart)
    after = Home(identity, list(before.state.values()), phases_apart=True)
    assert after.run(2 * HOUR + 30, 4 * HOUR, apart) == pytest.approx([0, 1000, 1000, 1000], abs=20)
    readings = [each.metered for each in after.state.values() if isinstance(each, Unreported)]
    assert sum(each.energy.export_wh for each in readings) == pytest.approx(1000, abs=20)


@pytest.mark.parametrize("glitch_wh", [0, 2**32 - 1])
def test_a_glitch_in_registers_that_are_netted_never_reaches_a_bill(identity, glitch_wh):
    def values(second):
        return Values(1000, glitch_wh, glitch_wh) if second == HOUR + 600 else apart(second)

    assert Home(identity, phases_apart=True).run(0, 3 * HOUR, values) == pytest.approx([0, 1000, 1000], abs=20)
