"""Planning and sharing, through the state machines and real signed bytes."""

import json
import re
from dataclasses import replace

import pytest

from gridpact.market.settlement import Statement
from gridpact.protocol.machine import Now, Tick
from gridpact.protocol.messages import Billed, Offer, Open, PlanIterate, Stakes
from gridpact.protocol.records import Committed, Planned, Settled
from gridpact.protocol.state import Choices
from gridpact.protocol.wire import seal
from gridpact.site import PCC
from pcc_node.accounts import billing
from testbed.appliances import SimulatedCar, SimulatedHeat, Stay

from helpers import HOUR, NOON, PLANNING, body, entries, network, restart, save, street, with_battery

# Dear from 14:00 to 18:00, so that a battery has a reason to fill at noon.
PEAK = [{"from": "14:00", "price": 0.6}, {"from": "18:00", "price": 0.3}]


def planning(**changes):
    settings = {"customers": with_battery(), "tariffs": {"peak": {"retail_price": PEAK, "feed_in_price": 0.08}}}
    return network(**PLANNING | settings | {"timing": {"tick_seconds": 600}} | changes)


def only(net, passes):
    net.route = lambda sender, receiver, packet: [(0.01, packet)] if passes(sender, receiver, body(packet)) else []


def statement(net, slot, name=None):
    total = Statement()
    for entry in entries(net, Settled):
        for bill in entry.bills:
            if entry.slot == slot and name in (None, bill.customer):
                total.add(bill)
    return total


def replays(run, net, tmp_path):
    stores = [part for name in net.houses for part in ("--store", save(net, tmp_path / f"{name}.sqlite", name))]
    return run("replay", save(net, tmp_path / "ledger.sqlite"), *stores, "--json").json["mismatches"] == 0


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize(
    "changes",
    [{}, {"market": PLANNING["market"] | {"method": "regional"}, "network": {"bridged": True}}],
    ids=["one broker", "bridged"],
)
def test_a_battery_fills_before_the_dear_hours_and_serves_them(run, tmp_path, changes, minutes):
    net = planning(timing={"tick_seconds": 300, "slot_minutes": minutes}, **changes)
    net.run(NOON + 2 * HOUR)
    assert net.houses["far"].stored_wh > 3000
    net.run(NOON + 3 * HOUR + 30)

    dear = statement(net, NOON + 2 * HOUR)
    assert dear.import_wh == pytest.approx(dear.export_wh, abs=20) and dear.sold_wh == min(
        dear.import_wh, dear.export_wh
    )
    assert all(each.plan_rounds for each in entries(net, Committed)) and replays(run, net, tmp_path)
    assert not any(host.warnings for host in net.hosts.values())


def test_no_batterys_charge_is_on_the_wire():
    net, seen = planning(), []
    net.houses["far"].stored_wh = 7777

    def tapped(sender, receiver, packet):
        seen.append((json.dumps(json.loads(packet.payload)["message"]), net.houses["far"].stored_wh))
        return [(0.01, packet)]

    net.route = tapped
    net.run(NOON + HOUR)
    assert any('"plan-iterate"' in text for text, _ in seen)
    for text, stored_wh in seen:
        numbers = [abs(float(each)) for each in re.findall(r"-?\d+\.?\d*", text)]
        told = [stored_wh, 20_000 - stored_wh, stored_wh / 1000, stored_wh / 20_000, stored_wh / 200]
        assert not any(number == pytest.approx(each, rel=1e-3) for each in told for number in numbers), text


def test_the_pcc_plans_the_same_whatever_its_site_file_says_of_the_battery():
    truthful, misled = planning(), planning()
    other = planning(customers=with_battery(capacity_kwh=1, power_kw=1, efficiency=0.5)).site
    misled.hosts[PCC].machine.reconfigure(replace(misled.setup, site=other))
    for net in truthful, misled:
        net.run(NOON + HOUR)
    assert [each.day for each in entries(truthful, Planned)] == [each.day for each in entries(misled, Planned)]


