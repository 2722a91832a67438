"""What a home consumes and generates, worked out from its meter and its inverter."""

from dataclasses import dataclass

from gridpact.devices.readings import Ability, InverterReading, MeterReading

_NO_INVERTER = InverterReading(pv_w=0)


@dataclass(slots=True)
class Sample:
    """A home's readings at one tick, with the effect of its inverter and its flexible loads taken back out."""

    consumption_w: float
    generation_w: float
    natural_var: float
    battery_w: float = 0
    stored_wh: float | None = None
    ignores: tuple[Ability, ...] = ()

    @classmethod
    def of(cls, meter: MeterReading, inverter: InverterReading | None, loads_w: float = 0) -> "Sample":
        inverter = inverter or _NO_INVERTER
        # Whatever the inverter does not explain is consumption, or generation that only the meter sees.
        unexplained_w = meter.active_w - inverter.pv_w - inverter.battery_w + loads_w
        consumption_w = max(-unexplained_w, 0)
        generation_w = inverter.pv_w + inverter.shed_w + max(unexplained_w, 0)
        natural_var = meter.reactive_var - inverter.reactive_var
        return cls(consumption_w, generation_w, natural_var, inverter.battery_w, inverter.stored_wh, inverter.ignores)
