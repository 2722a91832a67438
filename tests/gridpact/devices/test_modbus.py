from gridpact.devices.readings import MeterReading

from support.hardware import ModbusDevice, at, driving, first_reading, model, sunspec, words_of
from support.wall_clock import until


async def test_a_sunspec_meter_takes_its_makers_sign_and_reconnects():
    block = model(203, 105, at18=-150, at22=1, at38=words_of(">I", 0), at46=words_of(">I", 900), at54=1)
    device = ModbusDevice(sunspec(block))
    async with driving(meter=at(device, power_scale=-1, stale_seconds=0.5)) as meter:
        for _ in range(2):
            await until(lambda: meter.read() is None and meter.trouble)
            async with device:
                assert await first_reading(meter) == MeterReading(9000, 0, -1500)


async def test_a_meter_is_described_by_a_table():
    words = [0] * 80
    for address, value in {0x34: -2000, 0x3C: 100, 0x48: 12.5, 0x4A: 3.25}.items():
        words[address : address + 2] = words_of(">f", value)
    words[:2] = words_of(">i", -12_345)[::-1]
    table = {"low_word_first": True, "power_w": {"address": 0, "type": "int32", "scale": 0.1}}

    async with ModbusDevice(words, 0) as device:
        async with driving(meter=at(device, "modbus", model="sdm630")) as meter:
            assert await first_reading(meter) == MeterReading(12_500, 3250, 2000, -100)
        async with driving(meter=at(device, "modbus", table=table), start_wh=(7, 8)) as meter:
            await until(lambda: (reading := meter.read()) and reading.export_wh > 8)
            assert (meter.read().import_wh, meter.read().active_w) == (7, 1234.5)


async def test_a_meter_that_sends_its_sentinel_goes_stale():
    table = {"power_w": {"address": 0, "type": "int32"}}
    async with ModbusDevice(words_of(">i", 3000), 0) as device:
        async with driving(meter=at(device, "modbus", table=table, stale_seconds=0.3)) as meter:
            await until(meter.read)
            device.words[:] = 0x8000, 0
            await until(lambda: meter.read() is None)
        assert device.writes == []
