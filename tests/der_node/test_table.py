"""Batteries that a table describes: over a real Modbus server, and through stand-ins for evcc and Home Assistant."""

import pytest

from gridpact.devices.presets import inverter_models
from gridpact.devices.readings import Command, InverterReading
from gridpact.devices.settings import Devices
from gridpact.errors import InputError
from gridpact.schema import parse

from support.hardware import ModbusDevice, at, driving, first_reading, words_of
from support.hubs import Evcc, HomeAssistant, Premises, home_assistant_settings, serving
from support.wall_clock import until

HOME = {"battery": {"capacity_kwh": 10, "power_kw": 5}, "inverter_kva": 10}


async def follow(inverter, command, condition):
    await until(lambda: inverter.command(command) or condition())


def swapped(layout, value):
    return words_of(layout, value)[::-1]


# For each: its registers with 3 kW of PV, charging 1.2 kW and 60 % full; then what it must hold to charge 2 kW,
# to discharge 700 W, and to be let go.
MODELS = {
    "kostal-plenticore": (
        {1066: swapped(">f", 3000), 582: words_of(">h", -1200), 514: [60]},
        *({1034: swapped(">f", watts)} for watts in (-2000, 700, 0)),
    ),
    "solaredge-storedge": (
        {40100: [18_000, 0xFFFF], 0xE174: swapped(">f", 1200), 0xE184: swapped(">f", 60)},
        {0xE00B: [90, 0], 0xE00D: [3], 0xE00E: swapped(">f", 2000)},
        {0xE00D: [4], 0xE010: swapped(">f", 700)},
        {0xE00D: [7], 0xE00E: swapped(">f", 5000), 0xE010: swapped(">f", 5000)},
    ),
    "sma-sunny-boy-storage": (
        {30775: words_of(">i", -1200), 30845: [0, 60]},
        {40151: [0, 802], 40149: words_of(">i", -2000)},
        {40149: [0, 700]},
        {40151: [0, 803]},
    ),
    "sungrow-sh": (
        {5016: [3000, 0], 5213: swapped(">i", -1200), 13022: [600]},
        {13049: [2, 0xAA, 2000]},
        {13049: [2, 0xBB, 700]},
        {13049: [0, 0xCC]},
    ),
    "huawei-luna": (
        {32064: [0, 3000], 37765: [0, 1200], 37760: [600]},
        {47247: [0, 2000], 47083: [1], 47100: [1]},
        {47249: [0, 700], 47100: [2]},
        {47100: [0]},
    ),
}


def modbus(*maps):
    addresses = [address for each in maps for address in each]
    device = ModbusDevice([0] * (max(addresses) - min(addresses) + 4), min(addresses))
    for address, words in maps[0].items():
        device.put(address, words)
    return device


def holds(device, registers):
    return all(device.get(address, len(words)) == words for address, words in registers.items())


@pytest.mark.parametrize("model", inverter_models())
async def test_each_table_that_is_shipped_reads_and_drives_its_battery(model):
    values, charging, discharging, released = MODELS[model]
    async with modbus(*MODELS[model]) as device:
        async with driving(HOME, inverter=at(device, "modbus", model=model, control=True)) as inverter:
            pv_w = 0 if "storage" in model else 3000
            assert await first_reading(inverter) == InverterReading(pv_w, 0, -1200, 6000, 0, ("limit", "reactive"))
            await follow(inverter, Command(-2000, None, 0), lambda: holds(device, charging))
            await follow(inverter, Command(700, None, 0), lambda: holds(device, discharging))
            await follow(inverter, Command(700, None, 0, battery_mode="normal"), lambda: holds(device, released))
            await follow(inverter, Command(700, None, 0), lambda: holds(device, discharging))
        assert holds(device, released | values) and inverter.warnings == []


def sungrow(device, **settings):
    return driving(HOME, inverter=at(device, "modbus", model="sungrow-sh", control=True, **settings))


async def test_only_what_has_changed_is_written_and_by_whichever_function_is_taken():
    async with modbus(*MODELS["sungrow-sh"]) as device, sungrow(device) as inverter:
        device.refuses_function = dict.fromkeys(range(13049, 13052), 16)
        await follow(inverter, Command(-1200, None, 0), lambda: device.get(13049, 3) == [2, 0xAA, 1200])
        device.writes.clear()
        await follow(inverter, Command(-1500, None, 0), lambda: device.writes)
        device.put(13022, [610])
        await follow(inverter, Command(-1520, None, 0), lambda: inverter.read().stored_wh == 6100)
        assert device.writes == [(13051, [1500])]


