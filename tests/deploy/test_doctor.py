"""What `gridpact doctor` says of devices, its test of their controls, and its recordings."""

import asyncio
import json
import signal

import pytest

from deploy.doctor.device_findings import device_findings
from gridpact.devices.meters.counting import Values
from gridpact.devices.readings import InverterReading, MeterReading
from gridpact.files import read_toml
from gridpact.ledger.store import open_store
from gridpact.member.config import CustomerConfig
from gridpact.member.doctor_socket import Health

from helpers import PLANNING, ROOT, command, needs_mosquitto, street, write_site
from support.flexible import CAR
from support.hardware import (
    KEY,
    ModbusDevice,
    at,
    encrypted,
    first_reading,
    mbus_frames,
    model,
    signed,
    sunspec,
    words_of,
)
from support.home_broker import home_broker
from support.hubs import TOKEN, Evcc, HomeAssistant, Premises, home_assistant_settings, replying, serving
from support.playback import playing, streaming
from support.wall_clock import until

BATTERY = {"inverter_kva": 10, "battery": {"capacity_kwh": 10, "power_kw": 5}}
RECORDINGS = sorted((ROOT / "tests/recordings").glob("*.json"))
FAULTS = ROOT / "tests/gridpact/devices/faults"


@pytest.fixture
def doctor(run, tmp_path):
    """Provisions a home with these devices, and returns what the doctor says of them."""

    async def doctor(devices, *options):
        customers = [{"id": "home", "bus": "b1"} | devices]
        site = write_site(tmp_path, street(**PLANNING, customers=customers, network={"broker": "127.0.0.1:1"}))
        run("provision", site, "--out", tmp_path / "fleet")
        arguments = "doctor", "--config", tmp_path / "fleet/nodes/home/node.toml", "--json", *options
        checks = (await asyncio.to_thread(run, *arguments, expect=1)).json["checks"]
        return {each["check"]: f"{each['status']}: {each['text']}" for each in checks}

    return doctor


def in_evcc(url, **more):
    device = {"driver": "evcc", "url": url, "poll_seconds": 0.05}
    steered = device | {"control": True}
    return BATTERY | {"meter": device | more, "inverter": steered, "flexible": [CAR], "loads": {"car": steered}}


async def test_it_says_what_flows_and_which_device_a_dead_node_leaves_held_and_writes_nothing(doctor):
    async with serving(Evcc(home := Premises(house_w=840, pv_w=2040, is_plugged_in=False))) as url:
        found = await doctor(in_evcc(url))
    assert found["meter"] == "ok: importing 0 W; its energy is added up from that" and home.calls == []
    assert found["inverter"] == (
        "ok: PV 2040 W; battery charging 1200 W, with 5.0 kWh in it; control on, and by itself 60 s after the node dies"
    )
    assert found["car"].startswith("warning: no car is plugged in; control on; but if the node dies it may keep")


@pytest.mark.parametrize(
    ("import_w", "counted_wh", "inverter", "doubt"),
    [
        (3600, 5, None, None),
        (3600, 0, InverterReading(500, 0, -4000, 1), None),
        (-3600, 5, None, "a sign seems reversed"),
        (3.6, 5, None, "power_scale = 1000"),
        (3600, 0.005, None, "energy_scale = 1000"),
        (0.84, 0, None, "power_scale = 1000"),
        (-840, 0, None, "power_scale is reversed"),
        (200, 0, InverterReading(0, 0, -3000, 1), "the battery's sign is reversed"),
        (0, 0, InverterReading(0, 0, 1_200_000, 1), "factor of 1,000"),
    ],
)
def test_it_notices_a_reversed_sign_and_a_factor_of_a_thousand(import_w, counted_wh, inverter, doubt):
    config = read_toml(ROOT / "tests/formats/1/der.toml", CustomerConfig).replace(
        home=BATTERY if inverter else {},
        meter={"driver": "p1", "address": "/dev/tty"},
        inverter={"driver": "sunspec", "address": "/dev/tty"} if inverter else None,
    )
    read = {"meter": MeterReading(0, 0, -import_w), "meter_trouble": "", "inverter": inverter, "inverter_trouble": ""}
    first, last = (Health(**read, meter_said=Values(import_w, 100 + wh, 0)) for wh in (0, counted_wh))
    doubts = [each.text for each in device_findings(config, first, last, 5) if each.status != "ok"]
    assert [doubt in text for text in doubts] == [True] * bool(doubt)


@pytest.mark.parametrize(
    ("home", "meter", "verdict"),
    [
        (Premises(), {}, "ok: told to rest, it followed, and was let go"),
        (Premises(is_deaf=True, is_plugged_in=False), {}, "failed: told to rest, it did not follow in 3 s"),
        (Premises(), {"power_scale": -1}, "but the meter moved the other way"),
    ],
    ids=["sound", "deaf", "a reversed meter"],
)
async def test_the_control_test_gives_one_order_and_takes_it_back(doctor, home, meter, verdict):
    async with serving(evcc := Evcc(home)) as url:
        found = await doctor(in_evcc(url, **meter), "--test-control", "--wait", 0.5 if home.is_deaf else 5)
    assert verdict in found["battery test"]
    assert found["car test"].startswith(
        "warning: not tested" if home.is_deaf else "failed" if meter else "ok: told to stop"
    )
    assert (home.mode, evcc.loadpoint["mode"], evcc.loadpoint["maxCurrent"]) == (
        "normal",
        "pv" if home.is_deaf else "now",
        16,
    )
    assert not (home.is_deaf and any("loadpoints" in call for call in home.calls))


