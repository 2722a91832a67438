"""The same forecasts, market, control and settlement as on the testbed, called directly, with no messages."""

from collections.abc import Callable
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from gridpact.arrays import Floats
from gridpact.devices.readings import Command
from gridpact.files import new_folder
from gridpact.grid.controller import DayAhead, Homes, checked_dispatch, find_controller
from gridpact.grid.span import Span
from gridpact.ledger.store import open_store
from gridpact.market.case import Case
from gridpact.market.clearing import clear_centrally, runnable
from gridpact.market.contracts import Contract, by_party
from gridpact.market.settlement import Energy, Statement, write_bills
from gridpact.member.household import Household, Position
from gridpact.member.offers import position, write_offer
from gridpact.member.sample import Sample
from gridpact.member.setpoints import surround_aim
from gridpact.planning.forecast import Foresight
from gridpact.planning.target import day_ahead, slot_target
from gridpact.protocol.machine import Effects
from gridpact.protocol.messages import SignedContract
from gridpact.protocol.records import Abandoned, Configured, Entry, Settled
from gridpact.protocol.signing import Identity
from gridpact.site import PCC
from pcc_node.cycle.steps import committed
from testbed.results import FaultFreeTotals, RunInfo, Watcher, append_physics, write_info
from testbed.scenario import Scenario
from testbed.world import SideBySide


def simulate(scenario: Scenario, out: Path, watcher: Watcher) -> None:
    """Write a run folder whose ledger holds contracts and bills, but no messages and no signatures."""
    new_folder(out)
    write_info(out, RunInfo(broker="none", foresight=scenario.foresight))
    site, worlds, finished = scenario.site, SideBySide(scenario), None
    identity = Identity(site.id, PCC, Ed25519PrivateKey.generate())
    community = _Community(scenario, worlds)

    with open_store(out / "ledger.sqlite", identity) as store:
        entries: list[Entry] = [Configured(slot=scenario.start, site=site, keys={PCC: identity.key}, is_simulated=True)]
        for now, power_w in scenario.ticks():
            commands = community.tick(now, power_w, entries)
            if finished:
                store.apply(Effects(entries))
                entries = []
                watcher.slot_done(finished)
            if finished := worlds.advance(now, power_w, commands):
                append_physics(out, finished)


def simulated_cases(scenario: Scenario) -> list[Case]:
    """Return each slot's case, as the homes' offers make it under the site's own terms."""
    worlds, cases = SideBySide(scenario), list[Case]()
    community = _Community(scenario, worlds, cases.append)
    for now, power_w in scenario.ticks():
        worlds.advance(now, power_w, community.tick(now, power_w, []))
    return cases


def simulated_totals(scenario: Scenario) -> FaultFreeTotals:
    worlds, total = SideBySide(scenario), Statement()
    community = _Community(scenario, worlds)
    for now, power_w in scenario.ticks():
        entries: list[Entry] = []
        worlds.advance(now, power_w, community.tick(now, power_w, entries))
        for bill in (bill for entry in entries if isinstance(entry, Settled) for bill in entry.bills):
            total.add(bill)
    return FaultFreeTotals(traded_wh=total.sold_wh, saving=total.saving)


class _Agreed:
    """What one slot's cycle leaves for its delivery."""

    def __init__(self) -> None:
        self.contracts: list[Contract] = []
        self.positions: dict[str, Position] = {}
        self.shares: dict[str, dict[str, float]] | None = None
        self.day_ahead: DayAhead | None = None


