"""A progress bar, and a line for each slot, while a site runs."""

import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.progress import Progress

from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import Abandoned, Committed
from gridpact_cli.screen import err, kwh, local, out, say
from testbed.run_folder import SlotPhysics
from testbed.scenario import Scenario


class SlotLines:
    def __init__(self, scenario: Scenario, run: Path, bar: Progress, *, quiet: bool) -> None:
        self._zone, self._run, self._bar, self._quiet = scenario.site.timezone, run, bar, quiet
        self.opens_browser = False
        self._task = bar.add_task("Slots", total=len(scenario.slots))

    def note(self, text: str) -> None:
        say(text, to=self._bar.console)

    def dashboard_up(self, url: str) -> None:
        self.note(f"Dashboard: {url}")
        if self.opens_browser:
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()

    def finish(self) -> None:
        self._bar.stop()

    def slot_done(self, physics: SlotPhysics) -> None:
        self._bar.advance(self._task)
        if self._quiet:
            return

        with open_ledger(self._run) as ledger:
            outcomes = ledger.of_slot(physics.slot, Committed)
            failures = ledger.of_slot(physics.slot, Abandoned)
        if outcomes:
            contracts = outcomes[0].contracts
            energy_wh = sum(signed.contract.energy_wh for signed in contracts)
            market = f"{len(contracts):3} contracts {kwh(energy_wh):>6} kWh {outcomes[0].rounds:3} rounds"
        else:
            market = f"on the tariffs: {failures[0].reason if failures else 'the PCC was down'};"
        losses = f"losses {physics.market.loss_wh:5.0f} Wh (no market {physics.baseline.loss_wh:.0f})"
        self.note(f"{local(physics.slot, self._zone)} {market}  {losses}")


@contextmanager
def watching(scenario: Scenario, run: Path, *, quiet: bool) -> Iterator[SlotLines]:
    """When quiet, there are no lines for slots and nothing goes to standard output."""
    console = err if quiet else out
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        for line in scenario.profiles.understood + scenario.profiles.warnings:
            say(line, to=console)
        yield SlotLines(scenario, run, bar, quiet=quiet)