def test_batteries_keep_the_street_on_its_plan_when_the_sun_fails():
    def powers(name, time):
        return {"sun": [0, 0, 9000 if time < NOON + 1800 else 6500], "near": [2000, 0, 0], "far": [1000, 0, 0]}[name]

    net = planning(
        powers=powers,
        tariffs={"flat": {"retail_price": 0.3, "feed_in_price": 0.08}},
        customers=with_battery(capacity_kwh=500),
    )
    net.run(NOON + HOUR + 30)
    noon, planned = statement(net, NOON), entries(net, Planned)[0]
    assert noon.import_wh - noon.export_wh <= max(-planned.day.exchange_w[0], 0) + 20


def test_a_home_that_falls_silent_in_the_rounds_holds_up_nobody_and_follows_its_own_plan():
    net = planning()
    only(net, lambda sender, receiver, message: not (sender == "far" and message.kind == "plan-iterate"))
    net.run(NOON + 2 * HOUR)
    commit = entries(net, Committed)[0]
    assert commit.left_out == {"far": "silent"} and commit.contracts and net.houses["far"].stored_wh > 3000


@pytest.mark.parametrize("lie_w", [[10**9] * 24, [0] * 5, [50_000, -50_000] * 12], ids=["huge", "short", "wild"])
def test_a_home_that_lies_in_the_rounds_does_not_stop_the_market(lie_w):
    net = planning()

    def lying(sender, receiver, packet):
        if isinstance(message := body(packet), PlanIterate):
            packet = seal(net.hosts[sender].identity, PCC, message.model_copy(update={"plan_w": lie_w}))
        return [(0.01, packet)]

    net.route = lying
    net.run(NOON + HOUR + 30)
    assert entries(net, Committed)[0].slot == NOON and statement(net, NOON, "near").saving > 0


@pytest.mark.parametrize("steps", [24, 23])
def test_a_home_answers_no_step_whose_stakes_are_for_another_horizon(steps):
    net, kinds, stakes = planning(), set(), Stakes(buying=[1] * 24, selling=[0.5] * steps)

    def with_stakes(sender, receiver, packet):
        kinds.add((message := body(packet)).kind)
        if message.kind == "plan-step":
            packet = seal(net.hosts[PCC].identity, receiver, message.model_copy(update={"stakes": stakes}))
        return [(0.01, packet)]

    net.route = with_stakes
    net.run(NOON + 30)
    assert ("plan-iterate" in kinds) == (steps == 24)
    assert entries(net, Committed)[0].slot == NOON


def test_a_home_that_does_not_plan_cannot_turn_the_price_by_a_span_that_belies_its_forecast():
    def seller_shares(lie_w):
        net = planning()

        def lying(sender, receiver, packet):
            if lie_w and sender == "near" and isinstance(message := body(packet), Offer):
                span = replace(message.span, natural_w=lie_w, lowest_w=lie_w, highest_w=lie_w)
                packet = seal(net.hosts[sender].identity, PCC, message.model_copy(update={"span": span}))
            return [(0.01, packet)]

        net.route = lying
        net.run(NOON + 3 * HOUR)
        return [each.day.seller_shares[0] for each in entries(net, Planned)]

    assert seller_shares(-20_000) == seller_shares(0)


@pytest.mark.parametrize("restarts", [False, True])
def test_with_the_pcc_dead_a_home_goes_on_planning_alone(restarts):
    net = planning(start=NOON - 4 * HOUR - 600)
    net.run(NOON - 3 * HOUR)
    net.crash(PCC)
    net.houses["far"].stored_wh = 0
    if restarts:
        net.crash("far")
        net.boot("far")
    net.run(NOON + 2 * HOUR)
    assert net.houses["far"].stored_wh == pytest.approx(4 * 4000 / 0.95, rel=0.02)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_home_that_the_streets_plan_has_cost_money_goes_back_to_its_own(restarts):
    """Its battery takes a neighbour's surplus, and pays the retail price until that neighbour's meter reports."""
    sun, near, far = with_battery(capacity_kwh=40)
    flat = {"flat": {"retail_price": 0.3, "feed_in_price": 0.08}}
    net = planning(customers=[sun | {"pv_kw": 40, "inverter_kva": 40}, near, far], tariffs=flat)
    only(net, lambda sender, receiver, message: (sender, message.kind) != ("sun", "metered"))
    net.run(NOON + HOUR + 900)
    if restarts:
        net.crash("far")
        net.boot("far")
    net.run(NOON + 7 * HOUR)

    # A tenth of each kWh is lost in storing it, so the allowance of 0.60 is gone after 21 kWh.
    has_planned = [bool(each.plan_rounds) for each in entries(net, Committed)]
    assert all(has_planned[:3]) and not any(has_planned[6:])
    only(net, lambda *_: True)
    net.run(NOON + 10 * HOUR)
    assert entries(net, Committed)[-1].plan_rounds


