"""Meters that give their voltages."""

import pytest

from gridpact.devices.meters.p1 import P1Decoder
from gridpact.devices.meters.sml import SmlDecoder

from helpers import needs_mosquitto
from support.hardware import ModbusDevice, at, driving, first_reading, model, signed, sml_frame, sunspec, words_of
from support.home_broker import home_broker
from support.hubs import replying
from support.wall_clock import until


def test_telegrams_and_frames():
    lines = "1-0:1.7.0(00.500*kW)", "1-0:32.7.0(231.4*V)", "1-0:52.7.0(2?9.0*V)", "1-0:72.7.0(240*V)"
    frame = sml_frame(((16, 7, 0), 27, 0, 500), ((32, 7, 0), 35, -1, 2314), ((72, 7, 0), 35, 0, 240))
    for decoder, data in (P1Decoder(None), signed(*lines)), (SmlDecoder(), frame):
        decoder.add(data)
        values = decoder.next_values()
        assert (values.power_w, values.voltages_v) == (500, [pytest.approx(231.4), None, 240])


@pytest.mark.parametrize(
    ("block", "voltages_v"),
    [
        (
            model(203, 105, at8=2301, at9=2402, at10=2203, at15=-1, at18=1, at22=0, at46=[0, 9], at54=0),
            (230.1, 240.2, 220.3),
        ),
        (model(211, 124, at12=words_of(">f", 233.5), at28=words_of(">f", 640), at68=words_of(">f", 9)), (233.5,)),
    ],
)
async def test_sunspec(block, voltages_v):
    async with (device := ModbusDevice(sunspec(block))), driving(meter=at(device)) as meter:
        assert (await first_reading(meter)).voltages_v == pytest.approx(voltages_v)


@pytest.mark.parametrize(
    ("said", "read"), [([231, 232, 233], (231, 232, 233)), ([0, 232, 9], (232,)), ([231, 232], ())]
)
async def test_only_one_live_phase_or_all_three_count(said, read):
    reply = {"active_power_w": 1, "total_power_import_kwh": 9, "total_power_export_kwh": 3}
    reply |= {f"active_voltage_l{phase}_v": volts for phase, volts in enumerate(said, 1)}
    async with (
        replying({"/api/v1/data": reply}) as url,
        driving(meter={"driver": "http", "url": url, "preset": "homewizard-p1"}) as meter,
    ):
        assert (await first_reading(meter)).voltages_v == read


@needs_mosquitto
async def test_mqtt(tmp_path):
    settings = {"driver": "mqtt", "power_w": "it/power", "voltages_v": {"topic": "it/decivolts", "scale": 0.1}}
    async with home_broker(tmp_path) as home:
        home.say({"it/power": 600, "it/decivolts": 2290})
        async with driving(meter=settings, home_broker=home.settings) as meter:
            await until(lambda: (reading := meter.read()) and reading.voltages_v)
            assert (meter.read().active_w, meter.read().voltages_v) == (-600, (229,))
