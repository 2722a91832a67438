"""Inverters and batteries that speak SunSpec, behind a real Modbus server."""

import pytest

from gridpact.devices.readings import Command, InverterReading

from support.hardware import ModbusDevice, at, driving, first_reading, model, solar_inverter, sunspec, words_of
from support.wall_clock import until

BATTERY = {"battery": {"capacity_kwh": 10, "power_kw": 5}, "inverter_kva": 10}


STORAGE = model(124, 24, at2=5000, at5=0, at8=4000, at12=10_000, at13=10_000, at15=0, at18=0, at22=-2, at25=-2)


async def follow(inverter, command, condition):
    await until(lambda: inverter.command(command) or condition())


@pytest.mark.parametrize("base", [0, 40_000, 50_000])
@pytest.mark.parametrize("end", [(0xFFFF, 0), (0, 0), ()], ids=["0xFFFF", "0x0000", "an exception"])
async def test_models_are_found_past_unknown_ones_however_the_chain_ends(base, end):
    words = sunspec(model(64_001, 300), *solar_inverter(3680), end=end)
    async with ModbusDevice(words, base) as device, driving(inverter=at(device)) as inverter:
        assert await first_reading(inverter) == InverterReading(3680)
    assert inverter.warnings == []


@pytest.mark.parametrize(
    ("block", "pv_w"),
    [
        (model(101, 50, at15=1), 0),
        (model(101, 50, at14=368), 0),
        (model(113, 60, at22=words_of(">f", 1234.5), at28=words_of(">f", float("nan"))), 1234.5),
        (model(701, 153, at10=25, at116=2), 2500),
    ],
    ids=["asleep", "no scale factor", "floats", "model 701"],
)
async def test_a_sentinel_is_never_scaled_into_a_power(block, pv_w):
    async with ModbusDevice(sunspec(block)) as device, driving(inverter=at(device)) as inverter:
        assert await first_reading(inverter) == InverterReading(pv_w)


async def test_nothing_is_written_until_control_is_switched_on():
    async with ModbusDevice(sunspec(*solar_inverter(5000))) as device, driving(inverter=at(device)) as inverter:
        await follow(inverter, Command(0, 1000, 0), inverter.read)
        device.words[device.index(103, 14)] = 400
        await follow(inverter, Command(0, 1000, 0), lambda: inverter.read().pv_w == 4000)
    assert device.writes == []


async def test_a_limit_has_a_revert_timer_is_renewed_before_that_ends_and_is_released_on_shutdown():
    async with ModbusDevice(sunspec(*solar_inverter(5000))) as device:
        async with driving(inverter=at(device, control=True, revert_seconds=2)) as inverter:
            await follow(inverter, Command(0, 2500, -1000), lambda: device.at(123, 22) == [1])
            assert device.at(123, 5, 7, 9, 15, 19, 21) == [2500, 2, 1, -100, 2, 1]

            device.words[device.index(103, 14)] = 250
            device.writes.clear()
            await follow(inverter, Command(0, 2500, -1000), lambda: device.writes and inverter.read().shed_w == 2500)
        assert device.at(123, 5, 9, 22) == [10_000, 0, 0]


async def test_a_setpoint_outlives_neither_a_crash_nor_a_stalled_node_where_there_is_no_timer():
    async with ModbusDevice(sunspec(*solar_inverter(5000, timer=0xFFFF))) as device:
        device.words[device.index(123, 5)], device.words[device.index(123, 9)] = 0, 1
        async with driving(inverter=at(device, control=True, revert_seconds=2)) as inverter:
            await until(lambda: device.at(123, 5, 9) == [10_000, 0])
            await follow(inverter, Command(0, 1000, 0), lambda: device.at(123, 5, 7, 9) == [1000, -1, 1])
            await until(lambda: device.at(123, 5, 9) == [10_000, 0])


async def test_a_steady_or_absent_command_is_not_written_again_and_again():
    async with ModbusDevice(sunspec(*solar_inverter(5000))) as device:
        async with driving(inverter=at(device, control=True)) as inverter:
            for command, switch in (None, 0), (Command(0, 2000, 0), 1):
                await follow(inverter, command, lambda on=switch: device.writes and device.at(123, 9) == [on])
                counts = []
                for tens in range(501, 506):
                    device.words[device.index(103, 14)] = tens
                    wobbling = command and Command(0, 1500 + tens, 0)
                    await follow(inverter, wobbling, lambda tens=tens: inverter.read().pv_w == 10 * tens)
                    counts.append(len(device.writes))
                assert len(set(counts)) == 1
        assert device.at(123, 9) == [0]