@pytest.mark.parametrize(("floor", "cap", "sells"), [(0, 1, True), (0.31, 1, False), (0, 0.09, False)])
def test_a_battery_sells_to_neighbours_only_at_a_price_that_can_be_paid(floor, cap, sells):
    sun, near, far = with_battery()
    net = planning(
        customers=[sun | {"pv_kw": 0}, near, far | {"load_kw": 0, "price_cap": cap}],
        tariffs={"flat": {"retail_price": 0.3, "feed_in_price": 0.08}},
        market=PLANNING["market"] | {"price_floor": floor},
    )
    net.houses["far"].stored_wh = 20_000
    net.run(NOON + HOUR)
    assert (net.houses["far"].stored_wh < 19_500) == sells
    assert min(entries(net, Planned)[0].day.prices_micro) >= 1e6 * floor


def test_a_home_on_a_high_feed_in_tariff_is_promised_no_more_than_its_neighbours_pay():
    sun, near, far = with_battery()
    net = planning(
        customers=[sun | {"tariff": "new"}, near | {"tariff": "new", "load_kw": 9}, far | {"tariff": "old"}],
        tariffs={
            "new": {"retail_price": 0.3, "feed_in_price": 0.08},
            "old": {"retail_price": 0.3, "feed_in_price": 0.24},
        },
    )
    promised = {"sun": [], "near": [], "far": []}

    def note(sender, receiver, message):
        if gains := getattr(message, "gains", None) or getattr(message, "closing", None):
            promised[receiver] += gains.selling
        return True

    only(net, note)
    net.run(NOON + 2 * HOUR)
    assert max(promised["far"]) == pytest.approx(0.9 * (0.30 - 0.24))
    assert max(promised["sun"]) == pytest.approx(0.9 * (0.30 - 0.08))


OLD_FEED_IN = {"feed_in_price": 0.24}
LARGE_BATTERY = {"battery": {"capacity_kwh": 120, "power_kw": 8}, "inverter_kva": 20}


def with_sun_at(roofs, tariff, control=None, seller=None, far_pv_w=0, **far):
    """Nights cost 0.26 and days 0.30. Roofs give 11 kW from 09:00 to 15:00. The far home has its own tariff."""
    retail, (sun, near, own) = (
        [{"from": "00:00", "price": 0.26}, {"from": "06:00", "price": 0.3}],
        street()["customers"],
    )
    pv_w = {"far": far_pv_w} | dict.fromkeys(roofs, 11_000)
    return network(
        NOON - 900,
        lambda name, time: [500, 0, pv_w.get(name, 0) if 9 <= time / HOUR % 24 < 15 else 0],
        market=PLANNING["market"] | {"grid_fee": 0.05},
        control=PLANNING["control"] | (control or {}),
        timing={"tick_seconds": 900, "lead_seconds": 900},
        tariffs={
            "new": {"retail_price": retail, "feed_in_price": 0.08},
            "own": {"retail_price": retail} | tariff,
        },
        customers=[sun | {"tariff": "new"} | (seller or {}), near | {"tariff": "new"}, own | {"tariff": "own"} | far],
    )