@pytest.mark.parametrize(
    ("oddity", "cause"),
    [
        ({"ignores_writes": True}, "register 13051 does not take 1200"),
        ({"refused": {13051}}, "it refuses register 13051"),
        ({}, "it gives -1200 W when told 1200 W"),
    ],
)
async def test_a_battery_that_does_not_obey_is_let_go_and_the_plan_is_told(oddity, cause):
    async with modbus(*MODELS["sungrow-sh"]) as device:
        device.put(13050, [0xCC])
        vars(device).update(oddity)
        async with sungrow(device, obey_seconds=0.5) as inverter:
            command = Command(-1200 if oddity else 1200, None, 0)
            await follow(inverter, command, lambda: inverter.read() and "battery" in inverter.read().ignores)
            await follow(inverter, command, lambda: device.get(13049) == [0])
    assert cause in inverter.warnings[0] and ((13049, [2]) not in device.writes or "refused" not in oddity)


async def test_a_table_in_a_file_is_renewed_before_its_watchdog_and_can_limit_pv(tmp_path):
    (tmp_path / "battery.toml").write_text("""
        pv_w = { address = 0, type = "int16" }
        battery_w = { address = 1, type = "int16" }
        charge_percent = { address = 2, type = "uint16" }
        revert_seconds = 2
        hold = [{ address = 3, value = 1 }]
        release = [{ address = 3, value = 0 }]
        limit = [{ address = 4, scale = 0.01 }]
        unlimit = [{ address = 4, value = 100 }]
    """)
    async with ModbusDevice([2000, 0, 50, 0, 100], 0) as device:
        settings = at(device, "modbus", table=str(tmp_path / "battery.toml"), control=True)
        async with driving(HOME, inverter=settings) as inverter:
            command = Command(0, 2500, 0, battery_mode="hold")
            await follow(inverter, command, lambda: device.writes.count((3, [1])) == 3)
            assert inverter.battery.modes == ["hold"] and device.writes.count((4, [25])) == 1
        assert device.get(3, 2) == [0, 100]


@pytest.mark.parametrize("is_old", [False, True])
async def test_a_battery_behind_evcc_takes_modes_and_no_power(is_old):
    async with (
        serving(Evcc(home := Premises(pv_w=500), is_old=is_old)) as url,
        driving(HOME, inverter={"driver": "evcc", "url": url, "poll_seconds": 0.05, "control": True}) as it,
    ):
        assert (await first_reading(it)).battery_w == 1500 and (it.battery.modes, it.revert_s) == (
            ["hold", "charge"],
            60,
        )
        await follow(it, Command(0, None, 0, battery_mode="hold"), lambda: it.read().battery_w == 0)
        await follow(it, Command(3000, None, 0), lambda: it.read().battery_w == 1500)
        await follow(it, Command(-5000, None, 0, battery_mode="charge"), lambda: it.read().battery_w == -5000)
    release, tell = "DELETE /api/batterymode", "POST /api/batterymode/"
    assert home.calls == [release, f"{tell}hold", release, f"{tell}charge", release] and it.warnings == []


async def test_a_battery_in_home_assistant_is_set_in_the_unit_and_the_steps_of_its_entity():
    async with (
        serving(HomeAssistant(home := Premises())) as url,
        driving(HOME, inverter=home_assistant_settings(url)["inverter"]) as inverter,
    ):
        await follow(inverter, Command(-1234, None, 0), lambda: inverter.read() and inverter.read().battery_w < 0)
        await follow(inverter, Command(9000, None, 0), lambda: inverter.read().battery_w == 5000)
    powers, modes = ["battery_power 1.2", "battery_power 5.0"], ["Charge", "Discharge", "Self-use"]
    assert [call.removeprefix("battery_mode ") for call in home.calls] == [powers[0], modes[0], powers[1], *modes[1:]]
    assert inverter.battery.modes is None and inverter.revert_s is None


@pytest.mark.parametrize("kind", ["evcc", "home-assistant"])
async def test_a_battery_whose_hub_agrees_while_it_does_nothing_is_not_counted_on(kind):
    async with serving((Evcc if kind == "evcc" else HomeAssistant)(Premises(is_deaf=True))) as url:
        settings = {"driver": "evcc", "url": url} if kind == "evcc" else home_assistant_settings(url)["inverter"]
        async with driving(
            HOME, inverter=settings | {"poll_seconds": 0.05, "control": True, "obey_seconds": 0.5}
        ) as it:
            command = Command(-5000, None, 0, battery_mode="charge")
            await follow(it, command, lambda: it.read() and "battery" in it.read().ignores)
    assert "its battery does not obey" in it.warnings[0]


READ = {"pv_w": {"address": 0, "type": "int16"}}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "tesla"}, "model must be one of huawei-luna, "),
        ({"table": READ | {"charge": [{"address": 1}]}}, "release is missing"),
        ({"table": READ | {"discharge": [{"address": 1}], "release": [{"address": 1, "value": 0}]}}, "so does charge"),
        ({"table": READ | {"limit": [{"address": 1}]}}, "unlimit"),
        ({"table": {"pv_w": {"address": 0, "type": "int17"}}}, 'type is "int17"'),
    ],
)
def test_a_wrong_table_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        parse(Devices, {"inverter": {"driver": "modbus", "address": "/dev/tty"} | settings}, source="node.toml")
