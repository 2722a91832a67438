"""The things that happen to a site, drawn at random. They overlap as they fall. A seed always gives the same life."""

import random
from collections.abc import Callable
from functools import partial

from gridpact.mqtt.packet import Packet
from gridpact.site import PCC
from gridpact.units import DAY_S, HOUR_S, iso
from testbed.lives.judge import broken_accounts, missing_wh
from testbed.lives.street import START, TICK_S, Period, Street

# After the last mishap has ended, and the PCC believes its clock.
_CALM_S = 4 * HOUR_S
# For a PCC to believe its clock, and to give up on a leaver's meter.
_LONGEST_WAIT_S = 2 * DAY_S
_JUST_S = 5


class Life:
    def __init__(self, seed: int, days: float) -> None:
        self._chance = chance = random.Random(f"life {seed}")
        self.street = Street(chance, plans=chance.random() < 0.05)
        self._network, self._truth = self.street.network, self.street.truth
        self._network.route = self._route
        self._slow: dict[str, Period] = {}
        self._lossy: list[Period] = []
        self._wrong_clock_until = self._calm_from = 0.0
        self.log: list[str] = []

        # The longer a life, the longer its outages.
        self._longest_s = days * DAY_S / 4
        for _ in range(round(6 * days**0.5)):
            time = START + 2 * HOUR_S + chance.uniform(0, days * DAY_S - self._longest_s)
            # Half fall in the second after a tick, when the market and the settlement are under way.
            time = chance.choice([time, time // TICK_S * TICK_S + chance.random() ** 3])
            event = chance.choice([*self._mishaps, *self._changes])
            self._network.at(time, partial(self._install if event in self._changes else self._begin, event))
            self._calm_from = max(self._calm_from, time + 1)
        for name in self._network.hosts:
            self._network.at(START + HOUR_S + 60, partial(self._back_up, name))

    def run(self) -> list[str]:
        network = self._network
        while network.now < self._calm_from + (TICK_S if self.street.is_settled else _LONGEST_WAIT_S):
            network.run(network.now + HOUR_S)
        # The operator does what the PCC's status asks for.
        self.street.give_past_prices(START - DAY_S)
        network.run(end := int(network.now + _CALM_S) // HOUR_S * HOUR_S)
        network.run(end + TICK_S - 1)
        if broken := broken_accounts(self.street, end, may_have_gaps=True):
            return broken
        return broken_accounts(self.street, self._correct(end), may_have_gaps=False)

    def _correct(self, end: int) -> int:
        """Close each gap with what the utility's meter shows. Return when the site has been billed until."""
        if not (missing := missing_wh(self.street, end)):
            return end
        self.street.data["corrections"] = [
            {"id": f"c{number}", "customer": name, "from": iso(period.start), "until": iso(period.end)}
            | {"import_kwh": import_wh / 1000, "export_kwh": export_wh / 1000}
            for number, (name, period, import_wh, export_wh) in enumerate(missing)
        ]
        self.street.install({})
        # A PCC books 24 slots of them a tick.
        ticks = sum(period.end - period.start for _, period, *_ in missing) / (24 * TICK_S)
        end += int(2 + ticks) * HOUR_S
        self._network.run(end + TICK_S - 1)
        return end

    @property
    def _changes(self) -> list[Callable[[], None]]:
        return [self._dated_price, self._undated_price, self._slot_length, self._smaller_connection, self._move_house]

    @property
    def _mishaps(self) -> list[Callable[[], None]]:
        return [
            self._outage,
            self._power_cut,
            self._new_card,
            self._restore_a_home,
            self._restore_the_pcc,
            self._new_meter,
            self._clock_step,
            self._start_on_a_wrong_clock,
            self._bad_network,
        ]

    def _begin(self, mishap: Callable[[], None]) -> None:
        self.log.append(f"{iso(self._network.now)} {mishap.__name__.strip('_')}")
        mishap()

    def _home(self) -> str:
        name = self._chance.choice([name for name in self.street.houses if name not in self._truth.left])
        self.log[-1] += f" {name}"
        return name

    def _a_while(self, longest_s: float = 0) -> float:
        seconds = self._chance.random() ** 2 * (longest_s or self._longest_s)
        self._until(self._network.now + seconds)
        self.log[-1] += f" for {seconds / HOUR_S:.1f} h"
        return seconds

    def _until(self, time: float) -> None:
        self._calm_from = max(self._calm_from, time)

    def _back_up(self, name: str) -> None:
        self.street.back_up(name)
        self._network.at(self._network.now + self._chance.uniform(0.1, 1) * DAY_S, partial(self._back_up, name))

    # Devices

    def _outage(self) -> None:
        self.street.stop(self._chance.choice([PCC, self._home()]), self._a_while())

    def _power_cut(self) -> None:
        seconds = self._a_while()
        for name in [PCC, *(name for name in self.street.houses if name not in self._truth.left)]:
            self.street.stop(name, seconds)

    def _new_card(self) -> None:
        self.street.stop(name := self._home(), self._a_while())
        self.street.put_back(name, ([], {}))
        self._truth.lost_stores.add(name)

    def _restore_a_home(self) -> None:
        self.street.stop(name := self._home(), self._a_while())
        self.street.put_back(name, self.street.backups.get(name, ([], {})))
        self._truth.lost_stores.add(name)

    def _restore_the_pcc(self) -> None:
        self.street.stop(PCC, self._a_while())
        self.street.put_back(PCC, self.street.backups[PCC])
        self._truth.lost_stores.add(PCC)

    def _new_meter(self) -> None:
        house = self.street.houses[name := self._home()]
        began_wh = self._chance.choice([0, 700])
        house.offsets_wh = began_wh - house.import_wh, began_wh - house.export_wh
        house.serial = f"{name} from {self._network.now}"
        self._truth.new_meters.setdefault(name, []).append(self._network.now)
        self._until(self._network.now + HOUR_S)

    def _bad_network(self) -> None:
        period = Period(self._network.now, self._network.now + self._a_while())
        if self._chance.random() < 0.5:
            self._slow[self._home()] = period
        else:
            self._lossy.append(period)

    def _route(self, sender: str, receiver: str, packet: Packet) -> list[tuple[float, Packet]]:
        chance, now = self._chance, self._network.now
        if any(each.touches(now, now) for each in self._lossy):
            return [(chance.uniform(0, 20), packet) for _ in range(chance.choice([0, 1, 1, 2]))]
        is_slow = sender in self._slow and self._slow[sender].touches(now, now)
        return [(350 if is_slow else chance.uniform(0.002, 0.02), packet)]

    # Clocks

    def _clock_step(self) -> None:
        """One node's, or that of the time server that all use."""
        network, chance = self._network, self._chance
        if network.now < self._wrong_clock_until:
            return
        names = chance.choice([[*network.hosts], [PCC], [self._home()]])
        # A PCC that starts on a clock that is ahead bills every slot up to there, so that is kept short.
        size_s = chance.choice([7 * HOUR_S, DAY_S, -7 * HOUR_S, -30 * DAY_S, 3e8, -3e8])
        self._wrong_clock_until = network.now + self._a_while(4 * HOUR_S)
        self.log[-1] += f": {', '.join(names)} by {size_s / HOUR_S:.0f} h"
        for name in names:
            network.hosts[name].clock_error_s = size_s
        network.at(self._wrong_clock_until, self._set_the_clocks)

    def _set_the_clocks(self) -> None:
        for host in self._network.hosts.values():
            host.clock_error_s = 0

    def _start_on_a_wrong_clock(self) -> None:
        self._clock_step()
        self.street.stop(PCC, 0)

    # Settings

    def _install(self, change: Callable[[], None]) -> None:
        """Just before a tick at which the PCC runs on the right time. Like a deployed one, it then backs itself up."""
        time = (self._network.now + 10) // TICK_S * TICK_S + TICK_S - _JUST_S
        self._until(time + 1)
        self._network.at(time, partial(self._install_now, change))

    def _install_now(self, change: Callable[[], None]) -> None:
        network, street = self._network, self.street
        if not street.is_on_time or network.now < self._wrong_clock_until:
            return self._install(change)

        self.log.append(f"{iso(network.now)} install {change.__name__.strip('_')}")
        homes = [name for name in street.houses if name not in self._truth.left]
        change()
        street.install({name: self._a_while(3 * HOUR_S) for name in homes})
        network.at(network.now + _JUST_S + 1e-6, partial(street.back_up, PCC))
        return None

    @property
    def _in_force_by(self) -> float:
        """For a change with no date. A slot that is committed keeps its terms."""
        return max(self._network.now + _JUST_S + 2 * HOUR_S, self.street.committed_slot + HOUR_S)

    def _new_price(self) -> float:
        return round(self._chance.uniform(0.2, 0.45), 3)

    def _dated_price(self) -> None:
        """For a time to come, or for one that has passed."""
        chance, truth = self._chance, self._truth
        earliest = max(truth.retail[-1][1] + HOUR_S, self._network.now - 8 * HOUR_S)
        since, price = int(earliest + chance.uniform(0, 12 * HOUR_S)) // HOUR_S * HOUR_S, self._new_price()
        self.street.data["changes"].append({"from": iso(since), "tariffs": {"all": {"retail_price": price}}})
        truth.retail.append((since, since, price))
        self._until(since)

    def _undated_price(self) -> None:
        data, now = self.street.data, self._network.now
        if self._truth.retail[-1][1] < now:
            tariff, price = data["tariffs"]["all"], self._new_price()
            # A last change that is deleted with no edit in its place is withdrawn, also for the past.
            if price == tariff["retail_price"] and any("tariffs" in each for each in data["changes"]):
                self._truth.retail.pop()
            data["changes"] = [each for each in data["changes"] if "tariffs" not in each]
            tariff["retail_price"] = price
            self._truth.retail.append((now + _JUST_S, self._in_force_by, price))

    def _slot_length(self) -> None:
        data, now = self.street.data, self._network.now
        timings = [each for each in data["changes"] if "timing" in each]
        if timings and self._network.site.time(timings[-1]["from"]) > now:
            return
        timing = {"slot_minutes": 90 - self._network.site.at(now).timing.slot_minutes}
        if self._chance.random() < 0.5:
            since = int(now + self._chance.uniform(2, 6) * HOUR_S)
            data["changes"].append({"from": iso(since), "timing": timing})
            self._until(since + HOUR_S)
        else:
            data["changes"] = [each for each in data["changes"] if "timing" not in each]
            data["timing"] |= timing

    def _smaller_connection(self) -> None:
        self._chance.choice(self.street.data["customers"])["connection_kw"] = self._chance.uniform(13, 30)

    def _move_house(self) -> None:
        """A load leaves on a date or is taken out of the file, and somebody else moves in."""
        data, now, truth = self.street.data, self._network.now, self._truth
        leaver = self._chance.choice([each for each in data["customers"][1:] if each["id"] not in truth.left])
        if truth.joined.get(leaver["id"], 0) > now - HOUR_S:
            return
        since = (int(now) // HOUR_S + 4) * HOUR_S
        if self._chance.random() < 0.5:
            leaver["leaves"] = iso(since)
            truth.left[leaver["id"]] = Period(since, since)
        else:
            data["customers"].remove(leaver)
            truth.left[leaver["id"]] = Period(now, self._in_force_by)

        name = f"h{len(self.street.houses) + sum(each not in self.street.houses for each in truth.joined) + 1}"
        data["customers"].append({"id": name, "bus": leaver["bus"], "joins": iso(since)})
        truth.joined[name] = since
        self._network.at(now + 1, partial(self.street.stop, name, 0))
        self._until(since)