@pytest.mark.parametrize(("far_pv_w", "least_wh"), [(0, 20_000), (501, 19_000)], ids=["no roof", "a watt to sell"])
def test_a_car_takes_its_neighbours_sun_also_where_its_home_has_a_high_feed_in_tariff(far_pv_w, least_wh):
    """The car wants 20 kWh. With no roof, the house buys 3 more."""
    car = {"kind": "car", "power_kw": 11, "needs": [{"kwh": 20, "by": "17:00"}]}
    net = with_sun_at({"sun"}, OLD_FEED_IN, far_pv_w=far_pv_w, flexible=[car])
    house, noon = net.houses["far"], NOON + 72 * HOUR
    stay = Stay(noon - 16 * HOUR, noon + 5 * HOUR, 60_000, 20_000)
    house.appliances = {load.id: SimulatedCar(load, [stay]) for load in house.customer.flexible}
    net.run(noon + 4 * HOUR)
    assert sum(statement(net, noon + hour * HOUR, "far").bought_wh for hour in range(-3, 3)) > least_wh


@pytest.mark.parametrize("flexible", [[], [{"kind": "water-heater", "power_kw": 2}]], ids=["alone", "with a load"])
@pytest.mark.parametrize(("feed_in_price", "stores"), [(0.08, True), (0.24, False)])
def test_a_battery_does_not_store_its_sun_for_neighbours_who_pay_too_little(feed_in_price, stores, flexible):
    """They can pay at most 0.25, which after the battery's losses is less than 0.24. Its own night takes 9 kWh."""
    net = with_sun_at({"sun", "far"}, {"feed_in_price": feed_in_price}, flexible=flexible, **LARGE_BATTERY)
    house = net.houses["far"]
    house.appliances = {load.id: SimulatedHeat(load, lambda _: 200) for load in house.customer.flexible}
    net.run(NOON + 76 * HOUR)
    assert (house.stored_wh > 15_000) == stores


def test_a_battery_does_not_store_its_sun_for_a_gain_that_only_another_tariff_has():
    """Its neighbour's small battery, at 0.08, would gain 0.17 on each kWh of the evening."""
    seller = {"battery": {"capacity_kwh": 2, "power_kw": 8}, "inverter_kva": 20}
    net = with_sun_at({"sun", "far"}, OLD_FEED_IN, seller=seller, **LARGE_BATTERY)
    net.run(NOON + 76 * HOUR)
    assert net.houses["far"].stored_wh < 15_000


def test_a_high_retail_price_is_no_reason_to_sell_to_neighbours_who_pay_too_little():
    """At 0.33 the home fills its battery for its own use. Its neighbours take 18 kWh between dusk and dawn."""
    net = with_sun_at({"sun", "far"}, OLD_FEED_IN | {"retail_price": 0.33}, **LARGE_BATTERY)
    net.run(NOON + 120 * HOUR)
    assert sum(statement(net, NOON + hour * HOUR, "far").sold_wh for hour in range(99, 117)) < 1000


def test_a_home_whose_stake_is_low_only_in_buying_is_given_it():
    net, steps = with_sun_at({"sun"}, {"retail_price": 0.21, "feed_in_price": 0.08}, **LARGE_BATTERY), []
    only(net, lambda sender, receiver, message: steps.append(message) or True)
    net.run(NOON + 30)
    stakes = next(step.stakes for step in steps if step.kind == "plan-step")
    assert stakes.buying[0] < stakes.selling[0] == min(stakes.selling) == 1


def test_while_the_grid_comes_first_no_home_is_given_stakes():
    given = {}
    for peak_price in 0, 1:
        net, steps = with_sun_at({"sun", "far"}, OLD_FEED_IN, {"peak_price": peak_price}, **LARGE_BATTERY), []
        only(net, lambda sender, receiver, message, steps=steps: steps.append(message) or True)
        net.run(NOON + HOUR)
        given[peak_price] = {(step.is_binding, bool(step.stakes)) for step in steps if step.kind == "plan-step"}
    assert (False, True) in given[0]
    assert (True, False) in given[1]
    assert (True, True) not in given[1]


