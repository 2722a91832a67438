"""What every inverter's driver shares: what to order, and whether the power follows."""

from dataclasses import replace

from gridpact.battery_model import Battery
from gridpact.devices.control import SLACK_W, Control, Order, follows
from gridpact.devices.driver import Fresh, Warn
from gridpact.devices.readings import Ability, Command, InverterReading
from gridpact.devices.settings import Steered

_NAMES: dict[Ability, str] = {"battery": "its battery", "limit": "its PV limit", "reactive": "its reactive power"}
# PV this close to its limit is held by it.
_AT_THE_LIMIT_W = 50
# Beyond these shares of its capacity a battery may slow down or stop, as at its own reserve.
_NEARLY_EMPTY, _NEARLY_FULL = 0.25, 0.9


class Steering:
    def __init__(self, settings: Steered, battery: Battery | None, lasts_s: float, complain: Warn) -> None:
        """A command that the node stops renewing runs out after `lasts_s`, just as the device's own timer would."""
        self._battery, self._lasts_s = battery, lasts_s
        self.controls = {ability: Control(name, settings, complain) for ability, name in _NAMES.items()}
        self.lacks: set[Ability] = set()  # what it cannot be told at all
        self._wanted: Fresh[Command | None] = Fresh()
        self._free_pv_w = 0.0

    def command(self, command: Command | None) -> None:
        self._wanted.put(command)

    @property
    def wanted(self) -> Command | None:
        return self._wanted.get(self._lasts_s)

    def orders(self, reading: InverterReading | None) -> dict[Ability, Order | None]:
        """A battery that cannot be read is left alone, and one that is to serve its house does that best itself."""
        orders = dict[Ability, Order | None].fromkeys(self.controls)
        if not (command := self.wanted):
            return orders
        if self._battery and reading and reading.stored_wh is not None and command.battery_mode != "normal":
            if self._battery.modes is None:
                orders["battery"] = Order("charge" if command.battery_w < 0 else "discharge", command.battery_w)
            elif command.battery_mode in self._battery.modes:
                full_w = -1000 * self._battery.power_kw
                orders["battery"] = Order(command.battery_mode, full_w if command.battery_mode == "charge" else 0)
        if command.pv_limit_w is not None:
            orders["limit"] = Order("limit", command.pv_limit_w)
        if command.reactive_var:
            orders["reactive"] = Order("reactive", command.reactive_var)
        return {ability: None if ability in self.lacks else order for ability, order in orders.items()}

    def judged(self, reading: InverterReading) -> InverterReading:
        """Hold a reading against the orders, and add to it what the plan must know."""
        battery, limit, reactive = self.controls.values()
        if battery.order and reading.stored_wh is not None:
            told = battery.order.state if "hold" in battery.order.state else f"{battery.order.power_w:.0f} W"
            gives = f"it gives {reading.battery_w:.0f} W when told {told}; check its signs and settings"
            battery.watch(is_following=self._battery_follows(battery.order, reading), otherwise=gives)
        if limit.order:
            gives = f"it gives {reading.pv_w:.0f} W under a limit of {limit.order.power_w:.0f} W"
            limit.watch(is_following=follows(reading.pv_w, limit.order.power_w, may_be_less=True), otherwise=gives)
        if reactive.order:
            # At night, and near its rating, an inverter gives less or none.
            is_following = follows(reading.reactive_var, reactive.order.power_w, may_be_less=True)
            gives = f"it gives {reading.reactive_var:.0f} var when told {reactive.order.power_w:.0f}; check its sign"
            reactive.watch(is_following=is_following, otherwise=gives)

        # An inverter cannot tell what a limit holds back. While it sits at one, the sun is taken not to change.
        if not limit.order or reading.pv_w < limit.order.power_w - _AT_THE_LIMIT_W:
            self._free_pv_w = reading.pv_w
        ignores = self.lacks | {ability for ability, control in self.controls.items() if not control.is_trusted}
        return replace(reading, shed_w=max(self._free_pv_w - reading.pv_w, 0), ignores=tuple(sorted(ignores)))

    def _battery_follows(self, order: Order, reading: InverterReading) -> bool:
        assert self._battery and reading.stored_wh is not None
        if order.state == "hold":
            return reading.battery_w <= SLACK_W
        if order.state == "holdcharge":
            return reading.battery_w >= -SLACK_W
        share = reading.stored_wh / self._battery.capacity_wh
        is_at_its_end = share < _NEARLY_EMPTY if order.power_w > 0 else share > _NEARLY_FULL
        return follows(reading.battery_w, order.power_w, may_be_less=is_at_its_end)


def reading_of(
    battery: Battery | None, pv_w: float | None, battery_w: float | None, charge_percent: float | None
) -> InverterReading | None:
    if pv_w is None and battery_w is None:
        return None
    stored_wh = None
    if battery and charge_percent is not None and battery_w is not None:
        stored_wh = battery.capacity_wh * min(max(charge_percent, 0), 100) / 100
    return InverterReading(max(pv_w or 0, 0), 0, battery_w or 0, stored_wh)
