import time

import pytest

from gridpact.devices.settings import Devices
from gridpact.errors import InputError
from gridpact.schema import parse

from helpers import needs_mosquitto
from support.hardware import driving
from support.home_broker import home_broker
from support.wall_clock import until

PRESETS = {
    "evcc": {"it/site/grid/power": "600"},
    "tasmota": {"tele/it/SENSOR": {"ENERGY": {"Power": [100, 700, -200]}}},
    "shelly-em": {f"shellies/it/emeter/0/{k}": v for k, v in {"power": 600, "total": 9, "total_returned": 4}.items()},
    "shelly-3em": {f"shellies/it/emeter/{phase}/power": 200 * phase for phase in range(3)},
    "shelly-pro-em": {
        "it/status/em1:0": {"act_power": 600},
        "it/status/em1data:0": {"total_act_energy": 9, "total_act_ret_energy": 4},
    },
    "shelly-pro-3em": {"it/status/em:0": {"total_act_power": 600}},
}


@needs_mosquitto
@pytest.mark.parametrize("preset", PRESETS)
async def test_a_preset_reads_its_device(tmp_path, preset):
    async with home_broker(tmp_path) as home:
        home.say(PRESETS[preset])
        async with driving(
            meter={"driver": "mqtt", "preset": preset, "topic": "it"}, home_broker=home.settings
        ) as meter:
            await until(meter.read)
            reading = meter.read()
    assert reading.active_w == -600 and meter.warnings == []
    assert (reading.import_wh, reading.export_wh) == (9, 4) if preset.endswith("-em") else reading.is_summed


@needs_mosquitto
async def test_a_quiet_meter_counts_while_it_is_online_and_a_dead_one_does_not(tmp_path):
    settings = {"driver": "mqtt", "power_w": {"topic": "p", "scale": 1000}, "status_topic": "s", "stale_seconds": 0.3}
    async with home_broker(tmp_path) as home, driving(meter=settings, home_broker=home.settings) as meter:
        await until(lambda: home.say({"p": 36}) or meter.read())
        await until(lambda: meter.read() is None)

        home.say({"s": "online", "p": 0})
        await until(lambda: (reading := meter.read()) and reading.active_w == 0)
        since, counted_wh = time.monotonic(), meter.read().import_wh
        await until(lambda: time.monotonic() > since + 1 or not meter.read())
        assert meter.read().import_wh == counted_wh > 0

        for junk in "unavailable", "NaN", "[" * 5000, '{"a": 1}', "":
            meter.warnings.clear()
            home.say({"p": junk})
            await until(lambda: meter.warnings)
            assert meter.read() is None
            await until(lambda: home.say({"p": 0}) or meter.read())
        home.say({"s": "offline"})
        await until(lambda: meter.read() is None)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"meter": {"driver": "p2"}}, "must be one of 'p1'"),
        ({"meter": {"address": "/dev/ttyUSB0"}}, "needs a 'driver'"),
        ({"meter": {"driver": "p1", "address": "COM3"}}, 'meter: address is "COM3"; give a serial port'),
        ({"meter": {"driver": "p1", "address": "tcp://127.0..1:23"}}, "give a serial port"),
        ({"meter": {"driver": "p1", "adress": "/dev/ttyUSB0"}}, 'did you mean "address"'),
        ({"meter": {"driver": "modbus", "address": "/dev/ttyUSB0"}}, "either a model or a table"),
        ({"meter": {"driver": "mqtt", "power_w": "a/#"}}, "no \\+ or #"),
        ({"meter": {"driver": "mqtt", "power_w": "a"}}, "home_broker is missing"),
        ({"inverter": {"driver": "mqtt", "pv_w": "a", "control": True}}, "setpoint_topic"),
    ],
)
def test_wrong_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        parse(Devices, settings, source="node.toml")