def test_a_battery_does_not_sell_today_what_its_house_buys_back_dearer_tomorrow():
    """It holds 38 hours of its house's use, which is more than a plan looks ahead, and no sun comes."""
    sun, near, far = with_battery()
    net = planning(
        customers=[sun | {"pv_kw": 0}, near, far | {"load_kw": 0.5}],
        tariffs={"flat": {"retail_price": 0.3, "feed_in_price": 0.08}},
        market=PLANNING["market"] | {"grid_fee": 0.05},
    )
    net.houses["far"].stored_wh = 20_000
    net.run(NOON + 40 * HOUR + 30)
    bill = sum(statement(net, NOON + hour * HOUR, "far").bill for hour in range(40))
    assert bill / 1e9 == pytest.approx(0.3 * (40 * 0.5 - 20 * 0.95), abs=0.04)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_battery_with_no_lead_still_keeps_room_for_a_noon_that_would_overload_the_transformer(restarts):
    """Left to itself it is full by 10:00. Nobody buys its power, so it never wins anything by planning together."""

    def powers(name, time):
        hour = (time - NOON + 12 * HOUR) % (24 * HOUR) // HOUR
        return [1000, 0, 16_000 if hour in (12, 13) else 6000 if 7 <= hour < 17 else 0] if name == "far" else [0, 0, 0]

    sun, near, far = with_battery(capacity_kwh=14)
    net = planning(
        powers=powers,
        customers=[sun, near, far | {"pv_kw": 16, "inverter_kva": 24}],
        tariffs={"flat": {"retail_price": 0.3, "feed_in_price": 0.08}},
        grid=street()["grid"] | {"transformer": {"rating_kva": 12}},
    )
    net.run(NOON + 46 * HOUR + 700)
    if restarts:
        restart(net, "far")
    net.run(NOON + 50 * HOUR + 30)
    assert max(statement(net, NOON + hour * HOUR).export_wh for hour in (48, 49)) <= 12_000


@pytest.mark.parametrize(
    "changes",
    [{}, {"market": PLANNING["market"] | {"method": "regional"}, "network": {"bridged": True}}],
    ids=["one broker", "bridged"],
)
def test_a_battery_that_risks_nothing_for_its_neighbours_still_holds_a_limit_that_nobody_foresaw(changes):
    """Its house needs all that it holds. From 14:20 a neighbour draws more than the transformer carries."""

    def powers(name, time):
        return [{"far": 500, "near": 14_000 if time >= NOON + 2 * HOUR + 1200 else 0}.get(name, 0), 0, 0]

    sun, near, far = with_battery()
    net = planning(
        powers=powers,
        customers=[sun | {"pv_kw": 0}, near, far],
        tariffs={"flat": {"retail_price": 0.3, "feed_in_price": 0.08}},
        grid=street()["grid"] | {"transformer": {"rating_kva": 12}},
        timing={"tick_seconds": 60},
        **changes,
    )
    net.houses["far"].stored_wh = 10_000
    net.run(NOON + 3 * HOUR + 30)
    excess_wh = 2 / 3 * 2000  # the losses come on top
    assert excess_wh < statement(net, NOON + 2 * HOUR, "far").export_wh < 1.3 * excess_wh


def with_a_fee(drawn_w, stored_wh, **changes):
    """Under a grid fee, a kWh earns the battery's home less at the neighbour's than in its own house."""
    sun, near, far = with_battery()
    net = planning(
        powers=lambda name, time: [drawn_w(time - NOON).get(name, 0), 0, 0],
        customers=[sun | {"pv_kw": 0}, near, far],
        tariffs={"flat": {"retail_price": 0.3, "feed_in_price": 0.08}},
        market=PLANNING["market"] | {"grid_fee": 0.05},
        timing={"tick_seconds": 300},
        **changes,
    )
    net.houses["far"].stored_wh = stored_wh
    return net


