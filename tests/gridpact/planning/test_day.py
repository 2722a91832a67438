"""A home's plan, and the street's."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import linprog

from gridpact.battery_model import Battery
from gridpact.grid.power_flow import power_flow
from gridpact.inputs.hints import PriceFile
from gridpact.market.settlement import Prices
from gridpact.planning.corridor import Corridor
from gridpact.planning.forecast import History
from gridpact.planning.home import HomeDay
from gridpact.planning.horizon import horizon_from
from gridpact.planning.price_outlook import outlooks
from gridpact.planning.scarcity_price import seller_shares
from gridpact.planning.schedule import Schedule
from gridpact.planning.street_admm import PENALTY, Street, StreetDay
from gridpact.protocol.messages import Gains, Stakes
from gridpact.qp import Solver
from gridpact.series import Series
from gridpact.site import Site
from gridpact.units import parse_time

from helpers import HOUR, NOON, street

DAY = (1.0,) * 24
FLAT = [Prices(300_000, 80_000)] * 24
SUN_KW = 40 * np.sin(np.linspace(-np.pi / 2, 3 * np.pi / 2, 24, endpoint=False)).clip(0)


def home(surplus_w, prices=FLAT, stored_wh=0, **battery):
    battery = Battery(**{"capacity_kwh": 10, "power_kw": 5} | battery)
    return HomeDay(battery, stored_wh=stored_wh, surplus_w=surplus_w, connection_w=1e6, hours=DAY, prices=prices)


def least_bill(surplus_kw, retail, feed_in):
    """By another solver, for 10 kWh and 5 kW at 95 %. Unknowns: charge, discharge, import, export."""
    same, so_far = np.eye(24), np.tril(np.ones((24, 24)))
    stored = np.hstack([0.95 * so_far, -so_far / 0.95, 0 * same, 0 * same])
    costs = np.concatenate([np.zeros(48), retail, -feed_in])
    limits = np.vstack([stored, -stored]), np.repeat([10, 0], 24)
    balance = np.hstack([same, -same, -same, same]), surplus_kw
    return linprog(costs, *limits, *balance, [(0, 5)] * 48 + [(0, None)] * 48).fun


@pytest.mark.parametrize("seed", range(5))
def test_a_home_alone_comes_close_to_the_least_possible_bill(seed):
    chance = np.random.default_rng(seed)
    surplus_kw, feed_in = SUN_KW / 12 - chance.uniform(0.5, 3, 24), chance.uniform(0, 0.2, 24).round(3)
    surplus_kw[-4:] = -3  # so that nothing is worth keeping for the day after
    prices = [Prices(round(1e6 * (each + 0.2)), round(1e6 * each)) for each in feed_in]
    exchange_kw = surplus_kw + np.array(home(1000 * surplus_kw, prices).alone().battery_w) / 1000

    bill = -np.where(exchange_kw > 0, feed_in, feed_in + 0.2) @ exchange_kw
    assert bill == pytest.approx(least_bill(surplus_kw, feed_in + 0.2, feed_in), rel=0.01)


@pytest.mark.parametrize(
    ("battery", "charged_kwh"),
    [({}, 10 / 0.95), ({"wear_price": 0.12}, 0), ({"efficiency": 0.7}, 0), ({"buy_to_store": False}, 0)],
    ids=["pays", "wear", "losses", "owner"],
)
def test_a_battery_buys_at_night_only_where_that_pays_and_is_allowed(battery, charged_kwh):
    prices = [Prices(200_000, 0)] * 6 + [Prices(320_000, 0)] * 18
    schedule_w = np.array(home([-2000] * 24, prices, **battery).alone().battery_w)
    assert -schedule_w.clip(None, 0).sum() / 1000 == pytest.approx(charged_kwh, abs=0.05)


def test_what_the_owner_keeps_back_is_not_planned_away():
    dear = [Prices(900_000, 800_000), *FLAT[1:]]
    assert sum(home([0] * 24, dear, stored_wh=8000, keep_share=0.5).alone().battery_w) == pytest.approx(
        3000 * 0.95, abs=5
    )
    assert sum(home([-2000] * 24, stored_wh=8000, keep_share=0.5).alone().battery_w) == pytest.approx(
        8000 * 0.95, abs=5
    )


def pulled(day, sign):
    """The battery's first step, where the street offers about 0.25 a kWh for more export, or for more import."""
    return day.toward([sign * 1e6] + [0] * 23, penalty=0.25e-3, gain=[0] * 24).battery_w[0]


