"""The arguments and the output of `gridpact testbed`."""

from typing import Annotated

from typer import Option

from gridpact.errors import InputError
from gridpact_cli.commands.dashboard import serve_dashboard
from gridpact_cli.commands.report import report
from gridpact_cli.options import (
    AllowPlain,
    BrokerKind,
    Controller,
    Foresight,
    Json,
    Out,
    SiteFile,
    Slots,
    Start,
    TickMinutes,
    Watch,
)

# Slow enough for someone to follow the day on the dashboard.
_WATCHED_TICK_S = 0.2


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
