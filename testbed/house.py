"""One simulated home: its meter, its inverter and battery, and its appliances."""

import math
from collections.abc import Mapping

from gridpact.customer import Customer
from gridpact.devices.readings import Command, InverterReading, LoadReading, MeterReading
from gridpact.market.settlement import Prices
from gridpact.protocol.machine import Tick
from gridpact.units import MICRO
from gridpact.wiring import DevicePowers
from testbed.appliances import Appliance


class House:
    def __init__(self, customer: Customer, appliances: Mapping[str, Appliance] | None = None) -> None:
        self.customer, self._is_controlled = customer, customer.is_controlled
        self._wiring, self._battery = customer.wiring, customer.battery
        self.appliances, self.time = appliances or {}, 0.0
        self._loads: dict[str, LoadReading] = {}  # as they were last sensed
        self.import_wh = self.export_wh = self.stored_wh = self._discharged_wh = 0.0
        self._billed_wh, self.serial = (0, 0), customer.id
        self._left_with_wh = self._left_with_worth = 0.0  # of its cars' past stays

    def sense(
        self, power_w: list[float], command: Command | None, hours: float
    ) -> tuple[MeterReading, InverterReading]:
        load_w, load_var, sun_w = power_w
        if self.appliances:
            told_w = command.loads_w if command else {}
            self._loads = {
                name: each.read(self.time, told_w.get(name), hours) for name, each in self.appliances.items()
            }
            load_w += sum(reading.power_w for reading in self._loads.values())

        battery = self._battery
        if not (command and self._is_controlled):
            pv_w, var = sun_w, 0.0
            battery_w = battery.possible_w(load_w - pv_w, self.stored_wh, hours) if battery else 0.0
        else:
            pv_w = sun_w if command.pv_limit_w is None else min(sun_w, max(command.pv_limit_w, 0))
            wanted_w = command.battery_w
            if battery and command.battery_mode:  # it then follows the meter by itself
                wanted_w = battery.powers_by_mode_w(pv_w - load_w).get(command.battery_mode, wanted_w)
            battery_w = battery.possible_w(wanted_w, self.stored_wh, hours) if battery else 0.0
            most_var = math.sqrt(max((1000 * self.customer.inverter_kva) ** 2 - (pv_w + battery_w) ** 2, 0))
            var = min(max(command.reactive_var, -most_var), most_var)

        meter = MeterReading(
            self.import_wh, self.export_wh, pv_w + battery_w - load_w, var - load_var, serial=self.serial
        )
        return meter, InverterReading(pv_w, sun_w - pv_w, battery_w, self.stored_wh if battery else None, var)

    def tick(self, time: float, power_w: list[float], command: Command | None, hours: float) -> Tick:
        """What its node reads. The house stays at this time until the next."""
        self.time = time
        return Tick(*self.sense(power_w, command, hours), self._loads)

    def by_phase_va(self, meter: MeterReading, inverter: InverterReading) -> list[complex]:
        """Of what was last sensed."""
        wiring, loads_w = self._wiring, {name: reading.power_w for name, reading in self._loads.items()}
        house_w = inverter.pv_w + inverter.battery_w - sum(loads_w.values()) - meter.active_w
        watts = wiring.by_phase(DevicePowers(house_w, inverter.pv_w, inverter.battery_w, loads_w))
        own_var, house_var = inverter.reactive_var, meter.reactive_var - inverter.reactive_var
        return [complex(watts[n], house_var * wiring.house[n] + own_var * wiring.inverter[n]) for n in range(3)]

    def metered_v(self, voltages_v: list[float]) -> tuple[float, ...]:
        """A home that is all on one phase has a meter for that one."""
        wiring = self._wiring
        return (voltages_v[wiring.house.index(1)],) if 1 in wiring.house and not wiring.is_mixed else (*voltages_v,)

    def bill(self, prices: Prices | None) -> int:
        """Read the meter, and return what it has counted since the last time, at the tariff."""
        (import_wh, export_wh), self._billed_wh = self._billed_wh, (round(self.import_wh), round(self.export_wh))
        imported_wh, exported_wh = self._billed_wh[0] - import_wh, self._billed_wh[1] - export_wh
        return imported_wh * prices.retail_micro - exported_wh * prices.feed_in_micro if prices else 0

    def advance(self, meter: MeterReading, inverter: InverterReading, hours: float) -> None:
        if meter.active_w > 0:
            self.export_wh += meter.active_w * hours
        else:
            self.import_wh -= meter.active_w * hours
        for name, reading in self._loads.items():
            self.appliances[name].advance(reading, hours)
        if battery := self._battery:
            self.stored_wh = battery.stored_after(inverter.battery_w, self.stored_wh, hours)
            self._discharged_wh += max(inverter.battery_w, 0) * hours

    def worth(self, prices: Prices) -> float:
        """What its battery holds, at the middle of its two prices and less its wear, and what its loads have had.

        Call it once a slot or more, since what a car has left with keeps the price of the slot in which it left.
        """
        left_with_wh = sum(each.left_with_wh for each in self.appliances.values())
        self._left_with_worth += (left_with_wh - self._left_with_wh) * prices.retail_micro
        self._left_with_wh = left_with_wh

        worth = self._left_with_worth + sum(each.ahead_wh for each in self.appliances.values()) * prices.retail_micro
        if battery := self._battery:
            middle_micro = (prices.retail_micro + prices.feed_in_micro) / 2
            worth += battery.efficiency * self.stored_wh * middle_micro
            worth -= self._discharged_wh * battery.wear_price * MICRO
        return worth
