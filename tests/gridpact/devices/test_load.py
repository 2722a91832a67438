"""Chargers and heat pumps, through stand-ins for evcc and Home Assistant, and relays on a real Mosquitto."""

from contextlib import asynccontextmanager

import pytest

from gridpact.customer import Customer
from gridpact.errors import InputError
from gridpact.schema import parse

from helpers import needs_mosquitto
from support.flexible import CAR, HEAT
from support.hardware import driving, first_reading
from support.home_broker import home_broker
from support.hubs import Evcc, HomeAssistant, Premises, home_assistant_settings, serving
from support.relays import SG_READY
from support.wall_clock import until


async def follow(load, power_w, condition):
    await until(lambda: load.command(power_w) or condition())


@asynccontextmanager
async def charger(kind, home, hub=None, store=None, **more):
    async with serving(hub := hub or (Evcc if kind == "evcc" else HomeAssistant)(home)) as url:
        settings = {"driver": "evcc", "url": url, "poll_seconds": 0.05, "control": True}
        settings = settings if kind == "evcc" else home_assistant_settings(url)["car"]
        async with driving({"flexible": [CAR]}, store=store, loads={"car": settings | more}) as load:
            yield load, hub


@pytest.mark.parametrize("kind", ["evcc", "home-assistant"])
async def test_a_charger_takes_a_current_is_told_only_of_changes_and_charges_at_once_when_let_go(kind):
    async with charger(kind, home := Premises()) as (load, _):
        await follow(load, None, lambda: load.read() and load.read().power_w == 11_040)
        for power_w, amperes in (5500, 8), (0, 0), (100_000, 16), (4140, 6):
            await follow(load, power_w, lambda amperes=amperes: load.read().power_w == 690 * amperes)

        calls, reading = list(home.calls), load.read()
        await follow(load, 4200, lambda: load.read().connected_s > reading.connected_s + 0.5)
        assert home.calls == calls and load.read().obeys and load.warnings == []
        await follow(load, 0, lambda: not load.read().power_w)
    assert [call.split()[-1].split("/")[-1].removesuffix(".0") for call in home.calls[-2:]] == [
        "16",
        "now" if kind == "evcc" else "on",
    ]


@pytest.mark.parametrize("kind", ["evcc", "home-assistant"])
async def test_a_charger_that_does_not_stop_is_reported_and_not_counted_on(kind):
    async with charger(kind, Premises(is_deaf=True), obey_seconds=0.5) as (load, _):
        await follow(load, 0, lambda: load.read() and not load.read().obeys)
    assert "car does not obey: it draws 11040 W when told 0 W" in load.warnings[0]


@pytest.mark.parametrize("kind", ["evcc", "home-assistant"])
async def test_a_driver_says_when_it_knows_nothing_of_a_car_from_before_it_started(kind):
    async with charger(kind, home := Premises()) as (load, _):
        reading = await first_reading(load)
        assert reading.was_found == reading.is_summed == (kind == "home-assistant")

        home.is_plugged_in = False
        await until(lambda: load.read().connected_s is None)
        home.is_plugged_in = True
        await until(lambda: load.read().connected_s is not None)
        assert not load.read().was_found


async def test_a_car_that_takes_nothing_counts_as_full_and_may_wake():
    async with charger("evcc", home := Premises(is_car_full=True), obey_seconds=0.5) as (load, evcc):
        await follow(load, 5000, lambda: load.read() and load.read().room_wh == 0)
        reading = load.read()
        assert (reading.level_wh, reading.obeys) == (1500, True) and 600 < reading.connected_s < 660

        await follow(load, 0, lambda: evcc.loadpoint["maxCurrent"] == 16)
        home.is_car_full = False
        await follow(load, 0, lambda: load.read().room_wh is None and evcc.loadpoint["mode"] == "off")
        home.is_plugged_in = False
        await follow(load, 0, lambda: load.read().connected_s is None and evcc.loadpoint["mode"] == "now")
    assert load.warnings == []


@pytest.mark.parametrize("kind", ["evcc", "home-assistant"])
async def test_a_release_that_fails_is_tried_again(kind):
    async with charger(kind, home := Premises()) as (load, hub):
        await follow(load, 0, lambda: load.control.order and load.control.is_told and not load.read().power_w)
        hub.is_refusing, hub.changes = True, {"input_boolean.charger": ("unavailable", {})}
        since = load.read().connected_s
        await follow(load, 0, lambda: load.read().connected_s > since + 0.2)
        await follow(load, None, lambda: load.warnings)
        hub.is_refusing, hub.changes = False, {}
        await follow(load, None, lambda: home.car_w == 11_040)


async def test_the_owners_highest_current_is_never_exceeded_and_is_put_back_after_a_crash(tmp_path):
    evcc, store = Evcc(Premises()), str(tmp_path / "node.sqlite")
    evcc.loadpoint["maxCurrent"] = 15
    async with charger("evcc", None, evcc, store) as (load, _):
        for power_w, amperes in (5500, 8), (11_000, 15), (4140, 6):
            await follow(load, power_w, lambda amperes=amperes: evcc.premises.amperes == amperes)
        notes = {path: path.read_text() for path in tmp_path.iterdir()}
    assert evcc.loadpoint["maxCurrent"] == 15 and not [call for call in evcc.premises.calls if call.endswith("/16")]

    evcc.loadpoint["maxCurrent"] = 6
    for path, text in notes.items():
        path.write_text(text)
    async with charger("evcc", None, evcc, store) as (load, _):
        await until(lambda: evcc.loadpoint["maxCurrent"] == 15)


