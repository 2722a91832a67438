"""Cars and heat for the simulated network, with needs that can be met, and the check that they were."""

import random
from collections.abc import Callable
from datetime import UTC, datetime

from gridpact.load_model import Car, Heat, Need
from gridpact.units import DAY_S, HOUR_S, iso
from testbed.appliances import SimulatedCar, SimulatedHeat, Stay
from testbed.network import SimulatedNetwork

# The battery's home and a load, which every seeded site has.
_HOMES = "h1", "h2"
_CAR_KW, _HEAT_KW = 7, 3


def add_flexible_loads(network: SimulatedNetwork, chance: random.Random, start: int, slots: int, slot_s: int) -> None:
    """Before the network has run. Each day the car stays for some of these slots."""
    tick_s, site, loads = int(network.site.timing.tick_seconds), network.site, {}
    for name in _HOMES:
        arrives = start + chance.randrange(0, slots * slot_s // 2, tick_s)
        leaves = start + chance.randint(slots // 2 + 1, slots) * slot_s
        energy_wh = chance.uniform(0.2, 1) * 1000 * _CAR_KW * (leaves - arrives) / HOUR_S
        need = Need(by=f"{datetime.fromtimestamp(leaves, UTC):%H:%M}")
        least_minutes = chance.choice([0, slot_s / 60])
        car = Car(id="car", kind="car", power_kw=_CAR_KW, needs=[need], least_run_minutes=least_minutes)
        heat = Heat(id="heat", kind="heat-pump", power_kw=_HEAT_KW, shift_hours=24, least_run_minutes=least_minutes)

        stays = [Stay(arrives + day, leaves + day, energy_wh, energy_wh) for day in range(0, 100 * DAY_S, DAY_S)]
        use_w = _bursts([chance.choice([0, 1000 * _HEAT_KW * chance.random()]) for _ in range(11)], tick_s)
        network.houses[name].appliances = {"car": SimulatedCar(car, stays), "heat": SimulatedHeat(heat, use_w)}
        loads[name] = [car, heat]

    network.site = site.replace(customers=[each.replace(flexible=loads.get(each.id, [])) for each in site.customers])
    for name in _HOMES:
        network.crash(name)
        network.boot(name)


def missed_needs(network: SimulatedNetwork, is_excused: Callable[[float], bool] = lambda time: False) -> list[str]:
    return [
        f"{iso(time)}: the {load} of {name} lacked {energy_wh:.3f} Wh"
        for name, house in network.houses.items()
        for load, appliance in house.appliances.items()
        for time, energy_wh in appliance.missed
        if not is_excused(time)
    ]


def _bursts(powers_w: list[float], tick_s: int) -> Callable[[float], float]:
    return lambda time: powers_w[int(time // tick_s) % len(powers_w)]
