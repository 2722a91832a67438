"""Whether limits hold on each phase of an unbalanced street, over a simulated week.

python benchmarks/phases.py [GRID:WEEK:SEED[:mixed][:min-loss] ...]
"""

import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from unittest.mock import Mock, patch

import numpy as np
from phased_streets import write_street

from gridpact.errors import SolverError
from gridpact.grid import min_loss
from gridpact.grid.controller import checked_dispatch
from gridpact.grid.phases.flow import phase_flows
from gridpact.ledger.phase_check import SURE, find_phases
from gridpact.ledger.reader import open_ledger
from gridpact.protocol.records import TickTrace
from pcc_node.cycle.envelopes import EnvelopePlanner
from pcc_node.dispatch import dispatcher
from testbed.baselines import unsteered_va
from testbed.grid_measurements import PhasedFeeder
from testbed.run_summary import summarise
from testbed.scenario import load_scenario
from testbed.simulate import simulate

USUAL = (
    "ieee:2016-06-06:42",
    "ieee:2016-04-25:45:mixed",
    "rural2:2016-08-22:44",
    "rural2:2016-05-30:43:mixed",
    "rural3:2016-01-18:41",
)
# By which a limit may be exceeded. The fixed export limits get the same.
MARGIN_PU, MARGIN_LOADING = 0.005, 0.02
CORNERS = 8


def extremes(state) -> str:
    return f"{state.min_pu:.4f} to {state.max_pu:.4f} pu, loading {state.max_loading:.1%}"


def solved(feeder, ticks_va):
    return phase_flows(feeder.grid, np.array([feeder.grid.by_node(feeder.nodes, each) for each in ticks_va]))


def fixed_limit(site, ticks_va) -> tuple[float, float]:
    """The largest export limit, the same for all, that holds wherever any does; and the kWh that it sheds."""
    feeder, pv = PhasedFeeder(site), np.array([each.pv for each in site.wiring.values()])
    export_w = ticks_va.real.sum(axis=2) * [name in site.controlled for name in site.customer]

    def broken(limit_w, ticks):
        flows = solved(feeder, ticks_va[ticks] - (export_w[ticks] - limit_w).clip(0)[..., None] * pv)
        is_high = [it.voltage_pu.max() > site.grid.max_pu + MARGIN_PU for it in flows]
        return np.logical_or(
            is_high, [(it.loading * (it.power_va.real < 0)).max() > 1 + MARGIN_LOADING for it in flows]
        )

    ticks = np.flatnonzero(export_w.max(axis=1) > 0)
    ticks, low_w, high_w = ticks[~broken(0, ticks)], 0, export_w.max()
    while high_w - low_w > 10:
        middle_w = (low_w + high_w) / 2
        low_w, high_w = (low_w, middle_w) if broken(middle_w, ticks).any() else (middle_w, high_w)
    return low_w, (export_w - low_w).clip(0).sum() * site.timing.tick_seconds / 3.6e6


def at_extremes(scenario, ticks_va, envelopes) -> str:
    """Homes with an envelope go to either end of it, by phase or by chance. The others do what they really did."""
    site, chance, cases = scenario.site, np.random.default_rng(0), []
    house, a_slot = np.array([it.house for it in site.wiring.values()]), len(ticks_va) // len(scenario.slots)
    for slot, issued in envelopes.items():
        homes = [home for home, name in enumerate(site.customer) if name in issued]
        is_mixed = np.array([site.wiring[name].is_mixed for name in site.customer])[homes, None]
        for corner, by_phase in enumerate([*product((0, 1), repeat=3), *[None] * CORNERS]):
            step = corner % 5
            limits_w = np.array(
                [[*issued[n].limits_w, issued[n].default_w][step] for n in site.customer if n in issued]
            )
            tick = (scenario.slots.index(slot) + step) * a_slot + chance.integers(a_slot)
            if tick >= len(ticks_va):
                continue
            shares = np.where(is_mixed, np.eye(3)[chance.integers(3, size=len(homes))], house[homes])
            exports = np.take(by_phase, shares.argmax(axis=1)) if by_phase else chance.integers(2, size=len(homes))
            cases.append(ticks_va[tick].copy())
            cases[-1].real[homes] = np.where(exports, limits_w[:, 1], -limits_w[:, 0])[:, None] * shares
    flows = solved(PhasedFeeder(site), cases)
    voltage_pu, loading = np.array([(it.voltage_pu, it.loading) for it in flows]).swapaxes(0, 1)
    return f"{len(cases)} cases: {voltage_pu.min():.4f} to {voltage_pu.max():.4f} pu, loading {loading.max():.1%}"


