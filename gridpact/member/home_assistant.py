"""Shows a home its price, its local energy and its savings, through Home Assistant's MQTT discovery."""

import asyncio
import json
from pathlib import Path

from gridpact.errors import InputError
from gridpact.ledger.own_bills import OwnAccount
from gridpact.market.settlement import Statement
from gridpact.member.config import CustomerConfig
from gridpact.member.machine import Member
from gridpact.mqtt.link import Link, tls_context
from gridpact.mqtt.packet import Packet
from gridpact.node.runner import Runner
from gridpact.units import MICRO, WH_PER_KWH, currency


async def announce(config: CustomerConfig, folder: Path, runner: Runner) -> None:
    assert config.home_broker and config.home_assistant
    prefix, root = config.home_assistant.discovery_prefix, f"gridpact-home/v1/{config.site}/{config.id}"
    account, shown = OwnAccount(folder / config.store, config.timezone), b""

    def introduce(_: object = None) -> None:
        for packet in [*_discovery(config, prefix, root), Packet(f"{root}/status", b"online", retain=True)]:
            link.publish(packet)
        if shown:
            link.publish(Packet(f"{root}/state", shown, retain=True))

    def on_change(failure: str | None) -> None:
        if failure:
            runner.log.warn("home broker", f"no connection to {failure}; check home_broker")
        introduce()

    will = Packet(f"{root}/status", b"offline", retain=True)
    try:
        tls = tls_context(config.home_broker, folder)
    except InputError as error:
        runner.log.warn("home broker", f"nothing goes to Home Assistant: {error}")
        return await asyncio.Future()
    link = Link(config.home_broker, tls, on_packet=introduce, on_change=on_change, will=will)
    link.follow(frozenset({f"{prefix}/status"}))  # Home Assistant says here that it has restarted

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(link.run())
        while True:
            try:
                await asyncio.to_thread(account.catch_up)
            except InputError as error:
                runner.log.warn("store", str(error))
            if (state := _state(runner, account.total)) != shown:
                shown = state
                link.publish(Packet(f"{root}/state", state, retain=True))
            await asyncio.sleep(min(10, config.timing.slot_s / 4))


def _state(runner: Runner, statement: Statement) -> bytes:
    member = runner.machine
    price_micro = member.trader.price_micro(member.context.slot) if isinstance(member, Member) else None
    state = {
        "price": None if price_micro is None else round(price_micro) / MICRO,
        "bought_kwh": statement.bought_wh / WH_PER_KWH,
        "sold_kwh": statement.sold_wh / WH_PER_KWH,
        "saving": float(round(currency(statement.saving), 4)),
    }
    return json.dumps(state).encode()


def _discovery(config: CustomerConfig, prefix: str, root: str) -> list[Packet]:
    node = f"gridpact_{config.site}_{config.id}"
    energy = {"unit_of_measurement": "kWh", "device_class": "energy", "state_class": "total_increasing"}
    money = {"unit_of_measurement": config.currency, "device_class": "monetary", "state_class": "total"}
    sensors = {
        "price": {"name": "Price", "unit_of_measurement": f"{config.currency}/kWh", "state_class": "measurement"},
        "bought_kwh": {"name": "Bought from neighbours", **energy},
        "sold_kwh": {"name": "Sold to neighbours", **energy},
        "saving": {"name": "Saving", **money},
    }
    shared = {
        "state_topic": f"{root}/state",
        "availability_topic": f"{root}/status",
        "device": {"identifiers": [node], "name": f"gridpact {config.id}"},
    }

    def described(key: str) -> bytes:
        own = {"unique_id": f"{node}_{key}", "value_template": f"{{{{ value_json.{key} }}}}"}
        return json.dumps({**sensors[key], **shared, **own}).encode()

    return [Packet(f"{prefix}/sensor/{node}/{key}/config", described(key), retain=True) for key in sensors]
