"""Runs the market and the electrical loop for a site, and keeps its ledger."""

from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from gridpact.errors import InputError
from gridpact.files import read_toml
from gridpact.grid.controller import find_controller
from gridpact.ledger.store import open_store
from gridpact.node.program import clock_for, run_program
from gridpact.node.runner import Parts, Runner
from gridpact.node.updates.launcher import is_on_trial
from gridpact.protocol.state import State
from gridpact.runtime import collect_garbage_rarely
from pcc_node.backups import Backups
from pcc_node.config import CoordinatorConfig, PccConfig, Role
from pcc_node.coordinator import Coordinator
from pcc_node.dashboard.server import serve_live
from pcc_node.machine import Pcc
from pcc_node.price_downloads import keep_downloading
from pcc_node.site_files import SiteFiles
from pcc_node.upkeep import Depot

_READ_AGAIN = "site.toml ", "members.toml ", "prices/"
_READ_ONCE = "site.toml timing", "site.toml control"


def assemble(path: Path, stack: ExitStack) -> Parts:
    if read_toml(path, Role).role == "coordinator":
        return _coordinator(read_toml(path, CoordinatorConfig), path.parent, stack)
    return _pcc(read_toml(path, PccConfig), path.parent, stack)


def main() -> None:
    collect_garbage_rarely()
    run_program("pcc-node", "Run the gridpact node at a site's transformer, or a region's coordinator.", assemble)


def _pcc(config: PccConfig, folder: Path, stack: ExitStack) -> Parts:
    identity, files = config.identity(folder), SiteFiles(config, folder)
    try:
        controller = find_controller(files.setup.site.control.controller)
    except InputError as error:
        raise InputError(f"{folder / config.site_file}: {error}") from None
    trade_until = config.trade_until.timestamp() if config.trade_until else None

    def boot(stored: list[State]) -> Pcc:
        return Pcc(identity, files.setup, stored, controller=controller, trade_until=trade_until)

    store = stack.enter_context(
        open_store(folder / config.store, identity, keep_traces_days=config.keep_traces_days, is_on_trial=is_on_trial())
    )
    clock = clock_for(config, files.setup.site.timing)
    backups = Backups(config.backup, folder / config.store, identity) if config.backup else None
    observers: list[Callable[[Runner], Coroutine[None, None, None]]] = [backups.run] if backups else []
    observers.append(partial(keep_downloading, files))
    depot = Depot((folder / config.store).parent / "depot", folder)
    observers.append(depot.run)
    if config.dashboard.enabled:
        observers.append(partial(serve_live, config.dashboard, folder / config.store, backups, depot))

    def adopt(runner: Runner, path: Path) -> bool:
        """A cycle that is under way would have to start again."""
        if is_free := isinstance(pcc := runner.machine, Pcc) and pcc.phase in ("waiting", "committed"):
            SiteFiles(config, path.parent)
            files.move_to(path.parent)
        return is_free

    def hears_the_homes(runner: Runner) -> bool:
        is_heard = isinstance(pcc := runner.machine, Pcc) and bool(
            pcc.dispatcher.readings.fresh or not pcc.setup.members
        )
        return is_heard and runner.link.is_online

    return Parts(
        config,
        folder,
        store,
        boot,
        clock,
        before_tick=files.refresh,
        services=[clock.run],
        observers=observers,
        can_adopt=lambda keys: all(key.startswith(_READ_AGAIN) and not key.startswith(_READ_ONCE) for key in keys),
        adopt=adopt,
        got_through=lambda runner: isinstance(runner.machine, Pcc) and runner.machine.has_market,
        is_in_touch=hears_the_homes,
    )


def _coordinator(config: CoordinatorConfig, folder: Path, stack: ExitStack) -> Parts:
    identity, clock = config.identity(folder), clock_for(config, config.timing)

    def boot(_: list[State]) -> Coordinator:
        return Coordinator(identity, config.timing, pcc_key=config.pcc_key, home_keys=config.home_keys)

    store = stack.enter_context(open_store(folder / config.store, identity, is_on_trial=is_on_trial()))
    return Parts(config, folder, store, boot, clock, services=[clock.run])
