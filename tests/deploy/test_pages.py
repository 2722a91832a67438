"""Provisioned homes on the wall clock, with no PCC: their tokens and sheets, and Home Assistant."""

import asyncio
import re
from contextlib import ExitStack, asynccontextmanager

import aiohttp
import segno

from deploy.bundles.provisioning import provision_fleet
from gridpact.files import read_toml
from gridpact.member.config import CustomerConfig
from gridpact.mqtt.packet import Packet
from gridpact.node.runner import Runner
from load_node.main import assemble
from testbed.processes import free_port, is_listening

from helpers import needs_mosquitto, write_site
from support.flexible import CAR, site_with
from support.home_broker import home_broker
from support.wall_clock import QUICK, until


def provisioned(folder, network=(), **far):
    data = site_with(CAR, timing=QUICK, network={"broker": f"127.0.0.1:{free_port()}", **dict(network)})
    data["customers"][2] |= far
    provision_fleet(write_site(folder, data), folder / "fleet")
    return {name: read_toml(folder / f"fleet/nodes/{name}/node.toml", CustomerConfig) for name in ("near", "far")}


@asynccontextmanager
async def far_running(folder):
    """On loopback, whatever it was provisioned for."""
    path, stop = folder / "fleet/nodes/far/node.toml", asyncio.Event()
    path.write_text(path.read_text().replace("0.0.0.0", "127.0.0.1"))
    with ExitStack() as stack:
        runner = Runner(assemble(path, stack))
        task = asyncio.create_task(runner.run(stop))
        try:
            await until(lambda: runner.machine.context.now.time)
            yield runner
        finally:
            stop.set()
            await task


def test_a_page_stays_on_loopback_unless_the_site_opens_it_and_the_pcc_learns_no_need(tmp_path):
    assert provisioned(tmp_path)["far"].page is None and not (tmp_path / "fleet/sheets").exists()
    assert "07:00" not in (tmp_path / "fleet/nodes/pcc/site.toml").read_text()
    assert "piqp" in (tmp_path / "fleet/nodes/far/requirements.txt").read_text()
    assert "piqp" not in (tmp_path / "fleet/nodes/near/requirements.txt").read_text()


def test_each_household_gets_a_sheet_with_a_token_that_only_its_own_bundle_holds(tmp_path):
    opened = {"page_listen": "0.0.0.0"}
    token = provisioned(tmp_path, opened, name="<b>Far</b>", host="192.0.2.7")["far"].page.token
    sheet = (tmp_path / "fleet/sheets/far.html").read_text()
    assert segno.make(f"http://192.0.2.7:8471/#{token}").svg_inline(scale=7) in sheet and "<b>" not in sheet
    holders = {
        path.name for path in tmp_path.glob("fleet/**/*") if path.is_file() and token.encode() in path.read_bytes()
    }
    assert holders == {"far.html", "node.toml"} and token not in (tmp_path / "fleet/nodes/near/node.toml").read_text()

    assert provisioned(tmp_path, opened)["far"].page.token == token
    assert provisioned(tmp_path, opened, joins="2027-06-01")["far"].page.token != token


async def test_only_the_households_own_token_opens_its_page_and_a_choice_survives_a_restart(tmp_path):
    configs = provisioned(tmp_path, {"page_listen": "0.0.0.0", "page_port": (port := free_port())})
    own, neighbours = (f"Bearer {configs[name].page.token}" for name in ("far", "near"))

    async def ask(method, path, token, **options):
        await until(lambda: is_listening(port))
        url, headers = f"http://127.0.0.1:{port}/api/v1/{path}", {"Authorization": token}
        async with aiohttp.request(method, url, headers=headers, **options) as response:
            return response.status, await response.json()

    async with far_running(tmp_path):
        for token in neighbours, "", "Bearer ", "Bearer é":
            for method, path in ("GET", "home"), ("PATCH", "choices"), ("GET", "statements/2027-01.csv"):
                assert (await ask(method, path, token, json={"paused": True}))[0] == 401
        assert (await ask("PATCH", "choices", own, json={"cars": {"car": {"by": "5:30"}}}))[0] == 200
    async with far_running(tmp_path):
        home = (await ask("GET", "home", own))[1]
    assert (home["paused"], home["loads"][0]["car"]["by"], home["has_market"]) == (False, "05:30", False)


@needs_mosquitto
async def test_home_assistant_discovers_the_controls_and_uses_them(tmp_path):
    root = "gridpact-home/v1/street/far"
    async with home_broker(tmp_path) as home:
        home.say({f"{root}/set/paused": "ON"})
        await until(lambda: home.heard)
        provisioned(tmp_path, {"page_port": free_port()}, home_broker=home.settings, home_assistant={})
        async with far_running(tmp_path):
            await until(lambda: home.json(f"{root}/state"))
            entities = [home.json(topic) for topic in home.heard if topic.endswith("/config")]
            keys = [re.search(r"value_json(?:\.|\[')([\w/-]+)", each["value_template"])[1] for each in entities]
            assert sorted(keys) == sorted(home.json(f"{root}/state"))

            topics = {each["name"]: each.get("command_topic") for each in entities}
            for name, text in ("car leaves at", "noon"), ("car leaves at", "06:15"), ("car energy wanted", "12.5"):
                home.link.publish(Packet(topics[name], text.encode()))
            await until(lambda: home.json(f"{root}/state")["car/kwh"] == 12.5)
            assert (home.json(f"{root}/state")["car/by"], home.json(f"{root}/state")["paused"]) == ("06:15", False)

            home.link.publish(Packet(topics["car energy wanted"], b"full"))
            await until(lambda: home.json(f"{root}/state")["car/kwh"] is None)

            home.link.publish(Packet(topics["Pause all steering"], b"ON"))
            await until(lambda: home.json(f"{root}/state")["paused"])
