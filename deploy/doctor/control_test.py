"""`gridpact doctor --test-control`: gives each steered device one order, sees whether it follows, and lets go."""

import signal
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from deploy.doctor.findings import Finding, Verdict
from deploy.doctor.home_drivers import HomeDrivers, read_only, running_drivers, until
from gridpact.battery_model import Battery
from gridpact.devices.control import SLACK_W
from gridpact.devices.interfaces import InverterDriver
from gridpact.devices.loads.base import LoadDriver
from gridpact.devices.readings import Command
from gridpact.devices.settings import Steered
from gridpact.load_model import Car
from gridpact.member.config import CustomerConfig

# Large enough to show beside a household's own ups and downs.
_STEP_W = 1000
# A battery that is fuller than this share is asked to give, and any other to take.
_FULL = 0.8
# A device gets this many times as long to follow as to answer, since evcc and Home Assistant act in cycles of 30 s.
_PATIENCE_TO_FOLLOW = 6


@dataclass(frozen=True)
class _Trial:
    """Powers are out of the home."""

    name: str
    order: str
    goal_w: float
    power_w: Callable[[], float | None]
    give: Callable[[], None]
    take_back: Callable[[], None]


async def try_controls(config: CustomerConfig, path: Path, patience_s: float) -> list[Finding]:
    findings = []
    if threading.current_thread() is threading.main_thread():
        for ending in signal.SIGTERM, signal.SIGHUP:  # so that these let go too
            signal.signal(ending, signal.getsignal(signal.SIGINT))

    for device in config.inverter, *(config.loads or {}).values():
        if device and device.control:
            findings += await _try_device(config, device, path, patience_s)
    return findings or [Finding("control", "warning", "nothing here is steered in a way that can be tested")]


async def _try_device(config: CustomerConfig, device: Steered, path: Path, patience_s: float) -> list[Finding]:
    """A driver begins by letting go, which writes. So only one that has something to try may control its device."""
    alone = read_only(config, but=device)
    async with running_drivers(read_only(config), path, patience_s) as drivers:
        trials = [*_trials(alone, drivers)]
    if len(findings := [each for each in trials if isinstance(each, Finding)]) == len(trials):
        return findings

    async with running_drivers(alone, path, patience_s) as drivers:
        findings = [
            trial
            if isinstance(trial, Finding)
            else Finding(trial.name, *await _run(trial, drivers, _PATIENCE_TO_FOLLOW * patience_s))
            for trial in _trials(alone, drivers)
        ]
    stuck = [driver.trouble for driver in drivers.all if "could not be released" in driver.trouble]
    return findings + [Finding("release", "failed", f"{text}; put the device back by hand") for text in stuck]


async def _run(trial: _Trial, drivers: HomeDrivers, patience_s: float) -> Verdict:
    def meter_w() -> float | None:
        return reading.active_w if drivers.meter and (reading := drivers.meter.read()) else None

    def has_moved(power_w: float | None, start_w: float | None, sign: int = 1) -> bool:
        return power_w is not None and start_w is not None and sign * (power_w - start_w) / step_w >= 1 / 2

    def is_seen() -> bool:
        trial.give()
        return any(has_moved(meter_w(), meter_before_w, sign) for sign in (1, -1))

    def has_followed() -> bool:
        trial.give()
        return has_moved(trial.power_w(), before_w)

    before_w, meter_before_w = trial.power_w() or 0, meter_w()
    step_w = trial.goal_w - before_w
    try:
        if not await until(has_followed, patience_s):
            troubles = "".join(f"; {driver.trouble}" for driver in drivers.all[bool(drivers.meter) :] if driver.trouble)
            wrong_way = has_moved(trial.power_w(), before_w, -1)
            outcome = "went the other way; check its signs" if wrong_way else f"did not follow in {patience_s:g} s"
            return "failed", f"told to {trial.order}, it {outcome}{troubles}"
        is_unseen = drivers.meter and not await until(is_seen, patience_s / _PATIENCE_TO_FOLLOW)
        is_reversed = has_moved(meter_w(), meter_before_w, -1)
    finally:
        trial.take_back()

    is_back = await until(lambda: not has_moved(trial.power_w(), before_w), patience_s)
    words = f"told to {trial.order}, it followed, and was let go"
    if is_reversed:
        return "failed", f"{words}; but the meter moved the other way, so its sign or the meter's is reversed"
    if is_unseen:
        return "warning", f"{words}; but the meter did not move, so check that the device is behind it"
    return ("ok", words) if is_back else ("warning", f"{words}; but it has not gone back to what it did, so look at it")


