"""Commands that run a site."""

import tempfile
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from gridpact.errors import CheckFailed, InputError
from gridpact_cli.commands.accounts import report
from gridpact_cli.commands.watching import serve_dashboard
from gridpact_cli.options import AllowPlain, Controller, Foresight, Json, Out, SiteFile, Slots, Start, TickMinutes
from gridpact_cli.screen import err, say, show_json

BrokerKind = Annotated[
    Literal["mosquitto", "embedded"] | None,
    Option(help="The broker to start. By default Mosquitto, where it is installed."),
]


Watch = Annotated[bool, Option("--watch", help="Open the live dashboard, serve one home's page, and keep both up.")]
# Slow enough for someone to follow the day on the dashboard.
_WATCHED_TICK_S = 0.2


def demo(
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep the run in this new folder.")] = None,
    broker: BrokerKind = None,
    watch: Watch = False,
) -> None:
    """Run a summer day of a SimBench feeder on the testbed, and report on it."""
    from testbed.scenario import example

    with tempfile.TemporaryDirectory(prefix="gridpact-") as scratch:
        run = out or Path(scratch)
        testbed(example("rural1"), out=run, broker=broker, watch=watch)
        if not watch:
            say()
            report(run)


def testbed(
    site: SiteFile,
    out: Out,
    slots: Slots = 24,
    start: Start = None,
    broker: BrokerKind = None,
    broker_url: Annotated[str | None, Option(metavar="URL", help="Use a broker that is already running.")] = None,
    allow_plain: AllowPlain = False,
    chaos: Annotated[
        int | None, Option(metavar="SEED", help="Kill and cut off nodes and the broker, then check the promises.")
    ] = None,
    controller: Controller = None,
    foresight: Foresight = False,
    tick_minutes: TickMinutes = 5,
    watch: Watch = False,
    as_json: Json = False,
) -> None:
    """Run a broker and one process for each node, on simulated time."""
    from gridpact.mqtt.address import Broker
    from gridpact.schema import parse
    from gridpact_cli.progress import watching
    from testbed.processes import free_port
    from testbed.run import Options, run_testbed
    from testbed.scenario import load_scenario

    if broker and broker_url:
        raise InputError("--broker starts a broker and --broker-url uses a running one; give only one of them")
    if chaos is not None and broker_url:
        raise InputError("--chaos kills only a broker that the testbed started; leave out --broker-url")
    settings = {"url": broker_url, "allow_plain": allow_plain}
    external = parse(Broker, settings, source="--broker-url") if broker_url else None
    scenario = load_scenario(
        site,
        slots=slots,
        start=start,
        tick_minutes=tick_minutes,
        controller=controller,
        foresight=foresight,
        # Under chaos many deadlines run out, and each does so on real time.
        patience_s=8 if chaos is None else 3,
    )
    with watching(scenario, out, quiet=as_json) as watcher:
        watcher.opens_browser, port = watch, free_port()

        async def stay_up() -> None:
            watcher.finish()
            report(out)
            await serve_dashboard(out, port)

        pause_s, afterwards = _WATCHED_TICK_S if watch else 0, stay_up if watch and not as_json else None
        run_testbed(scenario, out, Options(broker, external, chaos, port, pause_s, watch, afterwards), watcher)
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
    """Run the same nodes in one process, with no broker, and report on it."""
    from gridpact_cli.progress import watching
    from testbed import simulate as direct
    from testbed.scenario import load_scenario

    scenario = load_scenario(
        site, slots=slots, start=start, tick_minutes=tick_minutes, controller=controller, foresight=foresight
    )
    with watching(scenario, out, quiet=True) as watcher:
        direct.simulate(scenario, out, watcher)
    report(out, as_json=as_json)


def faults(
    schedules: Annotated[int, Option(min=1, max=10**7, help="How many schedules to run.")] = 300,
    seed: Annotated[int, Option(help="The first schedule's seed; the others count up from it.")] = 0,
    as_json: Json = False,
) -> None:
    """Drive the state machines through seeded faults, and check the promises after each schedule."""
    from rich.progress import track

    from testbed.fault_schedules import run_schedules

    results = run_schedules(range(seed, seed + schedules))
    shown = track(results, "Schedules", schedules, console=err, transient=True, disable=not err.is_terminal)
    failures = {each: broken for each, broken in shown if broken}

    if as_json:
        show_json({"schedules": schedules, "broken": failures})
    else:
        for each, broken in failures.items():
            say(f"Seed {each}: {broken[0]}")
        say(f"{schedules - len(failures)} of {schedules} schedules kept every promise.")
    if failures:
        raise CheckFailed(f"repeat the first failure with: gridpact faults --schedules 1 --seed {min(failures)}")
