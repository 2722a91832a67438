"""What devices report and what they are told. Power is positive out of the home, or out of the device."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class MeterReading:
    import_wh: float  # registers, which only count up
    export_wh: float
    active_w: float
    reactive_var: float = 0
    is_summed: bool = False  # the node adds up the power itself, so a crash loses whatever it has not stored


@dataclass(frozen=True, slots=True)
class InverterReading:
    pv_w: float
    shed_w: float = 0  # PV that a limit holds back, where the inverter can tell
    battery_w: float = 0
    stored_wh: float | None = None
    reactive_var: float = 0


@dataclass(frozen=True, slots=True)
class Command:
    battery_w: float
    pv_limit_w: float | None
    reactive_var: float


@dataclass(frozen=True, slots=True)
class Sample:
    """A home's readings at one tick, with the effect of its inverter taken back out."""

    consumption_w: float
    generation_w: float
    natural_var: float
    battery_w: float = 0
    stored_wh: float | None = None

    @classmethod
    def of(cls, meter: MeterReading, inverter: InverterReading | None) -> "Sample":
        inverter = inverter or InverterReading(pv_w=0)
        # Whatever the inverter does not explain is consumption, or generation that only the meter sees.
        unexplained_w = meter.active_w - inverter.pv_w - inverter.battery_w
        return cls(
            consumption_w=max(-unexplained_w, 0),
            generation_w=inverter.pv_w + inverter.shed_w + max(unexplained_w, 0),
            natural_var=meter.reactive_var - inverter.reactive_var,
            battery_w=inverter.battery_w,
            stored_wh=inverter.stored_wh,
        )