@pytest.mark.parametrize(("load_w", "less_wh", "sold_wh"), [(200, 0, 0), (200, 2000, 1900), (0, 0, 5000)])
def test_a_battery_sells_what_its_house_could_need_only_as_far_as_it_may_risk(load_w, less_wh, sold_wh):
    day = home([-load_w] * 24, stored_wh=10_000)
    day.alone()
    day.hedge(less_wh, 0)
    assert pulled(day, 1) - load_w == pytest.approx(sold_wh, abs=10)
    assert day.hedged_wh[0] == pytest.approx(10_000 - load_w / 0.95 - less_wh if load_w else 0, abs=10)


@pytest.mark.parametrize(
    ("sun_w", "more_wh", "bought_wh"), [(0, 0, 5000), (1000, 0, 2526), (2000, 0, 0), (2000, 950, 1000)]
)
def test_a_battery_keeps_room_for_twice_the_sun_that_it_expects(sun_w, more_wh, bought_wh):
    day = home([0] + [sun_w] * 4 + [-1000] * 19)
    day.alone()
    day.hedge(0, more_wh)
    assert -pulled(day, -1) == pytest.approx(bought_wh, abs=10)


@pytest.mark.parametrize(
    ("planned_kw", "alone_kw", "share"),
    [([9, -9], [9, -1], 0.1), ([9, -9], [1, -9], 0.9), ([9, -9], [5, -5], 0.6), ([9, -5], [1, -9], 0.6)],
    ids=["batteries take a surplus", "they fill a gap", "they are not needed", "the street is not balanced"],
)
def test_a_slot_that_batteries_balance_is_priced_as_it_would_be_without_them(planned_kw, alone_kw, share):
    powers = {"planned_kw": np.array(planned_kw), "alone_kw": np.array(alone_kw)}
    assert seller_shares(np.array([0.02, 0.02]), np.array([0.2, 0.2]), **powers) == pytest.approx([share, 0.6])


def test_a_step_does_not_jump_where_the_gain_is_wider_than_the_homes_tariffs():
    """It would, if selling seemed to pay more than buying costs, and then the rounds would not settle."""
    day = home([0] * 24, [Prices(300_000, 280_000)] * 24, stored_wh=5000, efficiency=1)
    low_w, high_w = (day.toward([point_w] + [0] * 23, 0.3, [0.1] + [0.01] * 23).battery_w[0] for point_w in (-900, 900))
    assert low_w < 0 < high_w and high_w - low_w == pytest.approx(1800, rel=0.05)


def test_the_steps_keep_a_small_load_out_of_the_dear_hour_in_which_its_house_draws_most():
    house_w, prices = np.full(24, -500.0), list(FLAT)
    house_w[2], prices[2], prices[5] = -9000, Prices(450_000, 80_000), Prices(200_000, 80_000)
    car = Corridor(DAY, 0, [11_000] * 24, [0] * 24, [0] * 8 + [300] * 16, [300] * 24, 300)
    day = HomeDay(None, stored_wh=0, surplus_w=house_w, connection_w=43e3, hours=DAY, prices=prices, loads={"car": car})
    schedule = day.alone()
    for _ in range(5):
        schedule = day.toward(house_w + schedule.net_w, PENALTY, [0] * 24)
    assert schedule.loads_w["car"][5] == pytest.approx(300, abs=5)


@pytest.mark.parametrize("lure_w", [-1e5, -1e8])
def test_no_point_of_the_pcc_takes_a_home_beyond_its_connection(lure_w):
    car = Corridor(DAY, 0, [11_000] * 24, [0] * 24, [0] * 23 + [20_000], [20_000] * 24, 20_000)
    day = HomeDay(None, stored_wh=0, surplus_w=[-500] * 24, connection_w=6000, hours=DAY, prices=FLAT, loads={"c": car})
    assert max(day.toward([lure_w] + [-500] * 23, PENALTY, [0] * 24).loads_w["c"]) == pytest.approx(5500, abs=5)


