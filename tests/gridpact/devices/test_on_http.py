"""Meters over HTTP, against stand-ins."""

import asyncio
import time

import pytest
from aiohttp import web

from gridpact.devices.protocols import http
from gridpact.devices.readings import MeterReading
from gridpact.devices.settings import Devices
from gridpact.errors import InputError
from gridpact.schema import parse

from support.hardware import driving, first_reading
from support.hubs import TOKEN, Evcc, HomeAssistant, Premises, home_assistant_settings, replying, serving
from support.wall_clock import until

PHASE = {"power": -200, "total": 3000, "total_returned": 1000}
CHANNEL = {"total_act_energy": 3000, "total_act_ret_energy": 1000}
TARIFFS = {"import_t1": 4, "import_t2": 5, "export_t1": 1, "export_t2": 2}
WIZARD = {"active_power_w": -600} | {f"total_power_{name}_kwh": kwh for name, kwh in TARIFFS.items()}
TOTALS = {"total_power_import_kwh": 9, "total_power_export_kwh": 3}
RPC = "/rpc/Shelly.GetStatus"


@pytest.mark.parametrize(
    ("preset", "route", "reply"),
    [
        ("homewizard-p1", "/api/v1/data", WIZARD),
        ("homewizard-p1", "/api/v1/data", WIZARD | TOTALS),
        ("homewizard-kwh", "/api/v1/data", WIZARD | TOTALS),
        ("shelly-em", "/status", {"emeters": [{"power": -600, "total": 9000, "total_returned": 3000}, PHASE]}),
        ("shelly-3em", "/status", {"emeters": [PHASE] * 3}),
        ("shelly-pro-em", RPC, {"em1:0": {"act_power": -600}, "em1data:0": {k: 3 * v for k, v in CHANNEL.items()}}),
        (
            "shelly-pro-3em",
            RPC,
            {"em:0": {"total_act_power": -600}, "emdata:0": {"total_act": 9e3, "total_act_ret": 3e3}},
        ),
        (
            "shelly-pro-3em",
            RPC,
            {f"em1:{n}": {"act_power": -200} for n in range(3)} | {f"em1data:{n}": CHANNEL for n in range(3)},
        ),
    ],
)
async def test_a_preset_reads_its_device(preset, route, reply):
    async with (
        replying({route: reply}) as url,
        driving(meter={"driver": "http", "url": url, "preset": preset}) as meter,
    ):
        reading = await first_reading(meter)
    assert reading == MeterReading(9000, 3000, 600) and reading.is_netted == preset.endswith(("3em", "kwh"))


async def test_any_json_is_read_by_its_own_paths():
    async with replying({"/live": {"grid": [{"kw": "1.5"}]}}) as url:
        settings = {"driver": "http", "url": f"{url}/live?all", "power_w": {"path": "grid.0.kw", "scale": 1000}}
        async with driving(meter=settings) as meter:
            assert (await first_reading(meter)).active_w == -1500


async def hang(_):
    await asyncio.Future()


async def flood(request):
    await (response := web.StreamResponse()).prepare(request)
    while True:
        await response.write(bytes(65_536))


async def redirect(_):
    raise web.HTTPFound("/elsewhere")


def saying(text):
    async def answer(_):
        return web.Response(text=text)

    return answer


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (hang, "no answer within"),
        (flood, "longer than 1 MiB"),
        (redirect, "status 302"),
        (saying("<html>"), "not JSON"),
        (saying("[" * 100_000), "not JSON"),
        (saying('{"active_power_w": NaN}'), "no number at active_power_w"),
    ],
)
async def test_a_server_that_misbehaves_is_named_and_gives_no_reading(monkeypatch, answer, cause):
    monkeypatch.setattr(http, "_TIMEOUT_S", 0.3 if answer is hang else 30)
    async with (
        serving(answer) as url,
        driving(meter={"driver": "http", "url": url, "preset": "homewizard-p1"}) as meter,
    ):
        await until(lambda: meter.warnings)
    assert cause in meter.warnings[0] and meter.read() is None


@pytest.mark.parametrize("is_old", [False, True])
async def test_evccs_grid_meter_counts_until_it_freezes_or_is_an_estimate(is_old):
    evcc = Evcc(home := Premises(house_w=840, has_battery=False), is_old=is_old)
    async with (
        serving(evcc) as url,
        driving(meter={"driver": "evcc", "url": url, "poll_seconds": 0.05, "frozen_seconds": 0.5}) as meter,
    ):
        assert (await first_reading(meter)).active_w == -840
        await until(lambda: meter.read() is None and "have not changed" in meter.trouble)

        home.house_w, since = 0, time.monotonic()
        await until(meter.read)
        await until(lambda: time.monotonic() > since + 1.5 or not meter.read())
        assert meter.read().active_w == 0

        evcc.changes = {"gridConfigured": False}
        await until(lambda: "no grid meter" in meter.trouble)


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        (("unavailable", {}), "sensor.grid is unavailable"),
        ((3, {"unit_of_measurement": "kWh"}), 'has the unit "kWh"; it needs mW or W or kW or MW'),
        (("high", {"unit_of_measurement": "W"}), "holds no number"),
    ],
)
async def test_a_sensor_of_home_assistant_is_read_in_its_own_unit_and_only_while_it_has_a_value(state, cause):
    hub = HomeAssistant(Premises(house_w=840, has_battery=False))
    async with serving(hub) as url, driving(meter=home_assistant_settings(url, stale_seconds=0.5)["meter"]) as meter:
        assert (await first_reading(meter)).active_w == -840
        hub.changes = {"sensor.grid": state}
        await until(lambda: meter.read() is None and cause in meter.trouble)


async def test_a_wrong_token_or_entity_is_named_and_the_token_is_not():
    async with serving(HomeAssistant(Premises())) as url:
        settings = home_assistant_settings(url)["meter"]
        for change, cause in ({"token": "hush"}, "check the token"), ({"power_w": "sensor.x"}, "does not exist"):
            async with driving(meter=settings | change) as meter:
                await until(lambda: meter.warnings)
            assert cause in meter.trouble and "hush" not in meter.trouble


SERVER = {"driver": "home-assistant", "token": TOKEN, "url": "https://hub.local", "power_w": "sensor.grid"}


@pytest.mark.parametrize(
    ("meter", "message"),
    [
        (SERVER | {"url": "http://hub.local"}, "set allow_plain"),
        (SERVER | {"url": "https://me:hush@hub.local"}, "no password in it"),
        (SERVER | {"url": "ftp://hub.local/?auth=hush"}, "url"),
        ({"token": "hush", "driver": "home-asistant"}, "must be one of"),
        (SERVER | {"token": "hush hush"}, "token is not usable"),
        (SERVER | {"power_w": "sensor.a/../../config"}, "name one entity"),
        ({"driver": "p1", "address": "/dev/tty", "key": "hush"}, "32 hexadecimal digits"),
        ({"driver": "http", "url": "http://meter.local"}, "give a preset"),
    ],
)
def test_wrong_settings_are_named_with_no_secret(meter, message):
    with pytest.raises(InputError, match=message) as error:
        parse(Devices, {"meter": meter}, source="node.toml")
    assert "hush" not in str(error.value) and TOKEN[:9] not in str(error.value)