async def test_the_control_test_doubts_a_device_that_the_meter_does_not_see(doctor):
    async with serving(evcc := Evcc(Premises(is_plugged_in=False))) as url:
        evcc.changes = {"grid": {"power": 100}}
        found = await doctor(in_evcc(url), "--test-control", "--wait", 1)
    assert found["battery test"].startswith("warning") and "the meter did not move" in found["battery test"]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
async def test_a_control_test_that_is_broken_off_undoes_itself(doctor, tmp_path, ending):
    async with serving(HomeAssistant(home := Premises(is_deaf=True))) as url:
        await doctor(BATTERY | {"inverter": home_assistant_settings(url)["inverter"]})
        arguments = command("doctor", "--config", tmp_path / "fleet/nodes/home/node.toml", "--test-control")
        process = await asyncio.create_subprocess_exec(
            *arguments, stderr=asyncio.subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        )
        await until(lambda: "battery_mode Discharge" in home.calls)
        process.send_signal(ending)
        _, errors = await process.communicate()
    assert home.calls[-1] == "battery_mode Self-use" and b"Traceback" not in errors and process.returncode


async def test_nothing_is_tested_or_recorded_beside_a_running_node(doctor, refused, tmp_path):
    await doctor({})
    config = read_toml(path := tmp_path / "fleet/nodes/home/node.toml", CustomerConfig)
    with open_store(path.parent / config.store, config.identity(path.parent)):
        assert "systemctl stop gridpact@home" in refused("doctor", "--config", path, "--test-control")
    assert "name it with --config" in refused("doctor", "--record", tmp_path / "out")


async def plays_back(recording):
    async with playing(recording) as driver:
        reading = await first_reading(driver)
    assert {name: getattr(reading, name) for name in recording["reading"]} == recording["reading"]


@needs_mosquitto
@pytest.mark.parametrize("path", RECORDINGS, ids=lambda path: path.stem)
async def test_a_recording_plays_back(path):
    await plays_back(json.loads(path.read_text()))


async def recorded(doctor, folder, devices, secrets):
    """Each recording plays back, and holds none of these, as text or in hex."""
    await doctor(devices, "--record", folder, "--wait", 1.5)
    for text in (texts := [path.read_text() for path in folder.iterdir()]):
        assert [each for each in (*secrets, "127.0.0.1") if each in text or each.encode().hex() in text] == []
        await plays_back(json.loads(text))
    return [json.loads(text) for text in texts]


NAMED = signed("0-0:96.1.1(4530303434)", "0-1:96.1.0(4731)", "0-0:96.13.0(54657874)", "1-0:1.7.0(01.000*kW)")


@pytest.mark.parametrize(
    ("meter", "data", "secrets"),
    [
        ({"driver": "p1"}, NAMED, ["4530303434", "54657874"]),
        ({"driver": "p1", "key": KEY}, encrypted(NAMED), ["4530303434", "0A0B", "01bd54"]),
        ({"driver": "dlms", "key": KEY}, mbus_frames(7, 8, 9), ["01bd54", "0A0B"]),
        ({"driver": "sml"}, (FAULTS / "sml-dzg-sign-a.bin").read_bytes(), ["0290212f"]),
        ({"driver": "sml"}, (FAULTS / "sml-kermit-crc-a.bin").read_bytes(), ["0f69b5"]),
    ],
    ids=["p1", "encrypted p1", "m-bus", "sml with a quirk", "sml with another checksum"],
)
async def test_a_stream_is_recorded_without_its_serial_numbers(doctor, tmp_path, meter, data, secrets):
    async with streaming(data[20:], data) as address:
        await recorded(doctor, tmp_path / "out", {"meter": meter | {"address": address}}, secrets)


async def test_registers_and_replies_are_recorded_without_serial_numbers_or_tokens(doctor, tmp_path):
    words = sunspec(model(203, 105, at18=640, at22=0, at38=[0, 5], at46=[0, 9], at54=0))
    words[52:56] = words_of(">8s", b"SN471142")
    async with ModbusDevice(words) as meter, serving(HomeAssistant(Premises())) as url:
        hass = home_assistant_settings(url)
        devices = {"meter": at(meter), "inverter": hass["inverter"], "flexible": [CAR], "loads": {"car": hass["car"]}}
        assert len(await recorded(doctor, tmp_path / "out", BATTERY | devices, [TOKEN, str(words[53])])) == 3

    async with serving(Evcc(Premises(has_battery=False))) as url:
        assert len(await recorded(doctor, tmp_path / "evcc", in_evcc(url), ["Garage"])) == 3

    reply = {"unique_id": 4711421, "wifi_ssid": "Millers", "active_power_w": 5, "total_power_import_kwh": 1234.5}
    reply |= {"SerNo": 88221, "gps": [48.1372, 11.5756], "house_number": 7733}
    async with replying({"/api/v1/data": reply | {"total_power_export_kwh": 0}}) as url:
        devices = {"meter": {"driver": "http", "url": url, "preset": "homewizard-p1"}}
        await recorded(doctor, tmp_path / "more", devices, ["4711421", "Millers", "88221", "48.137", "7733"])


@needs_mosquitto
async def test_messages_are_recorded_without_the_number_in_their_topic(doctor, tmp_path):
    async with home_broker(tmp_path) as home:
        home.say({"pro3em-34987a45bc/status/em:0": {"total_act_power": 600}, "pro3em-34987a45bc/online": "true"})
        meter = {"driver": "mqtt", "preset": "shelly-pro-3em", "topic": "pro3em-34987a45bc"}
        await recorded(doctor, tmp_path / "out", {"meter": meter, "home_broker": home.settings}, ["34987a45bc"])