def test_a_plan_is_the_same_in_any_currency():
    yen = [Prices(160 * each.retail_micro, 160 * each.feed_in_micro) for each in FLAT]
    assert home(100 * SUN_KW - 900, yen).alone().battery_w == pytest.approx(
        home(100 * SUN_KW - 900).alone().battery_w, abs=1
    )


def test_a_home_refuses_a_plan_that_only_burns_its_energy():
    day, none = home([-500] * 24), [0] * 24
    assert day.is_worse(Schedule([-5000, 4500] * 12), day.alone(), Gains(buying=none, selling=none))
    assert not day.is_worse(Schedule([-5000, 4500] * 12), day.alone(), Gains(buying=[0.15] * 24, selling=[0.15] * 24))


def planned(grid, *, peak_price=0.0):
    """The sun at b2, a load at b3, and a battery at each. Return the power by bus and step."""
    tree = Site.model_validate(street(grid=street()["grid"] | grid)).tree
    buses, fixed_kw = np.array([tree.number["b2"], tree.number["b3"]]), np.zeros((4, 24))
    fixed_kw[buses] = SUN_KW, np.full(24, -3)
    homes = [home([0] * 24, capacity_kwh=150, power_kw=25) for _ in buses]
    unit, gain = 0.3, np.full(24, 0.15)

    day = StreetDay(
        Street(tree, np.ones(24), fixed_kw, buses, np.full(2, 25), gain / unit, peak_price), np.zeros((2, 24))
    )
    answers_kw = np.zeros((2, 24))
    for _ in range(200):
        points_w = 1000 * day.advance(answers_kw)
        steps = zip(homes, points_w, strict=True)
        answers_kw = (
            np.array([each.toward(point_w, PENALTY * unit / 25, gain / 2).battery_w for each, point_w in steps]) / 1000
        )
        if day.has_converged:
            break
    assert day.has_converged
    fixed_kw[buses] += answers_kw
    return tree, fixed_kw, day


def flows(tree, bus_kw):
    return [power_flow(tree, 1000 * each, np.zeros(4)) for each in bus_kw.T]


def rated_line():
    return {"lines": [line | {"rating_a": 36} if line["id"] == "l2" else line for line in street()["grid"]["lines"]]}


@pytest.mark.parametrize(
    "grid",
    [{"transformer": {"rating_kva": 18}}, rated_line(), {"max_pu": 1.005}],
    ids=["transformer", "line", "voltage"],
)
def test_the_street_holds_a_limit_ahead_of_time_that_it_would_otherwise_break(grid):
    def is_held(bus_kw):
        own = flows(tree, bus_kw)
        loading = max((each.current_a / tree.rating_a).max() for each in own)
        return loading <= 1 and max(each.voltage_pu.max() for each in own) <= tree.feeder.max_pu

    tree, bus_kw, day = planned(grid)
    _, free_kw, free = planned({})
    assert is_held(bus_kw) and not is_held(free_kw)
    assert day.shadow_price().max() > 1e-4 > free.shadow_price().max()


def test_a_price_on_the_peak_lowers_it():
    priced, free = (np.abs(planned({}, peak_price=price)[1].sum(axis=0)).max() for price in (1, 0))
    assert priced < 0.7 * free


@pytest.mark.parametrize("slot_s", [4, 900, 1800, 3600])
def test_a_horizon_covers_a_day_and_carries_over_to_the_next(slot_s):
    for slot in range(NOON, NOON + HOUR, max(slot_s, 300)):
        earlier, later = horizon_from(slot, slot_s), horizon_from(slot + slot_s, slot_s)
        assert (
            24 <= sum(earlier.hours) + 1e-9 < 25 and len(earlier) <= 33 and earlier.edges[:2] == (slot, slot + slot_s)
        )
        assert later.carry_over(earlier, earlier.starts)[:7] == list(later.starts[:7])


