"""Puts a device in the states of its table, through whatever reaches it, and reads each write back."""

import math
import time
from collections.abc import Mapping
from typing import Any, Protocol

from gridpact.devices.control import Control, Order
from gridpact.devices.driver import DeviceError, Refused, Warn
from gridpact.devices.tables import RELEASE, States, Write

Value = float | str
# What was written last, while a write has not been answered. It equals nothing.
_IN_DOUBT = math.nan


class Source(Protocol):
    async def poll(self) -> Mapping[str, float | None]:
        """Return the device's values by name, in W, Wh and per cent."""


class Endpoint(Source, Protocol):
    """Each takes its own kind of `Write`."""

    lag_s: float  # how long a write may take to show

    def value_for(self, write: Any, power_w: float) -> Value:
        """What stands for a power there."""

    async def write(self, write: Any, value: Value) -> None: ...

    async def shows(self, write: Any, value: Value) -> bool | None:
        """None where that cannot be known."""


class Switchboard:
    def __init__(self, endpoint: Endpoint, states: States, control: Control, complain: Warn) -> None:
        self._endpoint, self._states, self.control, self._complain = endpoint, states, control, complain
        self._written: dict[str, Value] = {}  # by target, as are the others
        self._unconfirmed_since: dict[str, float] = {}
        self._taken_over: set[str] = set()

    async def keep(self, wanted: Order | None, *, may_have_reset: bool = False) -> None:
        """Call this after each poll. A charger resets itself when its car leaves, which is no disobedience."""
        if not (may_have_reset and self.control.order):
            await self._read_back()
        if self.control.want(wanted):
            await self._tell()

    async def let_go(self) -> None:
        """The node is stopping, or the device has failed. Either way, no order may stay behind."""
        if self._unconfirmed_since and not self.control.order:
            self.control.retry_release()
        self.control.hurry_release()
        try:
            if self.control.want(None):
                await self._tell()
        except (DeviceError, OSError) as error:
            self._complain(f"{self.control.name} could not be released: {error}")

    @property
    def _writes(self) -> list[Write]:
        order = self.control.order
        return [*self._states.get(order.state if order else RELEASE, ())]

    async def _tell(self) -> None:
        """Once one write is needed, so are those after it, since the last is often the one that acts."""
        endpoint, order = self._endpoint, self.control.order
        is_needed = is_renewal = self.control.needs_renewing
        for write in self._writes:
            if not order and write.target in self._taken_over:
                continue
            value = (
                endpoint.value_for(write, abs(order.total_w) if order else 0) if write.value is None else write.value
            )
            shown = await endpoint.shows(write, value)
            # An earlier write may be yet to show.
            is_there = shown is not False and self._written.get(write.target, value if shown else None) == value
            try:
                if not is_there or (is_needed and (is_renewal or shown is None)):
                    self._written[write.target] = _IN_DOUBT
                    await endpoint.write(write, value)
                    is_needed = True
                    if not is_there:
                        self._unconfirmed_since.setdefault(write.target, time.monotonic())
                self._written[write.target] = value
            except Refused as error:
                # It keeps a state from being half set, but nothing from being let go.
                if order:
                    self.control.fail(str(error))
                    return await self.let_go()
                self.control.retry_release()
                self._complain(f"{self.control.name} could not be released: {error}")
        if order:
            self._taken_over.clear()
        return self.control.note_told(has_renewed=is_renewal)

    async def _read_back(self) -> None:
        """What has shown and then changes was changed by somebody else, such as its owner, and stays as they set it."""
        control, waiting = self.control, self._unconfirmed_since
        for write in self._writes if control.is_told else ():
            target = write.target
            if self._written.get(target, _IN_DOUBT) is _IN_DOUBT or not (control.order or target in waiting):
                continue
            if await self._endpoint.shows(write, self._written[target]) is not False:
                waiting.pop(target, None)
            elif target not in waiting:
                self._taken_over.add(target)
                control.fail(f"something else has changed {target}")
            elif time.monotonic() - waiting[target] > min(self._endpoint.lag_s, control.obey_s):
                del waiting[target]
                if control.order:
                    control.fail(f"{target} does not take {self._written[target]}")
                    continue
                control.retry_release()
                if control.is_trusted:
                    self._complain(f"{control.name} could not be released: {target} does not take its value")
