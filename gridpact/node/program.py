"""The command line that the three node programs share."""

import argparse
import asyncio
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from gridpact.errors import InputError
from gridpact.node.bench_link import BenchLink
from gridpact.node.config import NodeConfig
from gridpact.node.runner import Parts, Runner
from gridpact.node.service import feed_watchdog
from gridpact.node.wall_clock import WallClock
from gridpact.timing import Timing

Assemble = Callable[[Path, ExitStack], Parts]


def run_program(name: str, description: str, assemble: Assemble) -> None:
    parser = argparse.ArgumentParser(prog=name, description=description)
    parser.add_argument(
        "--config",
        type=Path,
        action="append",
        required=True,
        metavar="FILE",
        help="the node's configuration; repeat it to run several nodes in one process",
    )
    try:
        asyncio.run(_serve(parser.parse_args().config, assemble))
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)


def clock_for(config: NodeConfig, timing: Timing) -> BenchLink | WallClock:
    return BenchLink(config.id, config.testbed.port) if config.testbed else WallClock(timing.tick_seconds)


async def _serve(paths: list[Path], assemble: Assemble) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    with ExitStack() as stack:
        runners = [Runner(assemble(path, stack)) for path in paths]
        async with asyncio.TaskGroup() as tasks:
            watchdog = tasks.create_task(feed_watchdog(runners))
            await asyncio.wait([tasks.create_task(runner.run(stop)) for runner in runners])
            watchdog.cancel()
