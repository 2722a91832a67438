"""A home's devices in words, and what looks wrong about their numbers."""

from collections.abc import Iterator

from deploy.doctor.findings import Finding, Verdict
from gridpact.devices.control import SLACK_W
from gridpact.devices.readings import InverterReading, LoadReading, MeterReading
from gridpact.devices.settings import MqttInverter, Scaling, Steered
from gridpact.load_model import Car, Heat
from gridpact.member.config import CustomerConfig
from gridpact.member.doctor_socket import Health
from gridpact.units import HOUR_S

# Two numbers whose ratio lies between these are taken to differ by 1,000.
_THOUSAND = 300, 3000
# No device gives this many times its rating.
_BEYOND_RATING = 3
# A home with no battery seldom stays this close to nothing, in W.
_IDLE_W = 15


def device_findings(config: CustomerConfig, first: Health, last: Health, seconds: float) -> Iterator[Finding]:
    """`first` was taken so many seconds before `last`."""
    if config.meter:
        doubts = [*_meter_doubts(config, config.meter, first, last, seconds)]
        yield Finding("meter", *_verdict(_meter_words(last.meter) if last.meter else "", last.meter_trouble, doubts))
    else:
        yield Finding("meter", "failed", "none is set; add one to the site file and provision again")

    if inverter := config.inverter:
        reading, revert_s = last.inverter, last.inverter_revert_s
        words = f"{_inverter_words(reading)}; {_control_words(inverter, revert_s)}" if reading else ""
        doubts = [*_inverter_doubts(config, reading)] if reading else []
        yield Finding("inverter", *_verdict(words, last.inverter_trouble, doubts + _stays_held(inverter, revert_s)))

    for load in config.home.flexible:
        device, health = (config.loads or {}).get(load.id), last.loads.get(load.id)
        if not (device and health):
            yield Finding(load.id, "warning", f"it has no driver, and runs by itself; add loads.{load.id}")
            continue
        drawn = health.reading
        words = f"{_load_words(load, device, drawn)}; {_control_words(device, health.revert_s)}" if drawn else ""
        doubts = [*_too_large("it", drawn.power_w, load.power_kw)] if drawn else []
        yield Finding(load.id, *_verdict(words, health.trouble, doubts + _stays_held(device, health.revert_s)))


def _verdict(words: str, trouble: str, doubts: list[str]) -> Verdict:
    if not words:
        return "failed", trouble or "nothing has arrived; check its address or topic, and its settings"
    doubts = [f"lately {trouble}", *doubts] if trouble else doubts
    return ("warning", f"{words}; but {'. Also, '.join(doubts)}") if doubts else ("ok", words)


def _meter_words(meter: MeterReading) -> str:
    flow = f"{'exporting' if meter.active_w > 0 else 'importing'} {abs(meter.active_w):.0f} W"
    if meter.is_summed:
        return f"{flow}; its energy is added up from that"
    return f"{flow}; so far {meter.import_wh / 1000:.3f} kWh in and {meter.export_wh / 1000:.3f} kWh out"


def _inverter_words(inverter: InverterReading) -> str:
    doing = "charging" if inverter.battery_w < 0 else "discharging"
    battery = f"{doing} {abs(inverter.battery_w):.0f} W" if round(inverter.battery_w) else "resting"
    stored = (
        "" if inverter.stored_wh is None else f"; battery {battery}, with {inverter.stored_wh / 1000:.1f} kWh in it"
    )
    return f"PV {inverter.pv_w:.0f} W{stored}"


def _load_words(load: Car | Heat, device: Steered, reading: LoadReading) -> str:
    if isinstance(load, Heat):
        return f"drawing {reading.power_w:.0f} W" if getattr(device, "power_w", True) else "its power is not measured"
    if reading.connected_s is None:
        return "no car is plugged in"
    return f"charging {reading.power_w:.0f} W, and {reading.level_wh / 1000:.1f} kWh so far"


def _control_words(device: Steered, revert_s: int | None) -> str:
    if not device.control:
        return "control off"
    return "control on" + (f", and by itself {revert_s} s after the node dies" if revert_s else "")


def _stays_held(device: Steered, revert_s: int | None) -> list[str]:
    if revert_s or not device.control:
        return []
    unless = "your automation heeds valid_seconds" if isinstance(device, MqttInverter) else "the node starts again"
    return [f"if the node dies it may keep its last order, unless {unless}"]


def _meter_doubts(
    config: CustomerConfig, scaling: Scaling, first: Health, last: Health, seconds: float
) -> Iterator[str]:
    if not (meter := last.meter):
        return
    import_w, counted_wh = -meter.active_w, _counted_wh(scaling, first, last)
    if counted_wh and first.meter and first.meter.active_w * meter.active_w > 0:
        ratio = counted_wh / (import_w * seconds / HOUR_S)
        if ratio < 0:
            yield "its registers run the other way, so a sign seems reversed; set power_scale = -1, or swap_registers"
        if _THOUSAND[0] < abs(ratio) < _THOUSAND[1]:
            yield "its registers rise 1,000 times as fast; set power_scale = 1000 if its power is in kW"
        if _THOUSAND[0] < 1 / abs(ratio) < _THOUSAND[1]:
            yield "its registers rise 1,000 times too slowly; set energy_scale = 1000 if they are in kWh"
        return

    if 0 < abs(import_w) < _IDLE_W and import_w != round(import_w) and not config.home.battery:
        yield f"{abs(import_w):g} W is very little; set power_scale = 1000 if that is in kW"
    inverter = last.inverter or InverterReading(0)
    is_all_read = last.inverter or not (config.inverter or config.home.inverter_kva or config.home.battery)
    if is_all_read and (house_w := import_w + inverter.pv_w + inverter.battery_w) < -SLACK_W:
        cause = "the meter's or the battery's sign" if inverter.battery_w else "the sign of power_scale"
        yield f"the house itself would be giving {-house_w:.0f} W; unless it has other PV, {cause} is reversed"


def _counted_wh(scaling: Scaling, first: Health, last: Health) -> float:
    """Import less export."""
    before, after = first.meter_said, last.meter_said
    pairs = (before.import_wh, after.import_wh), (before.export_wh, after.export_wh)
    imported, exported = (0 if old is None or new is None else new - old for old, new in pairs)
    return (imported - exported) * scaling.energy_scale * (-1 if scaling.swap_registers else 1)


def _inverter_doubts(config: CustomerConfig, reading: InverterReading) -> Iterator[str]:
    yield from _too_large("its PV", reading.pv_w, config.home.inverter_kva)
    if battery := config.home.battery:
        yield from _too_large("its battery", reading.battery_w, battery.power_kw)


def _too_large(what: str, power_w: float, rating_kw: float) -> Iterator[str]:
    if abs(power_w) > _BEYOND_RATING * 1000 * rating_kw > 0:
        yield f"{what} is rated {rating_kw:g} kW; check that, and its scale for a factor of 1,000"
