"""Inverters on a home's own Mosquitto."""

from gridpact.devices.readings import Command, InverterReading

from helpers import needs_mosquitto
from support.hardware import driving
from support.home_broker import home_broker
from support.wall_clock import until


@needs_mosquitto
async def test_a_setpoint_is_published_with_its_lifetime_and_withdrawn_on_shutdown(tmp_path):
    settings = {"driver": "mqtt", "pv_w": "pv", "battery_w": "bat", "charge_percent": "soc", "setpoint_topic": "set"}
    settings["status_topic"] = "up"
    battery = {"battery": {"capacity_kwh": 8, "power_kw": 4}}
    async with home_broker(tmp_path) as home:
        home.say({"pv": 900, "bat": -400, "soc": 25})
        async with driving(battery, inverter=settings, home_broker=home.settings) as inverter:
            await until(
                lambda: inverter.command(Command(1, 2, 3)) or inverter.read() == InverterReading(900, 0, -400, 2000)
            )
        async with driving(battery, inverter=settings | {"control": True}, home_broker=home.settings) as inverter:
            assert "set" not in home.heard
            await until(inverter.read)
            await until(lambda: inverter.command(Command(1500.2, None, 0)) or home.json("set").get("battery_w"))
            expected = {"battery_w": 1500, "pv_limit_w": None, "reactive_var": 0, "valid_seconds": 60}
            assert home.json("set") == {"version": 1, "active": True, **expected}
            home.say({"up": "offline"})
            await until(lambda: inverter.command(Command(0, None, 0)) or home.json("set")["battery_w"] is None)
        await until(lambda: home.json("set") == {"version": 1, "active": False})
