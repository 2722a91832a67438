"""A small site on the simulated network, with its operator's hands and the truth about its meters and prices."""

import copy
import math
import random
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from gridpact.customer import Customer
from gridpact.devices.readings import Command, InverterReading, MeterReading
from gridpact.ledger.slot_bills import unmetered
from gridpact.market.settlement import Prices
from gridpact.protocol.records import Entry
from gridpact.protocol.state import CycleState, State, Unsettled
from gridpact.series import Series
from gridpact.site import PCC, Site
from gridpact.units import DAY_S, HOUR_S
from pcc_node.machine import Pcc
from pcc_node.setup import Setup
from testbed.faults.seeded_loads import add_flexible_loads
from testbed.house import House
from testbed.network import SimulatedNetwork

START = 1_800_057_600  # a midnight in UTC
# As few ticks as slots of half an hour allow.
TICK_S = 1800
# A display with five digits of kWh.
_WRAP_WH = 10**8
_FEED_IN_MICRO = 80_000
# A time that is off by more than this is wrong.
_OFF_S = 2


class MeteredHouse(House):
    """Its own totals are the truth. Its meter shows them from wherever its registers began, and wraps."""

    def __init__(self, customer: Customer, began_wh: float) -> None:
        super().__init__(customer)
        self.offsets_wh = began_wh, began_wh / 3
        self.totals_wh: dict[float, tuple[float, float]] = {}  # at each tick

    def sense(
        self, power_w: list[float], command: Command | None, hours: float
    ) -> tuple[MeterReading, InverterReading]:
        meter, inverter = super().sense(power_w, command, hours)
        meter.import_wh = (meter.import_wh + self.offsets_wh[0]) % _WRAP_WH
        meter.export_wh = (meter.export_wh + self.offsets_wh[1]) % _WRAP_WH
        return meter, inverter


@dataclass(frozen=True)
class Period:
    start: float
    end: float

    def touches(self, start: float, end: float) -> bool:
        return self.start < end and start < self.end


@dataclass
class Truth:
    """What the judge knows, and no node does."""

    # Each price from a time on. It may come into force as late as the second time.
    retail: list[tuple[float, float, float]]
    is_dynamic: bool
    left: dict[str, Period] = field(default_factory=dict)  # when each leaver's membership may have ended
    joined: dict[str, float] = field(default_factory=dict)
    new_meters: dict[str, list[float]] = field(default_factory=dict)
    lost_stores: set[str] = field(default_factory=set)
    wrong_time: list[Period] = field(default_factory=list)  # around when the PCC had started on a wrong clock

    def prices(self, slot: int) -> set[Prices]:
        """Those that a bill may have."""
        retail: set[float] = set()
        for earliest, latest, price in self.retail:
            if earliest <= slot:
                retail = {price} if latest <= slot else {*retail, price}
        feed_in_micro = _spot_micro(slot) if self.is_dynamic else _FEED_IN_MICRO
        return {Prices(round(price * 1e6), feed_in_micro) for price in retail}


