"""Made-up devices, each modelled on a public report of a real one. The answers in faults/ are model-labelled."""

import asyncio
import json
import time
from pathlib import Path

import pytest

from gridpact.devices.readings import Command

from helpers import needs_mosquitto
from support.hardware import ModbusDevice, driving
from support.home_broker import home_broker
from support.playback import playing
from support.wall_clock import until

FAULTS = Path(__file__).parent / "faults"
ANSWERS = json.loads((FAULTS / "answers.json").read_text())


def odd_modbus(described):
    device = ModbusDevice(described["registers"], described["base"])
    device.inside_a_point = set(described.get("inside_a_point", ()))
    device.exception_once = {int(address): code for address, code in described.get("exception_once", {}).items()}
    device.refuses_function = dict.fromkeys(described.get("refuses_function_16", ()), 16)
    device.ignores_writes = described.get("ignores_writes", False)
    later, times = dict(described.get("later", {})), []

    def change_in_time():
        times.append(time.monotonic())
        for seconds in [each for each in later if times[-1] - times[0] > float(each)]:
            for address, words in later.pop(seconds).items():
                device.put(int(address), words)

    device.on_request = change_in_time
    return device


def wrong(answer, driver, first, device):
    reading = driver.read()
    seen = {name: getattr(reading, name, None) for name in ("import_wh", "export_wh", "pv_w", "battery_w", "stored_wh")}
    seen |= {"power_w": None, "warns": bool(driver.warnings)}
    if reading and "home" not in answer:
        seen |= {"power_w": -reading.active_w, "import_rise_wh": reading.import_wh - (first or reading).import_wh}

    faults = {name for name in seen.keys() & answer if seen[name] != pytest.approx(answer[name], abs=0.01)}
    if not (answer.get("or_warns") and driver.warnings):
        faults |= {at for at, word in answer.get("registers_after", {}).items() if device.get(int(at)) != [word]}
    written = [str(address) for address, _ in device.writes] if device else []
    return faults | {at for at, most in answer.get("most_writes", {}).items() if written.count(at) > most}


async def hold(answer, driver, device=None):
    """Many answers are about what must not happen, so each device gets its whole time first."""
    readings, end = [], time.monotonic() + answer.get("seconds", 1.5)

    def is_right():
        if "command" in answer:
            driver.command(Command(**answer["command"]))
        readings.extend(filter(None, [driver.read()]))
        return time.monotonic() > end and not wrong(answer, driver, next(iter(readings), None), device)

    await until(is_right, 20)


async def check(name, answer, folder):
    path, role = FAULTS / name, "inverter" if "home" in answer else "meter"
    described = json.loads(path.read_text()) if path.suffix == ".json" else {"stream": [path.read_bytes().hex()]}
    if "messages" not in described:
        device = odd_modbus(described) if "registers" in described else None
        async with playing(described | answer | {"role": role}, device) as driver:
            return await hold(answer, driver, device)

    async with home_broker(folder) as home, driving(meter=answer["settings"], home_broker=home.settings) as driver:
        await until(lambda: driver._link.is_online)
        for topic, payload in described["messages"]:
            home.say({topic: payload})
        await until(lambda: driver.warnings)
        return await hold(answer, driver)


@needs_mosquitto
async def test_each_odd_device_is_read_and_driven_rightly(tmp_path_factory):
    checks = [check(name, answer, tmp_path_factory.mktemp("odd")) for name, answer in ANSWERS.items()]
    outcomes = await asyncio.gather(*checks, return_exceptions=True)
    assert {name: outcome for name, outcome in zip(ANSWERS, outcomes, strict=True) if outcome} == {}
    assert len(outcomes) == 29


@pytest.mark.parametrize("change", [{"pv_w": 1}, {"warns": True}, {"registers_after": {"40000": 0}}])
async def test_a_wrong_answer_is_noticed(change):
    name = "sunspec-split-point-a.json"
    device = odd_modbus(json.loads((FAULTS / name).read_text()))
    async with playing(ANSWERS[name] | {"role": "inverter"}, device) as driver:
        await until(driver.read)
        assert not wrong(ANSWERS[name], driver, None, device) and wrong(ANSWERS[name] | change, driver, None, device)