async def test_a_charger_that_allows_far_less_than_its_rating_is_not_steered():
    (evcc := Evcc(Premises())).loadpoint["maxCurrent"] = 10
    async with charger("evcc", None, evcc) as (load, _):
        await follow(load, 0, lambda: load.warnings and evcc.premises.amperes == 10)
        assert "allows 6.9 kW" in load.warnings[0] and not load.read().obeys


async def test_a_charger_that_resets_itself_when_its_car_leaves_stays_trusted():
    async with charger("evcc", home := Premises()) as (load, evcc):
        await follow(load, 0, lambda: evcc.loadpoint["mode"] == "off")
        since = load.read().connected_s
        await follow(load, 0, lambda: load.read().connected_s > since + 0.2)
        home.is_plugged_in, evcc.loadpoint["mode"] = False, "pv"
        await follow(load, 0, lambda: evcc.loadpoint["mode"] == "now")
        assert load.read().obeys and load.warnings == []


async def test_what_the_owner_sets_by_hand_stays():
    async with charger("evcc", Premises()) as (load, evcc):
        await follow(load, 0, lambda: evcc.loadpoint["mode"] == "off")
        since = load.read().connected_s
        await follow(load, 0, lambda: load.read().connected_s > since + 0.3)
        evcc.loadpoint["mode"] = "minpv"
        await follow(load, 0, lambda: not load.read().obeys)
    assert evcc.loadpoint["mode"] == "minpv" and "something else has changed" in load.warnings[0]


async def test_with_control_off_a_load_is_only_read():
    async with charger("evcc", home := Premises(), control=False) as (load, _):
        await follow(load, 5000, load.read)
        assert not load.read().obeys
    assert home.calls == []


async def test_a_heat_pump_in_evcc_can_only_run_early():
    async with serving(Evcc(home := Premises(), has_heat_pump=True)) as url:
        settings = {"driver": "evcc", "url": url, "poll_seconds": 0.05, "control": True}
        async with driving({"flexible": [HEAT]}, loads={"heat-pump": settings}) as load:
            assert (load.load.shifts, (await first_reading(load)).level_wh) == ("early", 0)
            await follow(load, 4000, lambda: load.read().level_wh > 0 and home.heat_w == 3000)
    assert home.calls[-1] == "POST /api/loadpoints/1/mode/off"


@needs_mosquitto
async def test_sg_ready_never_has_both_relays_on_and_each_has_a_last_will(tmp_path):
    relays = []

    def state():
        relays.append((home.heard.get("dim/set"), home.heard.get("boost/set")))
        return relays[-1]

    heat = {"flexible": [HEAT | {"least_run_minutes": 0}]}
    async with (
        home_broker(tmp_path) as home,
        driving(heat, loads={"heat-pump": SG_READY}, home_broker=home.settings) as load,
    ):
        await until(lambda: state() == (b"OFF", b"OFF"))
        await follow(load, 0, lambda: state() == (b"ON", b"OFF") and load.read().level_wh < 0)
        await follow(load, 4000, lambda: state() == (b"OFF", b"ON"))
        await follow(load, 0, lambda: state() == (b"ON", b"OFF"))

        # As a crash would, with no word from the driver.
        for link in load._endpoint._links:
            link._online._socket.shutdown(2)
        await until(lambda: state() == (b"OFF", b"OFF"))
    assert (b"ON", b"ON") not in relays and (load.load.shifts, load.revert_s) == ("both", 30)


@needs_mosquitto
async def test_a_relay_that_does_not_repeat_its_order_is_not_counted_on(tmp_path):
    def relay(word):
        return [{"topic": "relay/set", "value": word, "state_topic": "relay"}]

    settings = {"driver": "mqtt", "control": True, "obey_seconds": 1, "off": relay("OFF"), "release": relay("ON")}
    async with home_broker(tmp_path) as home:
        home.say({"relay": "on"})
        async with driving({"flexible": [HEAT]}, loads={"heat-pump": settings}, home_broker=home.settings) as load:
            await follow(load, 0, lambda: load.read() and not load.read().obeys)
            await until(lambda: home.heard["relay/set"] == b"ON")
    assert load.load.shifts == "late" and "relay/set does not take OFF" in " ".join(load.warnings)


@pytest.mark.parametrize(
    ("loads", "message"),
    [
        ({"van": {"driver": "evcc", "url": "http://evcc.local"}}, 'no flexible load has the id "van"'),
        ({"car": SG_READY}, "a car needs power_w and connected"),
        ({"heat-pump": {"driver": "mqtt", "control": True}}, "say how to switch it off or on"),
        ({"heat-pump": SG_READY | {"release": []}}, "release is missing"),
        ({"car": home_assistant_settings("https://hub")["car"] | {"off": [{"entity": "light.a"}]}}, "cannot be set"),
        ({"car": home_assistant_settings("https://hub")["car"] | {"off": [{"entity": "number.a"}]}}, "has no power"),
    ],
)
def test_wrong_settings_are_named(loads, message):
    customer = {"id": "a", "bus": "b", "flexible": [CAR, HEAT], "home_broker": {"url": "mqtt://localhost"}}
    with pytest.raises(InputError, match=message):
        parse(Customer, customer | {"loads": loads}, source="site.toml")