def tracker(name, watts):
    return [1, *(words_of(">16s", name.encode())), 0, 0, watts, *[0] * 8]


@pytest.mark.parametrize(
    "battery",
    [
        model(802, 62, at47=-1000, at63=0),
        model(160, 68, at4=0, at10=tracker("String 1", 6000) + tracker("StCha 3", 1000) + tracker("StDisCha 4", 0)),
        model(714, 68, at17=0, at20=0, at32=6000, at45=1, at57=-1000),
    ],
    ids=["802", "160", "714"],
)
async def test_a_hybrids_battery_is_read_and_driven_through_model_124(battery):
    async with ModbusDevice(sunspec(*solar_inverter(5000), STORAGE, battery)) as device:
        async with driving(BATTERY, inverter=at(device, control=True)) as inverter:
            assert await first_reading(inverter) == InverterReading(6000, 0, -1000, 4000)
            await follow(inverter, Command(2000, None, 0), lambda: device.at(124, 5, 12, 13) == [3, 4000, -4000])
            await follow(inverter, Command(-9000, None, 0), lambda: device.at(124, 12, 13) == [-10_000, 10_000])
            assert device.at(124, 15) == [60]
        assert device.at(124, 5, 12, 13) == [0, 10_000, 10_000]


async def test_a_storage_model_with_nothing_implemented_is_left_alone():
    async with ModbusDevice(sunspec(*solar_inverter(5000), model(124, 24))) as device:
        async with driving(BATTERY, inverter=at(device, control=True)) as inverter:
            await follow(inverter, Command(2000, 1000, 0), lambda: device.at(123, 5, 9) == [1000, 1])
            assert inverter.read().stored_wh is None and "does not report its battery" in inverter.trouble
        assert set(device.at(124, *range(2, 26))) == {-1}


async def test_a_battery_is_driven_through_model_704():
    controls = model(704, 65, **{f"at{offset}": 0 for offset in range(14, 59)})
    words = sunspec(model(701, 153, at10=-500, at116=0), model(713, 7, at4=50, at8=0), controls)
    async with ModbusDevice(words) as device:
        async with driving(BATTERY, inverter=at(device, control=True, storage_only=True)) as inverter:
            assert await first_reading(inverter) == InverterReading(0, 0, -500, 5000)
            await follow(inverter, Command(-3000, None, 800), lambda: device.at(704, 35) == [1])
            assert device.at(704, 14, 22, 23, 24, 25, 32, 36, 39, 46) == [0, 1, 1, -1, -3000, 60, 4, 800, 60]
        assert device.at(704, 14, 22, 35) == [0, 0, 0]


@pytest.mark.parametrize(
    ("words", "advice"), [([0] * 10, "switch SunSpec on"), (sunspec(*solar_inverter(0)), "is no meter")]
)
async def test_the_wrong_device_is_named_as_such(words, advice):
    async with ModbusDevice(words) as device, driving(meter=at(device)) as meter:
        await until(lambda: meter.warnings)
        assert advice in meter.trouble and meter.read() is None


async def test_one_refused_register_holds_up_no_other_control_and_no_release():
    async with ModbusDevice(sunspec(*solar_inverter(5000), STORAGE, model(802, 62, at47=0, at63=0))) as device:
        async with driving(BATTERY, inverter=at(device, control=True)) as inverter:
            await follow(inverter, Command(500, 500, 0), lambda: device.at(123, 9) == [1])
            device.refused.add(device.base + device.index(124, 12))
            await follow(inverter, Command(900, 1100, 0), lambda: device.at(123, 5) == [2000])
        assert device.at(123, 5, 9) == [10_000, 0] and device.at(124, 5) == [0] and "refuses" in inverter.trouble


async def test_a_battery_and_a_limit_that_are_not_the_nodes_keep_their_settings():
    async with ModbusDevice(sunspec(*solar_inverter(5000), STORAGE)) as device:
        device.words[device.index(123, 5)], device.words[device.index(124, 5)] = 7000, 2
        async with driving(may_curtail=False, inverter=at(device, control=True)) as inverter:
            await follow(inverter, Command(0, None, 500), lambda: device.at(123, 22) == [1])
        assert device.at(123, 5, 22) == [7000, 0] and device.at(124, 5) == [2]


