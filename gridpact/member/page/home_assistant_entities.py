"""Gives Home Assistant the values and the controls of the household's page, by MQTT discovery."""

import asyncio
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from gridpact.errors import InputError
from gridpact.ledger.own_bills import OwnAccount
from gridpact.load_model import Car
from gridpact.member.config import CustomerConfig
from gridpact.member.machine import Member
from gridpact.member.page.agenda import Run, Stretch
from gridpact.member.page.overview import overview
from gridpact.member.page.wishes import NotRunning, grant, running
from gridpact.mqtt.packet import Packet
from gridpact.mqtt.reconnecting import Link
from gridpact.mqtt.tls import tls_context
from gridpact.node.runner import Runner
from gridpact.units import MICRO, WH_PER_KWH, currency, iso

_FLOWS = {"grid_kw": "From the grid", "house_kw": "House", "sun_kw": "Sun"}
_ENERGY: dict[str, object] = {"unit_of_measurement": "kWh", "device_class": "energy"}
_POWER = {"unit_of_measurement": "kW", "device_class": "power", "state_class": "measurement"}
_TIME = {"device_class": "timestamp"}


async def announce(config: CustomerConfig, folder: Path, runner: Runner) -> None:
    assert config.home_broker and config.home_assistant
    prefix, root = config.home_assistant.discovery_prefix, f"gridpact-home/v1/{config.site}/{config.id}"
    account, shown = OwnAccount(folder / config.store, config.timezone), b""

    changed = asyncio.Event()

    def introduce() -> None:
        for packet in [*_discovery(config, prefix, root), Packet(f"{root}/status", b"online", retain=True)]:
            link.publish(packet)
        if shown:
            link.publish(Packet(f"{root}/state", shown, retain=True))

    def on_packet(packet: Packet) -> None:
        if not packet.topic.startswith(f"{root}/set/"):
            introduce()
        elif not packet.retain:  # which would undo later choices at each reconnection
            try:
                grant(runner, _wish(packet.topic.removeprefix(f"{root}/set/"), packet.payload))
            except (InputError, NotRunning) as error:
                runner.log.warn("home assistant", f"ignoring {packet.topic[:200]!r}: {error}")
            changed.set()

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
    link = Link(config.home_broker, tls, on_packet=on_packet, on_change=on_change, will=will)
    # Home Assistant says on its status topic that it has restarted.
    link.follow(frozenset({f"{prefix}/status", f"{root}/set/#"}))

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(link.run())
        while True:
            try:
                await asyncio.to_thread(account.catch_up)
            except InputError as error:
                runner.log.warn("store", str(error))
            with suppress(NotRunning):
                if (state := _state(running(runner), config, account)) != shown:
                    shown = state
                    link.publish(Packet(f"{root}/state", state, retain=True))
            with suppress(TimeoutError):
                await asyncio.wait_for(changed.wait(), min(10, config.timing.slot_s / 4))
            changed.clear()


def _wish(key: str, payload: bytes) -> object:
    """`key` is a choice's name, or a car's id and the name."""
    text = payload[:100].decode(errors="replace").strip()
    value: object = {"ON": True, "OFF": False, "": None}.get(text, text)
    with suppress(ValueError):
        value = float(text)
    car, _, name = key.rpartition("/")
    return {"cars": {car: {name: value}}} if car else {name: value}


def _state(member: Member, config: CustomerConfig, account: OwnAccount) -> bytes:
    home, total, price_micro = (
        overview(member, config, account),
        account.total,
        member.trader.price_micro(member.context.slot),
    )
    state: dict[str, object] = {
        "price": None if price_micro is None else round(price_micro) / MICRO,
        "bought_kwh": total.bought_wh / WH_PER_KWH,
        "sold_kwh": total.sold_wh / WH_PER_KWH,
        "saving": float(round(currency(total.saving), 4)),
        "saving_this_month": home.this_month.saving,
        "cheap_from": _first(home.cheap, member),
        "paused": home.paused,
        **{key: getattr(home.flows, key, None) for key in _FLOWS},
    }
    if battery := home.battery:
        state |= {"battery_percent": battery.percent, "reserve_percent": battery.reserve_percent}
        state |= _doing("battery", battery.kw, battery.plan, member)
    for load in home.loads:
        state |= _doing(f"{load.id}/load", load.kw, load.plan, member)
        if car := load.car:
            state |= {f"{load.id}/{key}": getattr(car, key) for key in ("by", "charge_now", "short_kwh")}
            state[f"{load.id}/kwh"] = None if car.kwh == "full" else car.kwh  # a number entity takes no word
    return json.dumps(state).encode()