def test_a_home_that_keeps_to_its_own_plan_still_gives_its_battery_to_a_limit():
    grid = street()["grid"] | {"transformer": {"rating_kva": 12}}
    net = with_a_fee(lambda since_s: {"far": 500, "near": 14_000 * (since_s >= 2 * HOUR + 1200)}, 20_000, grid=grid)
    net.run(NOON + 8 * HOUR + 30)
    for hour in range(3, 8):
        total = statement(net, NOON + hour * HOUR)
        assert total.import_wh - total.export_wh < 12_000


@pytest.mark.parametrize("since_s", [3330, HOUR + 1830, HOUR + 3330, 3 * HOUR + 630])
def test_a_restart_gives_a_home_no_lead_to_risk(since_s):
    """It has sold what its house will not need for a week, and a neighbour would buy more."""

    def sold_wh(restarts):
        net = with_a_fee(lambda since_s: {"far": 100, "near": 4000}, 20_000)
        net.run(NOON + since_s)
        if restarts:
            restart(net, "far")
        net.run(NOON + 9 * HOUR + 30)
        return sum(statement(net, NOON + hour * HOUR, "far").export_wh for hour in range(9))

    assert sold_wh(restarts=True) == pytest.approx(sold_wh(restarts=False), abs=100)


def test_a_battery_that_risks_nothing_keeps_what_its_house_needs_later_in_the_slot():
    net = with_a_fee(
        lambda since_s: {"far": 1000, "near": 6000 * (since_s > 0 and 300 <= since_s % HOUR < 1800)}, 12_000
    )
    net.run(NOON + 6 * HOUR + 30)
    assert sum(statement(net, NOON + hour * HOUR, "far").export_wh for hour in range(6)) < 100


def test_what_a_battery_does_while_its_node_is_down_is_no_loss_to_it():
    net = planning(tariffs={"flat": {"retail_price": 0.3, "feed_in_price": 0.08}})
    net.houses["far"].stored_wh = 20_000
    net.run(NOON + HOUR + 60)
    net.crash("far")
    net.houses["far"].stored_wh = 0
    net.boot("far")
    net.run(NOON + 4 * HOUR)
    assert all(each.plan_rounds for each in entries(net, Committed))


def test_a_home_whose_meter_fails_in_the_rounds_says_so_and_goes_on():
    net = planning()

    def failing(sender, receiver, packet):
        if body(packet).kind == "plan-step":
            net.hosts["far"].machine.handle(Tick(), Now(net.now, net.now))
        return [(0.01, packet)]

    net.route = failing
    net.run(NOON - 1)
    assert entries(net, Committed)[0].contracts and "cannot be read" in dict(net.hosts["far"].warnings)["refused"]


def test_a_late_meter_shares_in_what_is_left_by_a_new_entry(run, tmp_path):
    net = network(market={"sharing": True}, timing={"tick_seconds": 60})
    only(
        net, lambda sender, receiver, message: message.kind != "offer" and (sender, message.kind) != ("far", "metered")
    )
    net.run(NOON + HOUR + 240)
    assert statement(net, NOON).sold_wh == 0
    net.run(NOON + HOUR + 390)
    assert statement(net, NOON).shared_sold_wh == 2000

    only(net, lambda *_: True)
    net.run(NOON + HOUR + 600)
    assert statement(net, NOON, "far").shared_bought_wh == 3000 and statement(net, NOON).sold_wh == 5000
    assert not any(record.kind == "unsettled" and record.slot == NOON for record in net.hosts[PCC].state.values())
    assert replays(run, net, tmp_path)


def test_a_home_that_is_away_for_longer_than_sharing_lasts_leaves_a_ledger_that_replays(run, tmp_path, monkeypatch):
    monkeypatch.setattr(billing, "SHARING_ENDS_S", 2 * HOUR)
    net = network(market={"sharing": True}, timing={"tick_seconds": 600})
    net.run(NOON)
    only(net, lambda sender, receiver, message: "far" not in (sender, receiver))
    net.run(NOON + 6 * HOUR)
    only(net, lambda *_: True)
    net.run(NOON + 7 * HOUR + 30)

    shared_wh = [statement(net, NOON + hour * HOUR, "far").shared_bought_wh for hour in (2, 5)]
    assert shared_wh == [0, 3000] and replays(run, net, tmp_path)
    assert not any(event == "false bill" for host in net.hosts.values() for event, _ in host.warnings)


