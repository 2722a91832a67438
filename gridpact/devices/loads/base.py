"""The driver of a charger, a heat pump or a water heater, through any endpoint."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import replace

from gridpact.devices.control import Control, Order, follows
from gridpact.devices.driver import Driver, Fresh, Warn
from gridpact.devices.loads.relays import WILL_S, Relays
from gridpact.devices.loads.stored_energy import NEARLY_FULL_WH, CarLevel, HeatLevel
from gridpact.devices.readings import LoadReading
from gridpact.devices.settings import LoadSettings, MqttLoad
from gridpact.devices.switchboard import Endpoint, Switchboard
from gridpact.devices.tables import RELEASE, States, takes_power
from gridpact.load_model import VOLTS, Car, Heat
from gridpact.modes import ModeSwitch
from gridpact.runtime import cancel_all

_STALE_S = 30
# A command that the node stops renewing runs out.
_COMMAND_LASTS_S = 120
_RELAY_POLL_S = 0.25
# A charger's current may change every minute.
_CAR_CHANGES_A_DAY = 1440
# A heat pump finishes its own least run, or a defrosting, before it stops.
_HEAT_OBEY_S = 1200
# A charger that allows less than this share of power_kw would miss a need that is planned with all of it.
_LEAST_ALLOWED = 0.9


def fitted(load: Car | Heat, states: States) -> Car | Heat:
    """The load as its device lets it be planned."""
    takes_a_power = takes_power(states.get("on", ()))
    if isinstance(load, Car):
        return load if takes_a_power else load.replace(least_kw=load.power_kw)
    shifts = "late" if "on" not in states else "early" if "off" not in states and not takes_a_power else load.shifts
    # The driver itself switches between its states, each for the least run.
    return load.replace(shifts=shifts, least_kw=load.least_kw if takes_a_power else 0)


class LoadDriver(Driver):
    def __init__(
        self, address: str, settings: LoadSettings, load: Car | Heat, endpoint: Endpoint, states: States, warn: Warn
    ) -> None:
        super().__init__(address, warn)
        self.load, self._settings, self._endpoint, self._states = fitted(load, states), settings, endpoint, states
        self._latest: Fresh[LoadReading] = Fresh()
        self._wanted: Fresh[float | None] = Fresh()
        self._switch: ModeSwitch[str] = ModeSwitch(60 * load.least_run_minutes)
        self.revert_s = WILL_S if isinstance(endpoint, Relays) else None

        self._level: CarLevel | HeatLevel
        if isinstance(load, Car):
            settings = settings.replace(changes_a_day=settings.changes_a_day or _CAR_CHANGES_A_DAY)
            self.control = Control(load.id, settings, self.complain)
            self.control.deadband_w = VOLTS
            self._level = CarLevel(self.control.obey_s)
        else:
            settings = settings.replace(obey_seconds=settings.obey_seconds or _HEAT_OBEY_S)
            self.control = Control(load.id, settings, self.complain)
            mean_w = load.power_w / 3 if settings.mean_kw is None else 1000 * settings.mean_kw
            self._level = HeatLevel(load, mean_w, self.control.obey_s)
        self._board = Switchboard(endpoint, states, self.control, self.complain)

    def read(self) -> LoadReading | None:
        return self._latest.get(_STALE_S)

    def command(self, power_w: float | None) -> None:
        self._wanted.put(power_w)

    async def run(self) -> None:
        """The relays' connections outlast the driver, which lets go through them."""
        links = [asyncio.create_task(self._endpoint.run())] if isinstance(self._endpoint, Relays) else []
        try:
            await super().run()
        finally:
            await cancel_all(links)

    async def _session(self) -> None:
        settings = self._settings
        try:
            while True:
                reading = self._observe(values := await self._endpoint.poll())
                self._watch(reading)
                may_steer = settings.control and self._allows_its_power(values.get("most_w"), reading)
                self._latest.put(replace(reading, obeys=may_steer and self.control.is_trusted))
                if settings.control:
                    has_left = isinstance(self.load, Car) and reading.connected_s is None
                    await self._board.keep(self._order(reading) if may_steer else None, may_have_reset=has_left)
                await asyncio.sleep(_RELAY_POLL_S if isinstance(settings, MqttLoad) else settings.poll_seconds)
        finally:
            if settings.control:
                await self._board.let_go()

    def _observe(self, values: Mapping[str, float | None]) -> LoadReading:
        now, order = time.monotonic(), self.control.order
        if isinstance(self._level, CarLevel):
            is_offered = order.state != "off" if order else self._level.is_full
            return self._level.observe(now, values, is_offered=is_offered)
        return self._level.observe(now, values.get("power_w"), order)

    def _allows_its_power(self, most_w: float | None, reading: LoadReading) -> bool:
        if most_w is None or reading.connected_s is None or most_w >= _LEAST_ALLOWED * self.load.power_w:
            return True
        self.complain(f"its charger allows {most_w / 1000:.1f} kW, so it is not steered; make that its power_kw")
        return False

    def _watch(self, reading: LoadReading) -> None:
        """Heat may be warm enough, and a car may be full."""
        if order := self.control.order:
            may_be_full = follows(reading.power_w, 0) and (reading.room_wh or 0) <= NEARLY_FULL_WH
            may_be_less = may_be_full or isinstance(self.load, Heat)
            is_following = follows(reading.power_w, order.power_w, may_be_less=may_be_less)
            drawn = f"it draws {reading.power_w:.0f} W when told {order.power_w:.0f} W; check power_kw and its settings"
            self.control.watch(is_following=is_following, otherwise=drawn)

    def _order(self, reading: LoadReading) -> Order | None:
        wanted_w, level, states = self._wanted.get(_COMMAND_LASTS_S), self._level, self._states
        if wanted_w is None:
            return None
        if isinstance(level, CarLevel) and (level.is_full or reading.connected_s is None):
            return None  # so that a car that wakes, or the next one, charges even if this node is gone

        if takes_power(states.get("on", ())):
            return Order("on", wanted_w) if wanted_w > 0 or "off" not in states else Order("off")
        if isinstance(level, CarLevel):
            return Order("off") if wanted_w <= 0 else Order("on", self.load.power_w) if "on" in states else None

        powers_w = {RELEASE: level.mean_w, "off": 0, "on": self.load.power_w}
        state = self._switch.pick(
            time.monotonic(), wanted_w, {name: w for name, w in powers_w.items() if name in states}
        )
        return None if state == RELEASE else Order(state, powers_w[state])