class Street:
    def __init__(self, chance: random.Random, *, plans: bool) -> None:
        self.truth = Truth([(0, 0, 0.3)], is_dynamic=chance.random() < 0.5)
        self.data = _site_file(chance, is_dynamic=self.truth.is_dynamic, plans=plans)
        self._levels = [chance.uniform(0.2, 1) for _ in range(31)]

        site = Site.model_validate(self.data)
        self.network = network = SimulatedNetwork(site, self._powers, START - 2 * TICK_S)
        self.houses: dict[str, MeteredHouse] = {}
        for name, customer in site.customer.items():
            began_wh = chance.choice([_WRAP_WH - chance.uniform(0, 60_000), chance.uniform(1e6, 9e7)])
            network.houses[name] = self.houses[name] = MeteredHouse(customer, began_wh)
        if plans:
            add_flexible_loads(network, random.Random(self._levels[0]), START + 2 * HOUR_S, 18, HOUR_S)
        self.flexible = {name: each.flexible for name, each in network.site.customer.items()}
        self.backups: dict[str, tuple[list[Entry], dict[str, State]]] = {}
        self.down_until: dict[str, float] = {}
        self._past_prices_from = math.inf

        network.at(network.now + 1, self._note_the_meters)
        self._roll_prices()

    @property
    def pcc(self) -> Pcc | None:
        machine = self.network.hosts[PCC].machine
        return machine if isinstance(machine, Pcc) else None

    @property
    def is_on_time(self) -> bool:
        pcc, now = self.pcc, self.network.now
        return pcc is not None and not pcc.context.clock.offset_s and abs(pcc.context.now.time - now) <= TICK_S

    @property
    def committed_slot(self) -> int:
        """It lies hours ahead once the site has followed its clock back."""
        cycle = self.network.hosts[PCC].state.get("cycle")
        return cycle.committed_slot if isinstance(cycle, CycleState) else 0

    @property
    def is_settled(self) -> bool:
        """Whether the PCC is on time and waits for no slot to pass again, and no contract waits for a leaver."""
        held = [each for each in self.network.hosts[PCC].state.values() if isinstance(each, Unsettled)]
        is_waiting = self.committed_slot > self.network.now + HOUR_S
        return self.is_on_time and not is_waiting and not any(unmetered(each) & self.truth.left.keys() for each in held)

    def stop(self, name: str, seconds: float) -> None:
        self.network.crash(name)
        self.network.hosts[name].boots += 1
        until = self.down_until[name] = max(self.network.now + seconds, self.down_until.get(name, 0))
        self.network.at(until, partial(self._start, name))

    def back_up(self, name: str) -> None:
        host = self.network.hosts[name]
        self.backups[name] = list(host.entries), dict(host.state)

    def put_back(self, name: str, backup: tuple[list[Entry], dict[str, State]]) -> None:
        host = self.network.hosts[name]
        host.entries, host.state = list(backup[0]), dict(backup[1])

    def install(self, delays_s: dict[str, float]) -> None:
        """Put the site file on the PCC, and after their delays on these homes."""
        network, data = self.network, copy.deepcopy(self.data)
        for customer in data["customers"]:
            customer["flexible"] = self.flexible.get(customer["id"], [])
        site = Site.model_validate(data)
        network.site, members = site, site.customer.keys()
        for name in members - self.houses.keys():
            self.houses[name] = MeteredHouse(site.customer[name], 5e6)
            network.add(name, self.houses[name])
        keys = {name: host.identity.key for name, host in network.hosts.items() if name in members}
        network.setup = Setup(site, keys, network.setup.price_files)

        self.stop(PCC, 0)
        for name, delay_s in delays_s.items():
            network.at(network.now + delay_s, partial(self.stop, name, 0))

    def give_prices(self, start: int, end: int) -> None:
        hours = np.arange(start, end, HOUR_S)
        series = Series(hours, hours + HOUR_S, np.array([_spot_micro(hour) / 1e6 for hour in hours.tolist()]))
        network = self.network
        network.setup = replace(network.setup, price_files=dict.fromkeys(network.site.price_files, series))
        if self.pcc:
            self.pcc.reconfigure(network.setup)

    def give_past_prices(self, start: int) -> None:
        """They stay in the file as it rolls on, or they could be gone before the PCC's next tick."""
        self._past_prices_from = start
        self.give_prices(start, int(self.network.now // DAY_S + 4) * DAY_S)

    def _start(self, name: str) -> None:
        if self.network.now >= self.down_until[name] and (name == PCC or name in self.network.site.customer):
            self.network.boot(name)

    def _roll_prices(self) -> None:
        """Each day at 13:00, the file is replaced by one for that day and the next."""
        day = int(self.network.now // DAY_S) * DAY_S
        self.give_prices(int(min(day, self._past_prices_from)), day + 2 * DAY_S)
        self.network.at(day + DAY_S + 13 * HOUR_S + 7, self._roll_prices)

    def _note_the_meters(self) -> None:
        for name, host in self.network.hosts.items():
            # A home's time counts where it has it from the PCC.
            if host.machine and host.has_ticked and (name == PCC or host.machine.context.clock.offset_s):
                times = host.machine.context.now.time, self.network.now
                if abs(times[0] - times[1]) > _OFF_S:
                    self.truth.wrong_time.append(Period(min(times) - 2 * HOUR_S, max(times) + 2 * HOUR_S))
        for house in self.houses.values():
            house.totals_wh[self.network.now - 1] = house.import_wh, house.export_wh
        self.network.at(self.network.now + TICK_S, self._note_the_meters)

    def _powers(self, name: str, time: float) -> list[float]:
        level = self._levels[(int(time // TICK_S) + ord(name[-1])) % len(self._levels)]
        has_sun = self.houses[name].customer.is_der and 9 <= time % DAY_S / HOUR_S < 17
        return [3000 * level, 0, 9000 * level * has_sun]


def _spot_micro(time: int) -> int:
    return 10_000 * (time // HOUR_S % 11)


def _site_file(chance: random.Random, *, is_dynamic: bool, plans: bool) -> dict[str, Any]:
    sun = {"inverter_kva": 12} | ({"battery": {"capacity_kwh": 8, "power_kw": 4}} if plans else {})
    return {
        "id": "life",
        "market": {"method": "central", "sharing": plans or chance.random() < 0.5, "seller_share": "scarcity"},
        "control": {"controller": "plan" if plans else "peak-shaving"},
        "timing": {"slot_minutes": 60, "tick_seconds": TICK_S, "lead_seconds": TICK_S, "answer_seconds": 400},
        "tariffs": {"all": {"retail_price": 0.3, "feed_in_price": {"file": "spot.csv"} if is_dynamic else 0.08}},
        "grid": {
            "busbar": "b0",
            "lines": [{"id": f"l{n}", "from": "b0", "to": f"b{n}", "length_m": 40} for n in (1, 2, 3)],
        },
        "customers": [{"id": "h1", "bus": "b1", **sun}, {"id": "h2", "bus": "b2"}, {"id": "h3", "bus": "b3"}],
        "changes": [],
    }
