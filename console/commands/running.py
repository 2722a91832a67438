"""Commands that run a site."""

import tempfile
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from console.commands.accounts import report
from console.options import Controller, Foresight, Json, Out, SiteFile, Slots, Start, TickMinutes
from console.screen import say
from gridpact.errors import InputError

BrokerKind = Annotated[
    Literal["mosquitto", "embedded"] | None,
    Option(help="The broker to start. By default Mosquitto, where it is installed."),
]


def demo(
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep the run in this new folder.")] = None,
    broker: BrokerKind = None,
) -> None:
    """Run a summer day of a SimBench feeder on the testbed, and report on it."""
    from testbed.scenario import example

    with tempfile.TemporaryDirectory(prefix="gridpact-") as scratch:
        run = out or Path(scratch)
        testbed(example("rural1"), out=run, broker=broker)
        say()
        report(run)


def testbed(
    site: SiteFile,
    out: Out,
    slots: Slots = 24,
    start: Start = None,
    broker: BrokerKind = None,
    broker_url: Annotated[str | None, Option(metavar="URL", help="Use a broker that is already running.")] = None,
    allow_plain: Annotated[bool, Option("--allow-plain", help="Accept mqtt:// beyond loopback.")] = False,
    controller: Controller = None,
    foresight: Foresight = False,
    tick_minutes: TickMinutes = 5,
    as_json: Json = False,
) -> None:
    """Run a broker and one process for each node, on simulated time."""
    from console.progress import watching
    from gridpact.node.config import Broker
    from gridpact.schema import parse
    from testbed.run import Options, run_testbed
    from testbed.scenario import load_scenario

    if broker and broker_url:
        raise InputError("--broker starts a broker and --broker-url uses a running one; give only one of them")
    settings = {"url": broker_url, "allow_plain": allow_plain}
    external = parse(Broker, settings, source="--broker-url") if broker_url else None
    scenario = load_scenario(
        site, slots=slots, start=start, tick_minutes=tick_minutes, controller=controller, foresight=foresight
    )
    with watching(scenario, out, quiet=as_json) as watcher:
        run_testbed(scenario, out, Options(broker, external), watcher)
    if as_json:
        report(out, as_json=True)


def simulate(
    site: SiteFile,
    out: Out,
    slots: Slots = 24,
    start: Start = None,
    controller: Controller = None,
    foresight: Foresight = False,
    tick_minutes: TickMinutes = 15,
    as_json: Json = False,
) -> None:
    """Run the same market, control and settlement with no broker, and report on it."""
    from console.progress import watching
    from testbed import simulate as direct
    from testbed.scenario import load_scenario

    scenario = load_scenario(
        site, slots=slots, start=start, tick_minutes=tick_minutes, controller=controller, foresight=foresight
    )
    with watching(scenario, out, quiet=True) as watcher:
        direct.simulate(scenario, out, watcher)
    report(out, as_json=as_json)