@pytest.mark.parametrize("order", [("sun", "near", "far"), ("far", "near", "sun")])
def test_after_an_outage_price_and_shares_do_not_depend_on_who_reports_first(order):
    net = network(market={"sharing": True, "seller_share": "scarcity"}, timing={"tick_seconds": 600})
    net.run(NOON)
    net.crash(PCC)
    net.run(NOON + 4 * HOUR - 1200)
    net.boot(PCC)
    back = net.now + 1200
    only(net, lambda sender, receiver, message: message.kind != "metered" or net.now >= back + 40 * order.index(sender))
    net.run(back + 900)

    near, far = (statement(net, NOON + HOUR, name) for name in ("near", "far"))
    assert (near.bought_wh, far.bought_wh, near.paid_neighbours) == (1667, 3333, 1667 * 200_000)


def test_an_impossible_price_in_an_outlook_is_dropped():
    net = planning()
    net.crash(PCC)
    net.run(NOON + 3001)
    prices = net.setup.prices(NOON + HOUR)["far"]
    opening = Open(slot=NOON + HOUR, prices=prices, outlook=[replace(prices, retail_micro=10**400)] * 24)
    net.publish(PCC, seal(net.hosts[PCC].identity, "far", opening))
    net.run(net.now + 1)
    assert net.hosts["far"].machine.dropped["malformed"] == 1


def test_a_home_whose_own_configuration_does_not_agree_is_not_shared_with():
    net = network(market={"sharing": True}, timing={"tick_seconds": 600})
    net.site = net.site.replace(market={})
    net.crash("far")
    net.boot("far")
    only(net, lambda sender, receiver, message: message.kind != "offer")
    net.run(NOON + HOUR + 60)
    assert [statement(net, NOON, name).shared_bought_wh for name in ("near", "far")] == [2000, 0]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"price_micro": 400_000}, "more than at the retail"),
        ({"energy_wh": 2001}, "more than the meter"),
        ({"buyer": "far"}, "not between"),
    ],
)
def test_a_home_notices_a_false_share(change, reason):
    net = network(market={"sharing": True}, timing={"tick_seconds": 600})

    def cheating(sender, receiver, packet):
        message = body(packet)
        if isinstance(message, Billed) and receiver == "near":
            bill = replace(message.bill, shared=tuple(replace(each, **change) for each in message.bill.shared))
            packet = seal(net.hosts[PCC].identity, receiver, message.model_copy(update={"bill": bill}))
        return [] if message.kind == "offer" else [(0.01, packet)]

    net.route = cheating
    net.run(NOON + HOUR + 60)
    assert any(event == "false bill" and reason in text for event, text in net.hosts["near"].warnings)


def test_a_home_notices_a_share_above_its_own_cap():
    sun, *others = street()["customers"]
    net = network(market={"sharing": True}, timing={"tick_seconds": 600})
    net.site = net.site.replace(customers=[sun | {"price_cap": 0.1}, *others])
    net.crash("sun")
    net.boot("sun")
    only(net, lambda sender, receiver, message: message.kind != "offer")
    net.run(NOON + HOUR + 60)
    assert any(event == "false bill" and "above the cap" in text for event, text in net.hosts["sun"].warnings)


def test_replay_notices_a_pcc_that_keeps_what_it_should_have_shared(run, tmp_path):
    net = network(market={"sharing": True}, timing={"tick_seconds": 600})
    only(net, lambda sender, receiver, message: message.kind != "offer")
    net.run(NOON + HOUR + 60)

    def unshared(entry):
        return entry.model_copy(update={"shares": False, "bills": [replace(bill, shared=()) for bill in entry.bills]})

    stored = [unshared(each) if isinstance(each, Settled) else each for each in net.hosts[PCC].entries]
    assert "shared" in run("replay", save(net, tmp_path / "ledger.sqlite", stored=stored), expect=1).err