@pytest.mark.parametrize("day", ["2027-01-15", "2027-03-27", "2027-10-30"], ids=["24 hours", "23 hours", "25 hours"])
def test_tomorrows_prices_count_from_one_oclock(day):
    site = Site.model_validate(street(timezone="Europe/Berlin", tariffs={"spot": {"retail_price": {"file": "p"}}}))
    noon = parse_time(f"{day}T12:00", site.timezone)
    starts = noon + HOUR * np.arange(-48, 48)
    files = {
        PriceFile(file="p"): Series(
            starts, starts + HOUR, np.arange(-48, 48.0) % 24 + 100 * (starts >= noon + 12 * HOUR)
        )
    }

    def hours_from_noon(now, slot):
        own = outlooks(site, files, slot, now, {"sun": site.prices(slot, files)["sun"]})["sun"]
        return [each.retail_micro // 10**6 for each in own]

    assert hours_from_noon(noon + HOUR - 600, noon + HOUR) == [*range(1, 24), 0]
    assert hours_from_noon(noon + 2 * HOUR - 600, noon + 2 * HOUR) == [*range(2, 12), *range(112, 124), 100, 101]


def test_an_unknown_price_is_the_weighted_mean_of_the_days_that_have_one():
    site = Site.model_validate(street(tariffs={"spot": {"retail_price": {"file": "p"}}}))
    starts = NOON + HOUR * np.array([-71, -23, 0])
    files = {PriceFile(file="p"): Series(starts, starts + HOUR, np.array([0.2, 0.1, 0.7]))}
    own = outlooks(site, files, NOON, NOON - 600, {"sun": site.prices(NOON, files)["sun"]})["sun"]
    assert [each.retail_micro for each in own[:3]] == [700_000, round(1e6 * (0.1 + 0.64 * 0.2) / 1.64), 700_000]


def test_readings_half_an_hour_apart_teach_the_whole_day():
    history = History()
    for time in range(NOON - 60 * HOUR, NOON - 12 * HOUR + 1, 1800):
        history.observe(time, 0, 3000 if 9 <= time % 86_400 / HOUR < 15 else 0)
    assert history.surplus_w(NOON, 4) == pytest.approx([3000] * 4)


def test_a_full_battery_does_not_plan_to_take_what_it_is_paid_to_import():
    schedule_w = home([0] * 24, [Prices(-200_000, -300_000)] * 6 + FLAT[6:], stored_wh=10_000).alone()
    drawn_wh = np.cumsum([watts / 0.95 if watts > 0 else watts * 0.95 for watts in schedule_w.battery_w])
    assert drawn_wh.min() > -1


@pytest.mark.parametrize("modes", [[], ["hold"], ["hold", "charge"], ["hold", "holdcharge", "charge"]], ids=str)
def test_a_battery_with_modes_is_planned_only_for_what_they_can_do(modes):
    """Buying is cheap in the first hours, and selling pays best in the evening."""
    surplus_w = np.where((np.arange(24) >= 10) & (np.arange(24) < 12), 1500, -500)
    prices = [Prices(100_000, 0)] * 4 + [Prices(400_000, 80_000)] * 14 + [Prices(600_000, 500_000)] * 6
    free_w, battery_w = (np.array(home(surplus_w, prices, 3000, modes=it).alone().battery_w) for it in (None, modes))

    assert (surplus_w + free_w)[18:].max() > 500 and (battery_w <= (-surplus_w).clip(0) + 1).all()
    assert (battery_w[:4].min() < -100) == ("charge" in modes)
    assert (battery_w[:4].max() < 1) == ("hold" in modes)
    assert battery_w[10] == pytest.approx(-1500, abs=1) or "holdcharge" in modes


def test_a_stake_scales_both_the_gain_and_the_penalty():
    day, point_w = home(100 * SUN_KW - 500, stored_wh=5000), [1500] * 24
    halved_w = day.toward(point_w, 0.01, [0.05] * 24).battery_w
    stakes = Stakes(buying=[0.5] * 24, selling=[0.5] * 24)
    assert day.toward(point_w, 0.02, [0.1] * 24, stakes).battery_w == pytest.approx(halved_w, abs=1)


def test_the_neighbours_cheap_sun_does_not_cheapen_a_homes_own_which_it_could_sell():
    """At noon it could buy at 0.14, but it has a surplus that earns 0.24. The evening pays 0.25, less the losses."""
    is_noon = (np.arange(24) >= 10) & (np.arange(24) < 14)
    day = home(6000 * is_noon, [Prices(300_000, 240_000)] * 24, efficiency=0.9)
    gains = Gains(buying=(0.16 * is_noon).tolist(), selling=(0.01 * ~is_noon).tolist())
    assert day.alone(gains).battery_w == pytest.approx([0] * 24, abs=5)


@pytest.mark.parametrize("own_w", [0, 1, 400])
def test_a_little_sun_of_its_own_does_not_keep_a_home_from_its_neighbours(own_w):
    """At noon its own earns 0.24 and theirs costs 0.14. The evening's 0.28 is worth 0.227 after the losses."""
    is_noon, is_evening = np.isin(range(24), [10, 11]), np.arange(24) >= 18
    day = home(own_w * is_noon - 2000 * is_evening, [Prices(280_000, 240_000)] * 24, efficiency=0.9)
    gains = Gains(buying=(0.14 * is_noon).tolist(), selling=[0] * 24)
    assert day.alone(gains).battery_w[10:12] == pytest.approx([-5000] * 2, abs=5)


@pytest.mark.parametrize(("own_w", "buys_in"), [((400, 4900), [10]), ((3000, 3000), [10, 11]), ((4900, 4900), [])])
def test_a_home_buys_only_in_the_steps_where_that_pays_with_its_own_sun_counted(own_w, buys_in):
    """Stored energy is worth 0.227. Its own sun earns 0.24, and its neighbours' costs 0.14."""
    surplus_w = np.where(np.arange(24) >= 18, -2000, 0)
    surplus_w[10:12] = own_w
    day = home(surplus_w, [Prices(280_000, 240_000)] * 24, efficiency=0.9)
    gains = Gains(buying=(0.14 * (surplus_w > 0)).tolist(), selling=[0] * 24)
    assert np.flatnonzero(np.array(day.alone(gains).battery_w) < -100).tolist() == buys_in


def test_a_quarter_hour_of_the_neighbours_sun_is_bought_for_what_it_is_worth_at_the_end():
    """With 400 W of its own, a kWh costs 0.15. What is left of it at the end is worth 0.20."""
    hours, is_noon = (0.25,) * 4 + (1.0,) * 20, np.arange(24) < 4
    battery, prices = Battery(capacity_kwh=10, power_kw=5, efficiency=0.9), [Prices(280_000, 240_000)] * 24
    day = HomeDay(battery, stored_wh=0, surplus_w=400 * is_noon, connection_w=1e6, hours=hours, prices=prices)
    gains = Gains(buying=(0.14 * is_noon).tolist(), selling=[0] * 24)
    assert day.alone(gains).battery_w[:4] == pytest.approx([-5000] * 4, abs=5)


def test_a_battery_is_not_filled_slowly_with_its_own_sun_at_its_neighbours_price():
    is_noon = np.isin(range(24), range(9, 15))
    day = home(2000 * is_noon, [Prices(280_000, 240_000)] * 24, efficiency=0.9)
    battery_w = day.alone(Gains(buying=(0.14 * is_noon).tolist(), selling=[0] * 24)).battery_w
    assert not any(-2500 < watts < -5 for watts in battery_w)


@pytest.mark.parametrize("seed", range(3))
def test_days_that_share_a_solver_come_out_as_they_do_by_themselves(seed):
    """They take turns, as a home's plan and its twin's do, and some have another battery or another horizon."""
    chance, solver, days = np.random.default_rng(seed), Solver(), []
    for steps, efficiency in (24, 0.95), (24, 0.95), (24, 0.95), (24, 0.8), (12, 0.95):
        battery = Battery(capacity_kwh=chance.uniform(5, 20), power_kw=5, efficiency=efficiency)
        given = {"stored_wh": chance.uniform(0, 5000), "surplus_w": chance.uniform(-4000, 4000, steps)}
        given |= {"connection_w": 1e6, "hours": DAY[:steps], "prices": FLAT[:steps]}
        days.append((steps, HomeDay(battery, **given, solver=solver), partial(HomeDay, battery, **given)))

    for turn in chance.integers(len(days), size=30):
        steps, shared, own = days[turn]
        step = chance.uniform(-4000, 4000, steps), chance.choice([0.03, 0.1]), [0.05] * steps
        assert shared.toward(*step).battery_w == pytest.approx(own().toward(*step).battery_w, abs=0.01)
