"""`gridpact simulate`: the nodes' own state machines on the simulated grid, with no broker and no signatures."""

from collections.abc import Iterator
from pathlib import Path

from gridpact.files import new_folder
from gridpact.ledger.store import open_store
from gridpact.market.case import Case
from gridpact.market.clearing import runnable
from gridpact.market.settlement import Statement
from gridpact.protocol.machine import Effects
from gridpact.protocol.records import Entry, Planned, Settled
from gridpact.runtime import collect_garbage_rarely
from testbed.baselines import SideBySide
from testbed.lockstep import Lockstep
from testbed.run_folder import FaultFreeTotals, RunInfo, SlotPhysics, Watcher, append_physics, write_info
from testbed.scenario import Scenario


def simulate(scenario: Scenario, out: Path, watcher: Watcher) -> None:
    new_folder(out)
    write_info(out, RunInfo(broker="none", foresight=scenario.foresight))
    simulation = _Simulation(scenario)

    with open_store(out / "ledger.sqlite", simulation.nodes.identity) as store:
        for physics, entries in simulation.slots():
            traces, simulation.nodes.traces = simulation.nodes.traces, []
            store.apply(Effects(entries, traces=traces))
            append_physics(out, physics)
            watcher.slot_done(physics)
        store.apply(Effects(state={each.key: each for each in simulation.nodes.accounts}))
    for warning in simulation.nodes.warnings.values():
        watcher.note(f"Warning from {warning}")


def simulated_cases(scenario: Scenario) -> list[Case]:
    """Return each slot's case, as the homes' offers make it under the site's own terms."""
    return [runnable(entry.case)[0] for entry in _entries(scenario) if isinstance(entry, Planned)]


def simulated_totals(scenario: Scenario) -> FaultFreeTotals:
    total = Statement()
    for entry in _entries(scenario):
        for bill in entry.bills if isinstance(entry, Settled) else ():
            total.add(bill)
    return FaultFreeTotals(traded_wh=total.sold_wh - total.shared_sold_wh, saving=total.saving)


def _entries(scenario: Scenario) -> Iterator[Entry]:
    for _, entries in _Simulation(scenario).slots():
        yield from entries


class _Simulation:
    def __init__(self, scenario: Scenario) -> None:
        collect_garbage_rarely()
        self._scenario, self._worlds = scenario, SideBySide(scenario)
        self.nodes = Lockstep(scenario, self._worlds.foresights)

    def slots(self) -> Iterator[tuple[SlotPhysics, list[Entry]]]:
        """Yield each slot once it is settled, with what the PCC has written since the one before."""
        nodes, ended = self.nodes, None
        for now, power_w in self._scenario.ticks():
            self._worlds.look_ahead(now)
            nodes.tick(now, self._worlds.sense(now, power_w, nodes.commands))

            if ended:
                entries, nodes.entries = nodes.entries, []
                yield ended, entries
            ended = self._worlds.advance(now, power_w, nodes.commands)
