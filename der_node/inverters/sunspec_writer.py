"""Writes SunSpec points that differ, reads them back, and tells its own settings from somebody else's."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace

from der_node.inverters.sunspec_control import Controls, Group, Setpoint
from gridpact.devices.driver import Refused, Warn
from gridpact.devices.earlier_settings import Found
from gridpact.devices.protocols.sunspec import Block, Device

# A write may take a moment to show. It is looked for after each of these pauses.
_PAUSES_S = 0, 0.2, 0.5, 0.8


class Writer:
    def __init__(self, found: Found) -> None:
        self._written: dict[tuple[int, str], float] = {}  # by model and point
        self._found = found  # the ceiling, while this node holds the limit
        self._ceiling_percent = 100 if found.value is None else found.value

    async def write(self, device: Device, group: Group, *, is_renewal: bool) -> str:
        """Return what went wrong. That keeps a control from going on half set, but nothing from being let go."""
        block, points = group.block, group.points
        due = {name: value for name, value in points.items() if is_renewal or not self._is_there(block, name, value)}
        is_limit = "WMaxLimPct" in points or "WMaxLimPctEna" in points
        if group.is_release:
            failures = [await self._put(device, block, {name: value}) for name, value in due.items()]
            if is_limit and not any(failures):
                self._found.keep(None)
            return next(filter(None, failures), "")
        if is_limit:
            self._found.keep(self._ceiling_percent)
        if not due:
            return ""
        # Some inverters act on a new value only once the switch is written again.
        *_, switch = points
        due.pop(switch, None)
        return await self._put(device, block, due) or await self._put(device, block, {switch: points[switch]})

    def minding_others(self, controls: Controls, complain: Warn) -> Controls:
        """A control that is on, and not by this node, is the grid operator's or the installer's."""
        limit, reactive = controls.setpoint("limit"), controls.setpoint("reactive")
        if limit and not self._is_own(limit, controls.revert_s):
            percent = limit.block[limit.value] if limit.is_on else None
            # Versions that kept no note could leave a limit of nothing behind.
            is_left_over = percent == 0 and self._found.is_first_start
            percent = 100 if percent is None or is_left_over else min(percent, 100)
            if percent < 100 and percent != self._ceiling_percent:
                complain(f"it has a limit of {percent:g} % that this node did not set, and which it keeps")
            self._ceiling_percent = percent

        is_taken = controls.has_curve or bool(
            reactive and not self._is_own(reactive, controls.revert_s) and reactive.is_on
        )
        return replace(controls, ceiling_percent=self._ceiling_percent, is_reactive_taken=is_taken)

    def _is_own(self, setpoint: Setpoint, revert_s: int) -> bool:
        """After a restart its timer tells, or where it could set none, its note."""
        block = setpoint.block
        if not setpoint.is_on:
            return False
        if (block.model, setpoint.value) not in self._written:
            ceiling, timer = self._found.value if setpoint.value == "WMaxLimPct" else None, block[setpoint.timer]
            is_noted = (
                ceiling is not None and (timer is None or ceiling < 100) and (block[setpoint.value] or 0) <= ceiling
            )
            return is_noted or timer == revert_s
        is_switched = self._written.get((block.model, setpoint.switch)) == 1
        return is_switched and block.holds(setpoint.value, self._written[block.model, setpoint.value]) is not False

    def _is_there(self, block: Block, name: str, value: float) -> bool:
        """Each point is written once after a start, since not all that a device shows is what it does."""
        last = self._written.get((block.model, name))
        is_same = last is not None and block.encoded(name, last) == block.encoded(name, value)
        return is_same and ("Rvrt" in name or block.holds(name, value) is not False)

    async def _put(self, device: Device, block: Block, points: Mapping[str, float]) -> str:
        for name, value in points.items():
            try:
                await device.write(*block.encoded(name, value))
            except Refused as error:
                return str(error)
            self._written[block.model, name] = value

        # A timer may count down.
        missing = [name for name in points if "Rvrt" not in name]
        for pause_s in _PAUSES_S:
            if missing:
                await asyncio.sleep(pause_s)
                now = await device.read(block.model) or block
                missing = [name for name in missing if now.holds(name, points[name]) is False]
        return f"{missing[0]} does not keep what is written; allow control in the inverter" if missing else ""
