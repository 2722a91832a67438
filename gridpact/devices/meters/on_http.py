"""Meters that are asked over HTTP: directly, or through evcc or Home Assistant."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import replace

from gridpact.devices.driver import DeviceError
from gridpact.devices.meters.base import MeterContext, MeterDriver
from gridpact.devices.meters.counting import Values
from gridpact.devices.protocols.http import Client
from gridpact.devices.protocols.json_paths import find, number_at, total_of
from gridpact.devices.settings import HttpMeter, ServedMeter
from gridpact.devices.switchboard import Source
from gridpact.devices.tables import JsonPath


class JsonDocument:
    def __init__(self, settings: HttpMeter, route: str = "", serial_path: str = "") -> None:
        self._client, self._route, self._serial_path = Client(settings.url), route, serial_path
        self._paths = {"power_w": settings.power_w, "import_wh": settings.import_wh, "export_wh": settings.export_wh}
        self._voltages, self.serial, self.voltages_v = settings.voltages_v, "", list[float]()

    async def poll(self) -> Mapping[str, float | None]:
        document = await self._client.get(self._route)
        self.serial = "".join(map(str, find(document, self._serial_path)))[:100] if self._serial_path else ""
        self.voltages_v = [(number_at(document, each.path) or 0) * each.scale for each in self._voltages]

        def number(source: JsonPath) -> float:
            if (value := number_at(document, source.path)) is None:
                raise DeviceError(f"its reply holds no number at {source.path}; check the preset or the path")
            return value * source.scale

        return {name: total_of([*map(number, paths)]) for name, paths in self._paths.items()}


class PolledMeter(MeterDriver):
    def __init__(self, settings: ServedMeter, context: MeterContext, source: Source) -> None:
        super().__init__(settings.host, settings, context)
        self._settings, self._source = settings, source
        self._last, self._changed_at = Values(), time.monotonic()

    async def _session(self) -> None:
        while True:
            read, now = await self._source.poll(), time.monotonic()
            values = Values(read["power_w"], read.get("import_wh"), read.get("export_wh"))
            if isinstance(self._source, JsonDocument):
                values = replace(values, serial=self._source.serial, voltages_v=self._source.voltages_v)

            # A battery can hold a home at exactly 0 W.
            if values != self._last or values.power_w == 0:
                self._last, self._changed_at = values, now
            if (still_s := now - self._changed_at) > self._settings.frozen_seconds:
                self._heard.put(False)
                raise DeviceError(f"its values have not changed for {still_s:.0f} s; check the meter behind it")
            self._take(values)
            await asyncio.sleep(self._settings.poll_seconds)