class _Community:
    def __init__(
        self, scenario: Scenario, worlds: SideBySide, on_case: Callable[[Case], None] = lambda _: None
    ) -> None:
        self._on_case = on_case
        self._scenario, self._site, self._world = scenario, scenario.site, worlds.market
        self._controller = find_controller(self._site.control.controller)()
        self._oracles = {name: Foresight() for name in self._site.customer if scenario.foresight}
        self._households = {
            name: Household(customer.home, may_curtail=self._site.control.curtail, forecaster=self._oracles.get(name))
            for name, customer in self._site.customer.items()
        }
        self._agreed: dict[int, _Agreed] = {}
        self._commands: dict[str, Command | None] = {}
        self._billed_wh: dict[str, tuple[int, int]] = {}

    def tick(self, now: float, power_w: Floats, entries: list[Entry]) -> dict[str, Command | None]:
        timing, slots = self._site.timing, self._scenario.slots
        slot = timing.slot_of(now)
        for name, readings in self._world.sense(power_w, self._commands).items():
            self._households[name].observe(now, Sample.of(*readings))
        if self._oracles:
            for oracle, future_w in zip(self._oracles.values(), self._scenario.future_w(now).tolist(), strict=True):
                oracle.time, oracle.future_w = now, future_w

        if now == slot:
            entries += self._settle(slot - timing.slot_s)
        self._commands = self._steer(now, slot, self._agreed.get(slot) or _Agreed())
        if now + timing.lead_s == slot + timing.slot_s and slot + timing.slot_s in slots:
            entries.append(self._clear(now, slot + timing.slot_s))
        return self._commands

    def _clear(self, now: float, slot: int) -> Entry:
        site, slot_s = self._site, self._site.timing.slot_s
        far = site.control.wants_day_ahead
        offers = {
            name: write_offer(slot, slot_s, household.home, forecast, prices)
            for name, prices in site.prices(slot, self._scenario.price_files).items()
            if (forecast := (household := self._households[name]).forecast(now, slot, slot_s, day_ahead=far))
        }
        if not offers:
            return Abandoned(slot=slot, reason="nobody could take part: no price for this slot")

        plan = slot_target(site, self._controller, offers)
        case, notes = runnable(plan.case)
        self._on_case(case)
        cleared = clear_centrally(case)

        agreed = self._agreed[slot] = _Agreed()
        agreed.contracts, agreed.shares, agreed.day_ahead = (
            cleared.contracts,
            plan.shares,
            day_ahead(offers.values()),
        )
        own, target_wh = by_party(cleared.contracts), plan.target_wh
        agreed.positions = {
            name: position(offer, own.get(name, []), target_wh[name], slot_s) for name, offer in offers.items()
        }
        entry = committed(slot, 1, case, cleared, method="central", rounds=0, notes=notes)
        return entry.model_copy(update={"contracts": [SignedContract(each, "", "") for each in cleared.contracts]})

    def _steer(self, now: float, slot: int, agreed: _Agreed) -> dict[str, Command | None]:
        site, timing, idle = self._site, self._site.timing, Position()
        spans: dict[str, Span] = {
            name: span
            for name, household in self._households.items()
            if (span := household.span(now, slot, timing.slot_s, timing.tick_seconds, agreed.positions.get(name, idle)))
        }
        controlled = [name for name in spans if site.customer[name].is_controlled]

        aims: dict[str, tuple[float, float] | None]
        if (shares := agreed.shares) is not None:
            aims = {
                name: surround_aim(
                    spans[name],
                    [(share, spans[load]) for load, share in shares.get(name, {}).items()],
                    agreed.positions.get(name, idle),
                    is_source=bool(shares.get(name)),
                )
                for name in controlled
            }
        else:
            homes = Homes.of([site.bus[name] for name in spans], list(spans.values()), agreed.day_ahead)
            dispatch = checked_dispatch(self._controller, site.tree, homes)
            wanted = zip(dispatch.active_w.tolist(), dispatch.reactive_var.tolist(), strict=True)
            aims = dict(zip(spans, wanted, strict=True)) if dispatch.shares is None else {}

        return {
            name: self._households[name].command(spans[name], *aim, agreed.positions.get(name, idle))
            for name in controlled
            if (aim := aims.get(name))
        }

    def _settle(self, slot: int) -> list[Entry]:
        before = self._billed_wh
        self._billed_wh = self._world.registers_wh()
        if slot not in self._scenario.slots:
            return []

        metered = {
            name: Energy(imported - before[name][0], exported - before[name][1])
            for name, (imported, exported) in self._billed_wh.items()
        }
        prices = self._site.prices(slot, self._scenario.price_files)
        contracts = self._agreed.pop(slot, _Agreed()).contracts
        return [Settled(slot=slot, readings=[], bills=write_bills(contracts, metered, prices, newly_read=prices))]
