"""The command line that the three node programs share."""

import argparse
import asyncio
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from gridpact import __version__
from gridpact.errors import InputError
from gridpact.files import load_toml
from gridpact.node.bench_link import BenchLink
from gridpact.node.config import NodeConfig
from gridpact.node.runner import Parts, Runner
from gridpact.node.service import feed_watchdog
from gridpact.node.updates.agent import Agent
from gridpact.node.updates.installation import Generation, Installation
from gridpact.node.updates.launcher import is_on_trial, launch, start_again
from gridpact.node.updates.settings import STAMP
from gridpact.node.wall_clock import WallClock
from gridpact.timing import Timing

Assemble = Callable[[Path, ExitStack], Parts]


def run_program(name: str, description: str, assemble: Assemble, package: str = "") -> None:
    parser = argparse.ArgumentParser(prog=name, description=description)
    parser.add_argument(
        "--config",
        type=Path,
        action="append",
        required=True,
        metavar="FILE",
        help="the node's configuration; repeat it to run several nodes in one process",
    )
    parser.add_argument("--version", action="version", version=f"gridpact {__version__}")
    paths = parser.parse_args().config
    try:
        if len(paths) > 1 or not _is_a_bundle(paths[0]):
            asyncio.run(_serve(paths, assemble))
            return
        installation = Installation(paths[0])
        if asyncio.run(
            _serve_with_upkeep(installation, launch(installation, package or name.replace("-", "_")), assemble)
        ):
            start_again(installation)
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)


def clock_for(config: NodeConfig, timing: Timing) -> BenchLink | WallClock:
    return BenchLink(config.id, config.testbed.port) if config.testbed else WallClock(timing.tick_seconds)


def _is_a_bundle(config: Path) -> bool:
    """As `provision` writes one, with its number and a folder for its data."""
    return (config.parent / STAMP).exists() and str(load_toml(config).get("store")).startswith("data/")


async def _serve_with_upkeep(installation: Installation, generation: Generation | None, assemble: Assemble) -> bool:
    """Say whether it is to start again."""
    stop, again = asyncio.Event(), asyncio.Event()

    def restart() -> None:
        again.set()
        stop.set()

    def with_agent(path: Path, stack: ExitStack) -> Parts:
        parts = assemble(path, stack)
        return replace(parts, observers=[*parts.observers, Agent(installation, generation, parts, restart).run])

    try:
        await _serve([installation.config_of(generation)], with_agent, stop)
    except InputError as error:
        if is_on_trial():
            installation.note(failure=str(error))
        raise
    return again.is_set()


async def _serve(paths: list[Path], assemble: Assemble, stop: asyncio.Event | None = None) -> None:
    stop, loop = stop or asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    with ExitStack() as stack:
        runners = [Runner(assemble(path, stack)) for path in paths]
        try:
            async with asyncio.TaskGroup() as tasks:
                watchdog = tasks.create_task(feed_watchdog(runners))
                await asyncio.wait([tasks.create_task(runner.run(stop)) for runner in runners])
                watchdog.cancel()
        except* InputError as errors:
            raise errors.exceptions[0] from None
