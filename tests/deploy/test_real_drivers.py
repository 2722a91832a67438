"""Real node programs follow a plan through each driver, against servers on loopback."""

import asyncio
import json
import time
from contextlib import AsyncExitStack, suppress

import pytest

from gridpact.files import read_toml
from gridpact.ledger.reader import open_ledger
from gridpact.ledger.store import open_store
from gridpact.member.config import CustomerConfig
from gridpact.protocol.machine import Effects
from gridpact.protocol.records import Committed
from gridpact.protocol.state import HeatUse
from testbed.processes import Children, python_module

from helpers import HOUR, PLANNING, needs_mosquitto, street
from support.cards import contents
from support.flexible import CAR, HEAT
from support.hardware import ModbusDevice, at
from support.home_broker import home_broker
from support.hubs import TOKEN, Evcc, HomeAssistant, Premises, home_assistant_settings, replying, serving
from support.relays import SG_READY
from support.wall_clock import broker_for, until

TIMING = {"slot_minutes": 0.1, "tick_seconds": 0.5, "lead_seconds": 5.5, "answer_seconds": 1.5}
BATTERY = {"inverter_kva": 10, "battery": {"capacity_kwh": 200, "power_kw": 5}}
SUNGROW = """
bank = "input"
battery_w = { address = 13021, type = "int16" }
charge_percent = { address = 13022, type = "uint16", scale = 0.1 }
charge = [{ address = 13051 }, { address = 13050, value = 0xAA }, { address = 13049, value = 2 }]
discharge = [{ address = 13051 }, { address = 13050, value = 0xBB }, { address = 13049, value = 2 }]
release = [{ address = 13049, value = 0 }]
"""


def at_hour(ahead):
    return time.strftime("%H:00", time.gmtime(time.time() + ahead * HOUR))


def tariff(now, later):
    return {"retail_price": [{"from": at_hour(-1), "price": now}, {"from": at_hour(2), "price": later}]}


@pytest.mark.slow
@needs_mosquitto
async def test_batteries_charge_while_it_is_cheap_and_loads_wait_while_it_is_dear(tmp_path):
    homes = {name: Premises(percent=0, house_w=3000, is_plugged_in=False) for name in ("evcc", "hass")}
    homes |= {f"{name}-car": Premises(has_battery=False) for name in ("evcc", "hass")}
    car = {"flexible": [CAR | {"needs": [{"kwh": 20, "by": at_hour(12)}], "least_run_minutes": 0}]}
    heat = {"flexible": [HEAT | {"least_run_minutes": 0}]}
    (tmp_path / "battery.toml").write_text(SUNGROW)

    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        urls = {name: await enter(serving((Evcc if "evcc" in name else HomeAssistant)(homes[name]))) for name in homes}
        modbus, broker = await enter(ModbusDevice([0] * 40, 13_020)), await enter(home_broker(tmp_path))
        shelly = await enter(replying({"/status": {"emeters": [{"power": 3000, "total": 9, "total_returned": 1}]}}))

        def evcc(name, **more):
            return {"driver": "evcc", "url": urls[name], "poll_seconds": 0.5} | more

        hass, hass_car = (home_assistant_settings(urls[name], poll_seconds=0.5) for name in ("hass", "hass-car"))
        by_http = {"meter": {"driver": "http", "url": shelly, "preset": "shelly-em"}}
        table = at(modbus, "modbus", table="battery.toml", control=True, poll_seconds=0.5)
        devices = {
            "evcc": BATTERY | {"meter": evcc("evcc"), "inverter": evcc("evcc", control=True)},
            "hass": BATTERY | {"meter": hass["meter"], "inverter": hass["inverter"]},
            "table": BATTERY | by_http | {"inverter": table},
            "evcc-car": car | {"meter": evcc("evcc-car"), "loads": {"car": evcc("evcc-car", control=True)}},
            "hass-car": car | {"meter": hass_car["meter"], "loads": {"car": hass_car["car"]}},
            "relays": heat | by_http | {"loads": {"heat-pump": SG_READY | {"mean_kw": 2.5}}},
        }
        devices["relays"]["home_broker"] = broker.settings
        customers = [
            {"id": name, "bus": "b1", "tariff": "cheap" if "battery" in own else "dear"} | own
            for name, own in devices.items()
        ]
        tariffs = {"cheap": tariff(0.05, 0.6), "dear": tariff(0.6, 0.05)}
        data = street(**PLANNING, timing=TIMING, tariffs=tariffs, customers=customers)
        fleet, _, _ = await enter(broker_for(tmp_path, data))

        # The heat pump's node has already learnt what it uses.
        config, learnt = read_toml(fleet.config("relays"), CustomerConfig), {"usual_w": 2500, "by_hour_wh": [2500] * 24}
        with open_store(fleet.bundle("relays") / config.store, config.identity(fleet.bundle("relays"))) as store:
            use = HeatUse(load="heat-pump", time=time.time(), **learnt)
            store.apply(Effects(state={use.key: use}))

        follows = {
            "evcc": lambda: homes["evcc"].battery_w == -5000,
            "hass": lambda: homes["hass"].battery_w <= -4000,
            "table": lambda: modbus.get(13_049, 2) == [2, 0xAA] and modbus.get(13_051) >= [4000],
            "evcc-car": lambda: "POST /api/loadpoints/1/mode/off" in homes["evcc-car"].calls,
            "hass-car": lambda: "charger off" in homes["hass-car"].calls,
            "relays": lambda: broker.heard.get("dim/set") == b"ON",
        }

        def planned_together():
            with open_ledger(fleet.bundle("pcc") / "ledger.sqlite") as ledger:
                return any(not entry.left_out for entry in ledger.entries(Committed))

        with Children(tmp_path / "nodes") as children:
            for name in "pcc", *devices:
                program = "pcc_node" if name == "pcc" else "der_node" if "battery" in devices[name] else "load_node"
                children.start(name, python_module(program, "--config", fleet.config(name)))
            with suppress(TimeoutError):
                await until(lambda: all(has_followed() for has_followed in follows.values()), 150)
            assert [name for name, has_followed in follows.items() if not has_followed()] == []
            await until(planned_together, 150)
            # The servers run on this loop, which must go on while the nodes let go.
            await asyncio.to_thread(children.__exit__)

        assert (homes["evcc"].mode, homes["hass"].calls[-1]) == ("normal", "battery_mode Self-use")
        assert (homes["evcc-car"].calls[-1][-3:], homes["hass-car"].calls[-1]) == ("now", "charger on")
        assert modbus.get(13_049) == [0]
        await until(lambda: broker.heard["dim/set"] == b"OFF")

    events = {json.loads(line)["event"] for log in contents(tmp_path / "nodes").values() for line in log.splitlines()}
    assert not events & {"inverter", "load car", "load heat-pump"}
    with_token = {name for name, data in contents(tmp_path).items() if TOKEN.encode() in data}
    assert {str(name) for name in with_token} == {f"fleet/nodes/{name}/node.toml" for name in ("hass", "hass-car")}
