import pytest

from gridpact.battery_model import Battery
from gridpact.market.contracts import Contract
from gridpact.market.settlement import STREET, Bill, Energy, Prices
from gridpact.member.battery_policy import PlannedPower, powers_under
from gridpact.member.household import Position
from gridpact.member.no_worse_than_alone import Lead
from gridpact.member.planner import following
from gridpact.protocol.machine import Context
from gridpact.protocol.state import HomePlan, LeadState
from gridpact.timing import Timing

from helpers import ADMIN_IDENTITY

PRICES = Prices(300_000, 80_000)


@pytest.mark.parametrize(("sold_wh", "is_behind"), [(199_300, True), (199_500, False)])
def test_a_home_is_back_once_its_gains_cover_all_but_2_percent_of_a_full_battery(sold_wh, is_behind):
    """It has lost 20.00 at the tariffs, gains 0.10 on each kWh that it shares, and may be 0.06 behind."""
    context = Context(ADMIN_IDENTITY, Timing(), [LeadState(money=-20e9, has_planned=True)])
    lead = Lead(context, Battery(capacity_kwh=10, power_kw=5))
    lead.on_bill(Bill("far", PRICES, [], Energy(0, sold_wh), (Contract("far", STREET, sold_wh, 180_000, 0, 0),)))
    assert lead.is_behind([PRICES]) == is_behind


@pytest.mark.parametrize(("money", "leeway_wh"), [(-1e9, 0), (0, 0), (0.66e9, 10_000)])
def test_a_home_risks_only_what_it_has_won(money, leeway_wh):
    lead = Lead(Context(ADMIN_IDENTITY, Timing(), [LeadState(money=money)]), Battery(capacity_kwh=10, power_kw=5))
    assert lead.leeway_wh([Prices(200_000, 130_000), Prices(400_000, 30_000)]) == pytest.approx((leeway_wh, leeway_wh))


@pytest.mark.parametrize(("is_behind", "span_w"), [(False, (-5000, 5000)), (True, (500, 500))])
def test_only_a_home_that_is_behind_keeps_its_battery_from_a_limit(is_behind, span_w):
    plan = HomePlan(prices=[PRICES], surplus_w=[-500], alone_w=[500], twin_w=500)
    position = following(plan, Position(), is_behind=is_behind)
    powers = powers_under(Battery(capacity_kwh=10, power_kw=5), position.plan, -500, 5000, 0.1)
    assert (powers.lowest_w, powers.highest_w) == span_w


@pytest.mark.parametrize(("alone_w", "span_w"), [(-4000, (-4000, 0)), (4000, (500, 4000))])
def test_a_home_that_is_behind_still_stops_trading_for_a_limit_and_for_nothing_else(alone_w, span_w):
    plan = HomePlan(prices=[PRICES], surplus_w=[-500], alone_w=[alone_w], twin_w=alone_w)
    position = following(plan, Position(), is_behind=True)
    powers = powers_under(Battery(capacity_kwh=10, power_kw=5), position.plan, -500, 5000, 0.1)
    assert powers == (alone_w, *span_w, (0, 0))


@pytest.mark.parametrize(("later_hours", "below_w"), [(0, 4000), (0.5, 0)])
def test_a_hedged_battery_keeps_room_for_the_sun_of_the_rest_of_the_slot(later_hours, below_w):
    """Its 1 kW of sun is to fill it to the hedge by the end of the slot."""
    plan = PlannedPower(-1000, 0, serves_limits=True, serves_street=True, hedged_wh=(5000, 5570))
    powers = powers_under(Battery(capacity_kwh=10, power_kw=5), plan, 1000, 5000, 0.1, later_hours)
    assert powers.hedged_w[0] == pytest.approx(below_w)
