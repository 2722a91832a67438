"""The arguments and the output of `gridpact simulate`."""

from gridpact_cli.commands.report import report
from gridpact_cli.options import Controller, Foresight, Json, Out, SiteFile, Slots, Start, TickMinutes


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