def inferred(scenario, run: Path) -> str:
    """Each day by itself, with no phases given. Then with a wandering source, meters off by 0.5 % and wrong lines."""
    site, chance, results = scenario.site, np.random.default_rng(0), []
    single = [name for name, it in site.wiring.items() if 1 in it.house and not it.is_mixed]
    truth = np.array([site.wiring[name].house.index(1) for name in single])
    blind = site.replace(customers=[each.replace(phase=None) if each.id in single else each for each in site.customers])
    lines = [each.replace(length_m=each.length_m * chance.uniform(0.5, 1.5)) for each in site.grid.lines]
    wrong = blind.replace(grid=site.grid.replace(lines=lines))

    def disturbed(traces):
        gains, source_v = dict(zip(single, chance.normal(1, 0.005, len(single)), strict=True)), 0
        for trace in traces:
            source_v = 0.98 * source_v + chance.normal(0, 0.5)
            own_v = {name: [round(gains[name] * (trace.voltages_v[name][0] + source_v), 1)] for name in single}
            yield trace.model_copy(update={"voltages_v": own_v})

    with open_ledger(run) as ledger:
        for stated, change in (blind, iter), (wrong, disturbed):
            right, misled = [], 0
            for day in scenario.slots[::24]:
                traces = Mock(
                    traces=lambda *_, day=day, change=change: change(ledger.traces(TickTrace, day, day + 86_400))
                )
                findings = find_phases(traces, stated, 0, 0)
                found = np.array(["abc".index(each.found) for each in findings])
                is_right = max(((found + turn) % 3 == truth for turn in range(3)), key=sum)
                right.append(is_right.mean())
                misled += sum(each.confidence >= SURE for each, ok in zip(findings, is_right, strict=True) if not ok)
            results.append(f"{min(right):.0%} to {max(right):.0%} right, {misled} wrong and sure")
    return "; disturbed: ".join(results)


def tick_times(calls) -> str:
    def seconds(controller, grid, homes):
        started = time.perf_counter()
        checked_dispatch(controller, grid, homes)
        return time.perf_counter() - started

    # Where the balanced solver stalls, the model by phase takes over, which would flatter the ratio.
    def stalls(*_, **__):
        raise SolverError

    def balanced_s(controller, grid, homes):
        with patch.object(min_loss, "least_losses", stalls), suppress(SolverError):
            return seconds(controller, grid, replace(homes, phases=None))
        return np.nan

    times_s = np.array([(seconds(*each), balanced_s(*each)) for each in calls])
    phased, balanced = times_s[np.isfinite(times_s[:, 1])].T
    ratios = phased / balanced
    return (
        f"{1000 * phased.mean():.1f} ms against {1000 * balanced.mean():.1f}; "
        f"ratio: median {np.median(ratios):.2f}, 99 % {np.quantile(ratios, 0.99):.2f}, most {ratios.max():.2f}"
    )


def measure(case: str, folder: Path) -> None:
    grid, week, seed, *options = case.split(":")
    controller = "min-loss" if "min-loss" in options else "plan"
    path = write_street(folder, grid, week, int(seed), controller=controller, mixed="mixed" in options)
    scenario, envelopes, calls = load_scenario(path, slots=168), {}, []
    plan = EnvelopePlanner.plan

    def noted_plan(planner, site, offers):
        return envelopes.setdefault(next(iter(offers.values())).slot, plan(planner, site, offers))

    def noted_dispatch(*arguments):
        calls.append(arguments)
        return checked_dispatch(*arguments)

    def run(name: str):
        simulate(scenario, folder / name, Mock())
        with open_ledger(folder / name) as ledger:
            return summarise(ledger)

    with (
        patch.object(EnvelopePlanner, "plan", noted_plan),
        patch.object(dispatcher, "checked_dispatch", noted_dispatch),
    ):
        summary = run("run")
    ticks_va, market = unsteered_va(scenario), summary.market
    limit_w, fixed_kwh = fixed_limit(scenario.site, ticks_va)
    print(f"{case}\n  no market   {extremes(summary.baseline)}, {summary.baseline.hours_over_limit:.1f} h over")
    print(f"  gridpact    {extremes(market)}, {market.missed_wh / 1000:.1f} kWh missed")
    print(f"  PV shed     {market.curtailed_wh / 1000:.1f} kWh; {fixed_kwh:.1f} by a limit of {limit_w / 1000:.2f} kW")
    print(f"  envelopes   {at_extremes(scenario, ticks_va, envelopes)}")
    print(f"  phases      {inferred(scenario, folder / 'run')}")
    print(f"  a tick      {tick_times(calls[::3])}", flush=True)
    if "silent" in options:
        with patch.object(dispatcher.Dispatcher, "_dispatch"):
            market = run("silent").market
        print(f"  no setpoints {extremes(market)}, {market.curtailed_wh / 1000:.1f} kWh shed")


if __name__ == "__main__":
    for argument in sys.argv[1:] or USUAL:
        with tempfile.TemporaryDirectory() as scratch:
            measure(argument, Path(scratch))
