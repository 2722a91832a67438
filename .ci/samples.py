"""Checks that each real sample file gives its answer. usage: PYTHONPATH=tests python .ci/samples.py SAMPLES"""

import asyncio
import json
import math
import re
import subprocess
import sys
from pathlib import Path

from gridpact.devices.driver import DeviceError
from gridpact.devices.meters.p1 import P1Decoder, parse_telegram
from gridpact.devices.protocols.modbus import Bus
from gridpact.devices.protocols.sunspec import POINTS, Device, Point
from gridpact.devices.settings import ModbusLine
from gridpact.units import iso

from support.hardware import ModbusDevice, driving
from support.wall_clock import until


def imported(path, answer):
    zone = re.search(r"Europe/\w+", answer["timezone"])
    command = ["gridpact", "import", answer["kind"], path, "--timezone", zone[0] if zone else "UTC", "--json"]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode == 2 and "--unit" in result.stderr:
        result = subprocess.run([*command, "--unit", "kWh"], capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)

    got = json.loads(result.stdout)
    yield "first_start", got["first_start"], answer.get("first_interval_start_utc") or answer["first_reading_utc"]
    yield "last_end", got["last_end"], answer.get("last_interval_end_utc") or answer["last_reading_utc"]
    for name in "intervals", "missing_intervals", "import_kwh", "export_kwh":
        if name in answer:
            yield name, got[name], answer[name] or 0
    if answer["kind"] == "tariff":
        yield "mean", 1000 * got["mean_price"], answer["mean"]


def p1(path, answer):
    telegram, decoder = parse_telegram(path.read_bytes().decode()), P1Decoder()
    decoder.add(path.read_bytes())
    try:
        yield "the stream's values", decoder.next_values(), telegram.values
    except DeviceError:
        yield "refused", None, answer["import_w"]

    values, is_electric = telegram.values, answer["import_w"] is not None
    yield "crc_ok", telegram.has_checksum or None, answer["crc_ok"]
    yield "stamp", telegram.stamp and iso(telegram.stamp.timestamp()), answer["timestamp_utc"]
    yield "power_w", values.power_w, answer["import_w"] - answer["export_w"] if is_electric else None
    for name, wh in {"import_kwh": values.import_wh, "export_kwh": values.export_wh}.items():
        yield name, wh and wh / 1000, answer[name]


# The points that the drivers have no use for, and those that they know by another name.
OTHER_POINTS = {"101.Hz": Point(16, "uint16", 17), "101.WH": Point(24, "uint32", 26), "101.St": Point(38)}
OTHER_POINTS |= {"120.WRtg": POINTS[120]["WMax"], "124.ChaState": POINTS[124]["SoC"]}
OTHER_POINTS |= {"123.WMaxLimPct_SF": Point(23, "int16")}
TEXTS = {"1.Mn": 2, "1.Md": 18, "1.SN": 50}


async def read_sunspec(dump, answer):
    async with ModbusDevice(dump["registers"], dump["base_address"]) as served:
        bus = Bus(ModbusLine(address=served.address))
        device = await Device.find(bus, 1)
        found = [("models", [[model, *at] for model, at in device.models.items()], answer["models_id_address_length"])]
        for name, wanted in answer["points"].items():
            model, point = name.split(".")
            block = await device.read(int(model))
            if name in TEXTS:
                found.append((name, block.text(TEXTS[name], 16), wanted))
            else:
                found.append((name, block.value(OTHER_POINTS.get(name) or POINTS[int(model)][point]), wanted))
        bus.close()

        async with driving(inverter={"driver": "sunspec", "address": served.address}) as inverter:
            await until(inverter.read)
            return [*found, ("the driver's PV", inverter.read().pv_w, answer["points"]["101.W"] or 0)]


def sunspec(path, answer):
    return asyncio.run(read_sunspec(json.loads(path.read_text()), answer))


CHECKS = {"meter": imported, "tariff": imported, "p1": p1, "sunspec": sunspec}


def main(folder):
    wrong = 0
    for name, answer in json.loads((folder / "answers.json").read_text()).items():
        faults = [
            f"{field} is {got}, not {wanted}"
            for field, got, wanted in CHECKS[answer["kind"]](folder / name, answer)
            if not (math.isclose(got, wanted, abs_tol=5e-4) if isinstance(wanted, float) else got == wanted)
        ]
        print(f"{name}: {'; '.join(faults) or 'right'}")
        wrong += bool(faults)
    return wrong


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
