"""Writes SunSpec points that differ, reads them back, and tells its own settings from somebody else's."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace

from der_node.inverters.sunspec_control import Controls, Group, Setpoint
from gridpact.devices.driver import Refused, Warn
from gridpact.devices.sunspec import Block, Device

# A write may take a moment to show. It is looked for after each of these pauses.
_PAUSES_S = 0, 0.2, 0.5, 0.8
# Grid operators' lasting limits are 50 % or more. A lower one that is found at the start is left from a crash.
_LOWEST_CEILING_PERCENT = 50


class Writer:
    def __init__(self) -> None:
        self._written: dict[tuple[int, str], float] = {}  # by model and point
        self._ceiling_percent = 100.0

    async def write(self, device: Device, group: Group, *, is_renewal: bool) -> str:
        """Return what went wrong. That keeps a control from going on half set, but nothing from being let go."""
        block, points = group.block, group.points
        due = {name: value for name, value in points.items() if is_renewal or not self._is_there(block, name, value)}
        if group.is_release:
            failures = [await self._put(device, block, {name: value}) for name, value in due.items()]
            return next(filter(None, failures), "")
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
            is_left_over = (limit.block.model, limit.switch) not in self._written and self._ceiling_percent == 100
            is_left_over &= (percent or 0) < _LOWEST_CEILING_PERCENT
            percent = 100 if percent is None or is_left_over else min(percent, 100)
            if percent < 100 and percent != self._ceiling_percent:
                complain(f"it has a limit of {percent:g} % that this node did not set, and which it keeps")
            self._ceiling_percent = percent

        is_taken = controls.has_curve or bool(
            reactive and not self._is_own(reactive, controls.revert_s) and reactive.is_on
        )
        return replace(controls, ceiling_percent=self._ceiling_percent, is_reactive_taken=is_taken)

    def _is_own(self, setpoint: Setpoint, revert_s: int) -> bool:
        """After a restart, only its timer tells."""
        block = setpoint.block
        if not setpoint.is_on:
            return False
        if (block.model, setpoint.value) not in self._written:
            return block[setpoint.timer] == revert_s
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
