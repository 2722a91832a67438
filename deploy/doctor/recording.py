"""`gridpact doctor --record`: what each device says, in a file that can be shared and played back as a test."""

import asyncio
import json
import struct
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from deploy.doctor import anonymising
from deploy.doctor.findings import Finding
from deploy.doctor.home_drivers import read_only, running_drivers
from der_node.catalogue import modbus_table
from gridpact.devices.presets import presets
from gridpact.devices.protocols.tape import TAPE, Heard
from gridpact.devices.readings import InverterReading, LoadReading, MeterReading
from gridpact.devices.settings import DlmsMeter, ModbusInverter
from gridpact.files import write_file
from gridpact.member.config import CustomerConfig
from gridpact.schema import Model

# Where a device is, and what opens it.
_PRIVATE = {"address", "url", "token", "key", "allow_plain"}
_MOST_MESSAGES = 200


async def record(config: CustomerConfig, path: Path, folder: Path, seconds: float) -> list[Finding]:
    """One after the other, since two may share a connection."""
    findings = []
    for name, role, settings, alone in _each_alone(read_only(config), path):
        TAPE.set(tape := list[Heard]())
        async with running_drivers(alone, path, 0) as drivers:
            await asyncio.sleep(seconds)
            reading = drivers.all[0].read()

        described = settings.model_dump(exclude=_PRIVATE, exclude_defaults=True)
        names = anonymising.Names([described, [each.get(described.get("preset")) for each in presets().values()]])
        equipment = alone.home.model_dump(include={"battery", "inverter_kva", "flexible"}, exclude_defaults=True)
        recording = {
            "version": 1,
            "role": role,
            "settings": names.in_settings(described)
            | ({"key": anonymising.KEY} if isinstance(settings, DlmsMeter) else {}),
            "home": equipment,
            **_traffic(tape, settings, names),
            "reading": _lasting(reading),
        }
        write_file(file := folder / f"{name}.json", _as_lines(recording))
        if tape:
            findings.append(
                Finding("recording", "ok", f"{file} has no serial number that gridpact knows of; look at it")
            )
        else:
            findings.append(Finding("recording", "warning", f"{file} is empty, since nothing has arrived"))
    return findings


def _each_alone(config: CustomerConfig, path: Path) -> Iterator[tuple[str, str, Model, CustomerConfig]]:
    bare = config.replace(meter=None, inverter=None, loads=None, home=config.home.replace(flexible=[]))
    if meter := config.meter:
        yield "meter", "meter", meter, bare.replace(meter=meter)
    if inverter := config.inverter:
        if isinstance(inverter, ModbusInverter) and inverter.table:
            inverter = inverter.replace(table=modbus_table(inverter, path.parent))
        yield "inverter", "inverter", inverter, bare.replace(inverter=inverter)
    for load in config.home.flexible:
        if device := (config.loads or {}).get(load.id):
            # When a car leaves is nobody's business.
            load = load.replace(needs=[{"by": "07:00"}], arrives=None) if load.kind == "car" else load
            home = bare.home.replace(flexible=[load])
            yield f"load-{load.id}", "load", device, bare.replace(home=home, loads={load.id: device})


def _traffic(tape: list[Heard], settings: Model, names: anonymising.Names) -> dict[str, object]:
    """Of a device that is asked, the last answer to each question."""
    latest = {place: data for _, place, data in tape}
    match tape[0][0] if tape else None:
        case "stream":
            messages = anonymising.messages(b"".join(data for *_, data in tape), settings)
            return {"stream": [each.hex() for each in messages][-_MOST_MESSAGES:]}
        case "registers":
            words = {place: [*struct.unpack(f">{len(data) // 2}H", data)] for place, data in latest.items()}
            return {"registers": {place: anonymising.registers(each) for place, each in words.items()}}
        case "reply":
            return {"replies": {names.in_text(route): names.in_payload(data) for route, data in latest.items()}}
        case "message":
            said = tape[-_MOST_MESSAGES:]
            return {"messages": [[names.in_text(topic), names.in_payload(data)] for _, topic, data in said]}
    return {}


def _lasting(reading: MeterReading | InverterReading | LoadReading | None) -> dict[str, object] | None:
    """What does not depend on how long the driver has run."""
    if not reading:
        return None
    names = {"active_w", "pv_w", "battery_w", "stored_wh", "power_w"}
    if isinstance(reading, MeterReading) and not (reading.is_summed or reading.is_netted):
        names |= {"import_wh", "export_wh"}
    return {name: value for name, value in asdict(reading).items() if name in names}


def _as_lines(recording: dict[str, object]) -> str:
    lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in recording.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"