def _trials(config: CustomerConfig, drivers: HomeDrivers) -> Iterator[_Trial | Finding]:
    """Each is made from the readings of its own moment."""
    if (inverter := drivers.inverter) and config.inverter and config.inverter.control:
        if inverter.battery:
            yield _battery_trial(inverter, inverter.battery) or _not_now("battery test", "is read, and is not full")
        if config.curtail:
            yield _limit_trial(inverter) or _not_now("limit test", "takes a limit, and the sun shines")
    for name, load in drivers.loads.items():
        if (config.loads or {})[name].control:
            yield _load_trial(load) or _not_now(f"{name} test", "is read, and can be switched from what it does")


def _not_now(name: str, condition: str) -> Finding:
    return Finding(name, "warning", f"not tested; try again when it {condition}")


def _inverter_trial(inverter: InverterDriver, command: Command, order: str) -> _Trial:
    is_limit = command.pv_limit_w is not None

    def read() -> float | None:
        return (reading.pv_w if is_limit else reading.battery_w) if (reading := inverter.read()) else None

    name, goal_w = ("limit test", command.pv_limit_w or 0) if is_limit else ("battery test", command.battery_w)
    return _Trial(name, order, goal_w, read, partial(inverter.command, command), partial(inverter.command, None))


def _battery_trial(inverter: InverterDriver, battery: Battery) -> _Trial | None:
    if not (reading := inverter.read()) or reading.stored_wh is None:
        return None
    now_w, most_w, is_full = reading.battery_w, 1000 * battery.power_kw, reading.stored_wh > _FULL * battery.capacity_wh
    if battery.modes is None:
        goals_w = [now_w + _STEP_W] if is_full else [now_w - _STEP_W, now_w + _STEP_W]
        commands = [Command(min(max(goal_w, -most_w), most_w), None, 0) for goal_w in goals_w]
    else:
        powers_w = battery.powers_by_mode_w(-now_w).items()
        commands = [
            Command(watts, None, 0, battery_mode=mode) for mode, watts in powers_w if mode != "charge" or not is_full
        ]

    if not (command := next((each for each in commands if abs(each.battery_w - now_w) > SLACK_W), None)):
        return None
    goal_w = command.battery_w
    order = f"{'charge' if goal_w < 0 else 'discharge'} {abs(goal_w):.0f} W" if goal_w else "rest"
    return _inverter_trial(inverter, command, order)


def _limit_trial(inverter: InverterDriver) -> _Trial | None:
    if not (reading := inverter.read()) or reading.pv_w < _STEP_W or "limit" in reading.ignores:
        return None
    goal_w = reading.pv_w - _STEP_W
    return _inverter_trial(inverter, Command(reading.battery_w, goal_w, 0), f"give at most {goal_w:.0f} W of PV")


def _load_trial(driver: LoadDriver) -> _Trial | None:
    def read() -> float | None:
        return -reading.power_w if (reading := driver.read()) else None

    load, reading = driver.load, driver.read()
    if not reading or (isinstance(load, Car) and reading.connected_s is None):
        return None
    is_running = reading.power_w > SLACK_W
    if not isinstance(load, Car) and load.shifts == ("early" if is_running else "late"):
        return None
    # A load that may run draws what it likes, so any start will do.
    order_w, goal_w = (0, 0) if is_running else (load.least_w or load.power_w, 2 * SLACK_W)
    give, take_back = partial(driver.command, order_w), partial(driver.command, None)
    return _Trial(f"{load.id} test", "stop" if is_running else "start", -goal_w, read, give, take_back)
