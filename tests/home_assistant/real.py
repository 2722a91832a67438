"""The drivers against a real Home Assistant, on loopback. `make home-assistant` installs it and runs this."""

import os
import subprocess
from pathlib import Path

import pytest

from gridpact.devices.protocols.http import Client
from gridpact.devices.readings import Command
from testbed.processes import free_port, is_listening

from helpers import wait_for
from support.flexible import CAR
from support.hardware import driving, first_reading
from support.hubs import home_assistant_settings
from support.wall_clock import until

HERE = Path(__file__).parent
BATTERY = {"battery": {"capacity_kwh": 10, "power_kw": 5}}


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("hass"), free_port()
    (folder / "configuration.yaml").write_text((HERE / "configuration.yaml").read_text().replace("PORT", str(port)))
    with subprocess.Popen([os.environ["HASS_PYTHON"], HERE / "start.py", folder], stdout=subprocess.PIPE) as hass:
        try:
            token = hass.stdout.readline().decode()
            assert token and wait_for(lambda: is_listening(port))
            yield home_assistant_settings(f"http://127.0.0.1:{port}", token=token.strip())
        finally:
            hass.kill()


async def follow(driver, command, condition):
    await until(lambda: driver.command(command) or (driver.read() and condition(driver.read())), 20)


async def test_a_meter_is_read_in_kw_until_its_sensor_is_unavailable(settings):
    own, route = Client(settings["meter"]["url"], settings["meter"]["token"]), "/api/services/input_boolean/toggle"
    async with driving(meter=settings["meter"] | {"stale_seconds": 1}) as meter:
        assert (await first_reading(meter)).active_w == -840
        await own.call("POST", route, {"entity_id": "input_boolean.meter_works"})
        await until(lambda: meter.read() is None and "sensor.grid is unavailable" in meter.trouble)
        await own.call("POST", route, {"entity_id": "input_boolean.meter_works"})
        await until(meter.read)


@pytest.mark.parametrize("select", ["input_select.battery_mode", "select.mode"])
async def test_a_battery_follows_a_number_and_a_select_and_is_let_go(settings, select):
    def state(option, *more):
        return [*more, {"entity": select, "value": option}]

    power = {"entity": "input_number.battery_power"}
    own = {"charge": state("Charge", power), "discharge": state("Discharge", power), "release": state("Self-use")}
    async with driving(BATTERY, inverter=settings["inverter"] | own) as inverter:
        await follow(
            inverter, Command(-1234, None, 0), lambda it: (it.pv_w, it.battery_w, it.stored_wh) == (500, -1200, 4000)
        )
        await follow(inverter, Command(9000, None, 0), lambda it: it.battery_w == 5000)
    async with driving(BATTERY, inverter=settings["inverter"] | {"control": False}) as observer:
        await follow(observer, None, lambda it: it.battery_w == 0)
    assert inverter.warnings == []


async def test_a_number_takes_a_fixed_value_and_an_option_that_does_not_exist_is_reported(settings):
    own = {"charge": [{"entity": "number.power", "value": 2}, {"entity": "select.mode", "value": "Charge"}]}
    own |= {"discharge": [], "hold": [{"entity": "select.mode", "value": "Rest"}]}
    async with driving(BATTERY, inverter=settings["inverter"] | own) as inverter:
        await follow(inverter, Command(-5000, None, 0, battery_mode="charge"), lambda it: it.battery_w == -2000)
        await follow(
            inverter, Command(0, None, 0, battery_mode="hold"), lambda it: "battery" in it.ignores and not it.battery_w
        )
    assert "select.mode refuses Rest" in inverter.warnings[0]


@pytest.mark.parametrize("switch", ["input_boolean.charger", "switch.charger"])
async def test_a_charger_follows_a_current_and_a_switch(settings, switch):
    own = {"off": [{"entity": switch, "value": "off"}]}
    own |= {"on": [{"entity": "input_number.current"}, {"entity": switch, "value": "on"}]}
    async with driving({"flexible": [CAR]}, loads={"car": settings["car"] | own}) as car:
        for power_w, amperes in (5500, 8), (0, 0), (None, 16), (0, 0), (4140, 6):
            await follow(car, power_w, lambda it, amperes=amperes: it.power_w == 690 * amperes)
    assert car.warnings == []


@pytest.mark.parametrize(
    ("change", "cause"), [({"token": "no"}, "check the token"), ({"power_w": "sensor.x"}, "not exist")]
)
async def test_a_wrong_token_or_entity_is_named(settings, change, cause):
    async with driving(meter=settings["meter"] | change) as meter:
        await until(lambda: cause in meter.trouble)