def _doing(device: str, power_kw: float | None, plan: list[Run] | None, member: Member) -> dict[str, object]:
    why = plan[0].reason if plan else None
    return {f"{device}_kw": power_kw, f"{device}_next": _first(plan, member), f"{device}_why": why}


def _first(stretches: Sequence[Stretch] | None, member: Member) -> str | None:
    """One that is under way is given from the start of the slot, so that it does not change with each message."""
    return iso(member.context.timing.slot_of(stretches[0].start)) if stretches else None


def _entities(config: CustomerConfig) -> Iterator[tuple[str, str, str, Mapping[str, object]]]:
    """Each one's platform, key, name and settings."""
    money = {"unit_of_measurement": config.currency, "device_class": "monetary"}
    yield "sensor", "price", "Price", {"unit_of_measurement": f"{config.currency}/kWh", "state_class": "measurement"}
    yield "sensor", "bought_kwh", "Bought from neighbours", _ENERGY | {"state_class": "total_increasing"}
    yield "sensor", "sold_kwh", "Sold to neighbours", _ENERGY | {"state_class": "total_increasing"}
    yield "sensor", "saving", "Saving", money | {"state_class": "total"}
    yield "sensor", "saving_this_month", "Saving this month", money
    yield "sensor", "cheap_from", "Cheap from", _TIME
    for key, name in _FLOWS.items():
        yield "sensor", key, name, _POWER

    home = config.home
    if home.is_controlled or home.flexible:
        yield "switch", "paused", "Pause all steering", {}
    if home.battery:
        yield "sensor", "battery_percent", "Battery", {"unit_of_measurement": "%", "device_class": "battery"}
        yield "number", "reserve_percent", "Battery reserve", {"unit_of_measurement": "%", "min": 0, "max": 100}
    devices = {"battery": "Battery"} if home.battery else {}
    for device, name in (devices | {f"{load.id}/load": load.id for load in home.flexible}).items():
        yield "sensor", f"{device}_kw", f"{name} power", _POWER
        yield "sensor", f"{device}_next", f"{name} next run", _TIME
        yield "sensor", f"{device}_why", f"{name} reason", {}
    for car in (load.id for load in home.flexible if isinstance(load, Car)):
        yield "text", f"{car}/by", f"{car} leaves at", {"pattern": r"^(([01]?\d|2[0-3]):[0-5]\d)?$"}
        yield "number", f"{car}/kwh", f"{car} energy wanted", _ENERGY | {"min": 0, "max": 1000, "mode": "box"}
        yield "switch", f"{car}/charge_now", f"{car} charge now", {}
        yield "sensor", f"{car}/short_kwh", f"{car} will lack", _ENERGY


def _discovery(config: CustomerConfig, prefix: str, root: str) -> Iterator[Packet]:
    node = f"gridpact_{config.site}_{config.id}"
    shared = {
        "state_topic": f"{root}/state",
        "availability_topic": f"{root}/status",
        "device": {"identifiers": [node], "name": f"gridpact {config.id}"},
    }
    for platform, key, name, settings in _entities(config):
        value = f"value_json.{key}" if key.isidentifier() else f"value_json['{key}']"
        value = f"'ON' if {value} else 'OFF'" if platform == "switch" else value
        own = {"name": name, "unique_id": f"{node}_{key}", "value_template": f"{{{{ {value} }}}}"}
        if platform != "sensor":
            own["command_topic"] = f"{root}/set/{key}"
        topic = f"{prefix}/{platform}/{node}/{key.replace('/', '--')}/config"
        yield Packet(topic, json.dumps({**own, **settings, **shared}).encode(), retain=True)