@pytest.mark.parametrize(("rating_kva", "has_discount"), [(100, False), (2, True)])
def test_a_discount_is_paid_only_where_a_limit_has_a_price(rating_kva, has_discount):
    grid = street()["grid"] | {"transformer": {"rating_kva": rating_kva}}
    net = planning(market=PLANNING["market"] | {"alpha": 0.2}, grid=grid)
    net.run(NOON)
    commit, day = entries(net, Committed)[0], entries(net, Planned)[0].day
    discounts = [each.contract.discount_micro for each in commit.contracts]
    assert (min(discounts) > 0) == has_discount and max(discounts) <= day.shadow_price_micro and commit.alpha <= 0.2


def stampeding(retail_price, feed_in_price, stored_wh=0):
    """Three batteries of 5 kW behind 10 kVA, beside houses of 1 kW. The two hours from 14:00 tempt them all."""
    battery = {"capacity_kwh": 20, "power_kw": 5}
    homes = [{"id": name, "bus": "b1", "load_kw": 1, "battery": battery} for name in ("sun", "near", "far")]
    tariff = {
        key: [{"from": "14:00", "price": then}, {"from": "16:00", "price": otherwise}]
        for key, (otherwise, then) in {"retail_price": retail_price, "feed_in_price": feed_in_price}.items()
    }
    grid = street()["grid"] | {"transformer": {"rating_kva": 10}}
    net = planning(customers=homes, grid=grid, tariffs={"all": tariff}, timing={"tick_seconds": 900})
    for house in net.houses.values():
        house.stored_wh = stored_wh
    return net


@pytest.mark.parametrize(
    "prices", [((0.4, 0.1), (0.02, 0.02)), ((0.2, 0.9), (0.02, 0.7), 20_000)], ids=["import", "export"]
)
def test_the_plan_holds_the_transformer_each_day_in_hours_that_tempt_every_battery(prices):
    net = stampeding(*prices)
    net.run(NOON + 3 * 24 * HOUR)
    planned_w = [abs(each.day.exchange_w[0]) for each in entries(net, Planned)]
    assert max(planned_w) < 10_000 and min(planned_w[2::24]) > 9000
    assert all(each.plan_rounds for each in entries(net, Committed))


@pytest.mark.parametrize("event", ["none", "it had just restarted", "new reserves"])
@pytest.mark.parametrize("dies_after", [5.2, 24.2])
def test_with_the_pcc_dead_batteries_do_not_all_buy_at_once(dies_after, event):
    net = stampeding((0.4, 0.1), (0.02, 0.02))
    net.run(NOON + (dies_after - 0.7) * HOUR)
    if event == "it had just restarted":
        restart(net, PCC)
    net.run(NOON + dies_after * HOUR)
    net.crash(PCC)
    net.run(NOON + 26 * HOUR)
    before_wh = sum(house.import_wh for house in net.houses.values())
    net.run(NOON + 26 * HOUR + 60)
    for name in net.houses if event == "new reserves" else ():
        net._handle(name, net.hosts[name].machine, Choices(keep_share=0.3))
    net.run(NOON + 28 * HOUR)
    assert sum(house.import_wh for house in net.houses.values()) - before_wh == pytest.approx(2 * 3000, abs=10)


@pytest.mark.parametrize(("stops", "starts"), [(1.7, 1.7), (2.7, 2.7), (0, 5)])
def test_the_plan_still_holds_the_transformer_after_the_pcc_was_away_in_those_hours(stops, starts):
    net = stampeding((0.4, 0.1), (0.02, 0.02))
    net.run(NOON + (24 + stops) * HOUR)
    net.crash(PCC)
    net.run(NOON + (24 + starts) * HOUR)
    net.boot(PCC)
    net.run(NOON + 3 * 24 * HOUR)
    later = [each.day for each in entries(net, Planned) if each.slot >= NOON + 36 * HOUR]
    assert all(day.rounds for day in later) and 9000 < max(-day.exchange_w[0] for day in later) < 10_000
