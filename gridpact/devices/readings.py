"""What devices report and what they are told. Power is positive out of the home, or out of the device."""

from dataclasses import dataclass, field
from typing import Literal

from gridpact.battery_model import BatteryMode

# What can be asked of an inverter.
Ability = Literal["battery", "grid-charging", "limit", "reactive"]


@dataclass(slots=True)
class MeterReading:
    import_wh: float  # registers, which only count up
    export_wh: float
    active_w: float
    reactive_var: float = 0
    is_summed: bool = False  # the node adds up the power itself, so a crash loses whatever it has not stored
    serial: str = ""  # where the meter tells it
    # The node takes out what one phase gives to another, but only while it runs.
    is_netted: bool = field(default=False, compare=False)
    voltages_v: tuple[float, ...] = field(default=(), compare=False)  # on its one phase, or on all three


@dataclass(slots=True)
class InverterReading:
    pv_w: float
    shed_w: float = 0  # PV that a limit holds back, where the inverter can tell
    battery_w: float = 0
    stored_wh: float | None = None
    reactive_var: float = 0
    ignores: tuple[Ability, ...] = ()  # what it cannot be told, or has lately not done


@dataclass(slots=True)
class LoadReading:
    """Of a charger, a heat pump or a water heater. Here power is into the device."""

    power_w: float
    level_wh: float  # a car: charged since it was plugged in; heat: ahead of its thermostat, or behind if negative
    use_w: float = 0  # heat: what would hold that level
    room_wh: float | None = None  # a car that tells how much more it takes
    connected_s: float | None = None  # a car that is plugged in: for how long
    obeys: bool = True
    was_found: bool = False  # a car that was there when its driver started; `connected_s` is only since then
    is_summed: bool = False  # the driver adds up a car's level itself, and so knows none from before it started


@dataclass(slots=True)
class Command:
    battery_w: float
    pv_limit_w: float | None
    reactive_var: float
    loads_w: dict[str, float] = field(default_factory=dict)  # by id; one that is left out runs by itself
    battery_mode: BatteryMode | None = None  # where a mode gives that power
