"""The small street with a car or a heat pump at its far end, and a tariff that is cheap from 02:00 to 05:00."""

from gridpact.protocol.state import CarChoice, Choices
from testbed.appliances import SimulatedCar, SimulatedHeat, Stay

from helpers import HOUR, NOON, PLANNING, network, street

EVENING, MORNING = NOON + 6 * HOUR, NOON + 19 * HOUR
CAR = {"kind": "car", "power_kw": 11, "needs": [{"kwh": 20, "by": "07:00"}]}
HEAT = {"kind": "heat-pump", "power_kw": 4}
NIGHT = [{"from": "02:00", "price": 0.2}, {"from": "05:00", "price": 0.35}]


def site_with(*loads, **changes):
    sun, near, far = street()["customers"]
    customers = [sun | {"pv_kw": 0}, near, far | {"flexible": list(loads)}]
    return street(**PLANNING, tariffs={"night": {"retail_price": NIGHT}}, customers=customers) | changes


def evening_site():
    """With a little sun, and at its far end a battery, a heat pump and a car that comes at 18:00."""
    data = site_with(CAR | {"arrives": "18:00"}, HEAT | {"use_kw": 1})
    data["customers"][0]["pv_kw"] = 3
    data["customers"][2]["battery"] = {"capacity_kwh": 10, "power_kw": 5}
    return data


class Street:
    """Its `drawn` holds each load's power at each tick."""

    def __init__(self, *loads, start=EVENING - HOUR, tick_s=900, stay=None, **changes):
        timing = {"tick_seconds": tick_s, "lead_seconds": max(tick_s, 300)}
        self.net = network(start - timing["lead_seconds"], timing=timing, **site_with(*loads, **changes))
        self.house, self.drawn = self.net.houses["far"], {}
        stays = [stay or Stay(EVENING, MORNING, 60_000, 20_000)]
        self.house.appliances = {
            load.id: SimulatedCar(load, stays) if load.kind == "car" else SimulatedHeat(load, lambda _: 1000)
            for load in self.house.customer.flexible
        }
        for name, appliance in self.house.appliances.items():
            self._record(name, appliance)

    def _record(self, name, appliance):
        advance, drawn = appliance.advance, self.drawn.setdefault(name, {})

        def recording(reading, hours):
            drawn[self.house.time] = reading.power_w
            advance(reading, hours)

        appliance.advance = recording

    @property
    def member(self):
        return self.net.hosts["far"].machine

    @property
    def missed_wh(self):
        return sum(wh for each in self.house.appliances.values() for _, wh in each.missed)

    def kwh(self, start, end, name="car"):
        ticks_w = [watts for time, watts in self.drawn[name].items() if start <= time < end]
        return sum(ticks_w) * self.net.site.timing.tick_seconds / HOUR / 1000

    def choose(self, *, is_paused=False, **car):
        self.net._handle("far", self.member, Choices(is_paused=is_paused, cars={"car": CarChoice(**car)}))