async def test_a_grid_operators_limit_is_kept_and_never_exceeded():
    async with ModbusDevice(sunspec(*solar_inverter(5000))) as device:
        device.words[device.index(123, 5)], device.words[device.index(123, 9)] = 7000, 1
        async with driving(inverter=at(device, control=True)) as inverter:
            await follow(inverter, Command(0, 3000, 0), lambda: device.at(123, 5, 7, 9) == [3000, 0, 1])
            await follow(inverter, Command(0, 9000, 0), lambda: device.at(123, 5) != [3000])
            await follow(inverter, Command(0, 2000, 0), lambda: device.at(123, 5) == [2000])
        assert device.at(123, 5, 7, 9) == [7000, 0, 1] and "a limit of 70 %" in inverter.warnings[0]
    assert max(words[0] for address, words in device.writes if address == device.base + device.index(123, 5)) == 7000


@pytest.mark.parametrize("ceiling", [3000, 7000])
async def test_a_grid_operators_limit_and_its_timer_outlast_a_crash(ceiling, tmp_path):
    async with ModbusDevice(sunspec(*solar_inverter(5000))) as device:
        for offset, word in {5: ceiling, 7: 7200, 9: 1}.items():
            device.words[device.index(123, offset)] = word
        settings = {"inverter": at(device, control=True), "store": str(tmp_path / "node.sqlite")}
        async with driving(**settings) as inverter:
            await follow(inverter, Command(0, 1000, 0), lambda: device.at(123, 5) == [1000])
            notes = {path: path.read_text() for path in tmp_path.iterdir()}

        device.words[device.index(123, 5)] = 1000
        for path, text in notes.items():
            path.write_text(text)
        async with driving(**settings):
            await until(lambda: device.at(123, 5) != [1000])
        assert device.at(123, 5, 7, 9) == [ceiling, 7200, 1]


@pytest.mark.parametrize(
    "others",
    [{(123, 22): 1, (123, 15): 50}, {(123, 14): 1}, {(126, 3): 1}, {(123, 19): 0xFFFF}],
    ids=["a fixed value", "a power factor", "a curve", "no timer"],
)
async def test_reactive_power_that_is_or_could_be_taken_for_somebody_elses_is_never_written(others):
    async with ModbusDevice(sunspec(*solar_inverter(5000), model(126, 12, at3=0))) as device:
        for (number, offset), word in others.items():
            device.words[device.index(number, offset)] = word
        before = device.at(123, *range(14, 23))
        async with driving(inverter=at(device, control=True)) as inverter:
            await follow(inverter, Command(0, 2000, 900), lambda: device.at(123, 9) == [1])
            assert "reactive" in inverter.read().ignores
        assert device.at(123, *range(14, 23)) == before


async def test_a_battery_that_may_not_charge_from_the_grid_takes_only_the_sun_and_the_plan_is_told():
    async with ModbusDevice(sunspec(*solar_inverter(1000), STORAGE, model(802, 62, at47=0, at63=0))) as device:
        device.words[device.index(124, 17)] = 0
        async with driving(BATTERY, inverter=at(device, control=True)) as inverter:
            await follow(inverter, Command(-4000, None, 0), lambda: device.at(124, 5, 13) == [3, 2000])
            assert inverter.read().ignores == ("grid-charging",) and device.at(124, 17) == [0]


async def test_a_limit_that_is_taken_and_not_followed_is_not_counted_on():
    async with (
        ModbusDevice(sunspec(*solar_inverter(5000))) as device,
        driving(inverter=at(device, control=True, obey_seconds=0.5)) as inverter,
    ):
        await follow(inverter, Command(0, 1000, 0), lambda: inverter.read() and "limit" in inverter.read().ignores)
        await follow(inverter, Command(0, 1000, 0), lambda: device.at(123, 5, 9) == [10_000, 0])
    assert "it gives 5000 W under a limit of 1000 W" in inverter.warnings[0]


async def test_a_long_model_is_read_only_as_far_as_its_points_are_known():
    block = model(213, 124, at28=words_of(">f", 640), at60=words_of(">f", 5), at68=words_of(">f", 9))
    async with ModbusDevice(sunspec(block)) as device:
        device.inside_a_point = {device.base + device.index(213, offset) for offset in range(3, 126, 2)}
        async with driving(meter=at(device)) as meter:
            assert (await first_reading(meter)).active_w == -640 and meter.warnings == []
