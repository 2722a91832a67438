"""The PCC's side of the electrical loop: readings in, setpoints out, once a tick."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gridpact.errors import PeerError
from gridpact.grid.controller import Controller, DayAhead, Dispatch, Homes, SlotPlan, checked_dispatch
from gridpact.grid.phases.homes import Phases
from gridpact.planning.target import day_ahead
from gridpact.protocol.freshness import Latest
from gridpact.protocol.machine import Context, Job
from gridpact.protocol.messages import Offer, Reading, Setpoint, Shaving
from gridpact.protocol.on_change import LASTS, OnChange
from gridpact.protocol.records import DayPlan, TickTrace
from gridpact.protocol.wire import EVERYONE
from gridpact.site import Site
from gridpact.units import HOUR_S
from pcc_node.dispatch.collector import ReadingCollector
from pcc_node.dispatch.operator_caps import Caps
from pcc_node.setup import Setup

# A trace of every tick would wear out an SD card.
_TRACE_EVERY_S = 60
# The share of a tick for which the PCC waits for readings. The rest is for the controller and the setpoints.
_PATIENCE = 1 / 2
# The range of a usual battery, by which a broadcast's change is judged.
_SHAVED_W = 5000
# Setpoints and readings are rounded by less than this.
_ROUNDING_W = 1


@dataclass(frozen=True)
class _Expected:
    day_ahead: DayAhead | None
    planned_w: dict[str, float]
    day: DayPlan | None


class SlotExchange:
    """The energy that the street has exported in the present slot, going by the controller's own setpoints."""

    def __init__(self) -> None:
        self.power_w = self._energy_wh = self._time = 0.0

    def until(self, slot: int, time: float) -> float:
        if not slot <= self._time <= time:
            self._energy_wh, self._time = 0, slot
        self._energy_wh += self.power_w * (time - self._time) / HOUR_S
        self._time = time
        return self._energy_wh


class Dispatcher:
    def __init__(self, context: Context, setup: Setup, controller: Controller) -> None:
        self._context, self.setup, self._controller = context, setup, controller
        self.readings: Latest[Reading] = Latest(context)
        self._collector = ReadingCollector(context, self.readings, patience=_PATIENCE, then=self._dispatch)
        self._expected: dict[int, _Expected] = {}
        self._is_computing = False
        self._tick = 0  # that is being answered; by the end of its wait, the next may be nearer
        self._traced_at = 0.0
        self._setpoints: dict[str, OnChange] = {}
        self._shaving = OnChange(is_der=False)
        self._exchange, self.caps = SlotExchange(), Caps(context)

    @property
    def is_busy(self) -> bool:
        return self._collector.is_open or self._is_computing

    def on_tick(self) -> None:
        self._tick = self._context.tick
        self._collector.on_tick(self.setup.members)

    def expect(self, slot: int, offers: Mapping[str, Offer], day: DayPlan | None) -> None:
        """Keep what a slot's offers say of the day, for the controller to use in that slot."""
        planned_w = {name: offer.span.natural_w for name, offer in offers.items()}
        self._expected = {known: each for known, each in self._expected.items() if known == self._context.slot}
        self._expected[slot] = _Expected(day_ahead(offers.values()), planned_w, day)

    def receive(self, sender: str, reading: Reading) -> None:
        limit_w = self.setup.connection_w(sender)
        if not reading.span.is_within(limit_w) or max(abs(reading.active_w), abs(reading.reactive_var)) > 2 * limit_w:
            raise PeerError("beyond rated power")
        for part in reading.by_phase, reading.switching:
            if part and not part.is_within(2 * limit_w):
                raise PeerError("beyond rated power")
        self._collector.put(sender, reading)

    def _dispatch(self) -> None:
        context, site = self._context, self.setup.site
        readings = {name: self.readings.fresh[name] for name in self.setup.members if name in self.readings.fresh}
        if not readings:
            self.caps.send(self._tick, self.setup.members, {}, {})
        if self._is_computing or not readings:
            return

        spans = [reading.span for reading in readings.values()]
        expected = self._expected.get(context.slot, _Expected(None, {}, None))
        homes = Homes.of([site.bus[name] for name in readings], spans, expected.day_ahead)
        if site.has_phases:
            homes = replace(homes, phases=_phases(site, readings))
        if expected.day:
            planned_w = [expected.planned_w.get(name, each.span.natural_w) for name, each in readings.items()]
            past_s = context.now.time - context.slot
            plan = SlotPlan(
                np.array(planned_w),
                is_binding=expected.day.shadow_price_micro > 0,
                exchanged_wh=self._exchange.until(context.slot, context.now.time),
                past_hours=past_s / HOUR_S,
                left_hours=(context.timing.slot_s - past_s) / HOUR_S,
                switching={home: each.switching for home, each in enumerate(readings.values()) if each.switching},
                hedged_w={home: each.hedged_w for home, each in enumerate(readings.values()) if each.hedged_w},
            )
            homes = replace(homes, plan=plan)
        work = partial(checked_dispatch, self._controller, site.tree, homes)
        self._is_computing = True
        context.effects.jobs.append(Job(work, partial(self._publish, context.slot, self._tick, readings)))

    def _publish(self, slot: int, tick: int, readings: dict[str, Reading], dispatch: Dispatch | Exception) -> None:
        context, self._is_computing = self._context, False
        if isinstance(dispatch, Exception):
            context.warn("controller failed", f"the controller failed: {dispatch!r}")
            self.caps.send(tick, self.setup.members, readings, {})
            return
        self.caps.send(tick, self.setup.members, readings, dict(zip(readings, dispatch.active_w.tolist(), strict=True)))
        self._exchange.power_w = float(dispatch.active_w.sum())
        if dispatch.broken_limits:
            context.warn("limit broken", "the DERs cannot hold " + ", ".join(dispatch.broken_limits[:5]))

        if dispatch.broadcast:
            active, reactive = dispatch.broadcast
            lasts = min(reading.lasts for reading in readings.values())
            if not lasts or self._shaving.is_due(tick, [_SHAVED_W * active, _SHAVED_W * reactive]):
                context.send(EVERYONE, Shaving(slot=slot, tick=tick, lasts=lasts, active=active, reactive=reactive))
        elif dispatch.shares is None:
            for home, (name, reading) in enumerate(readings.items()):
                can_move = reading.span.lowest_w < reading.span.highest_w or reading.switching is not None
                if name in self.setup.site.controlled or can_move:
                    self._tell(name, reading, _setpoint(slot, tick, reading, dispatch, home))

        # A simulation measures its grid itself, and keeps traces only for `gridpact phases`.
        is_traced = self.setup.site.has_phases or not context.is_simulated
        if is_traced and abs(context.now.time - self._traced_at) >= _TRACE_EVERY_S:
            self._traced_at = context.now.time
            context.effects.traces.append(trace_of(slot, context.now.time, readings, dispatch.broken_limits))

    def _tell(self, name: str, reading: Reading, setpoint: Setpoint) -> None:
        """A home that reports on a change is told on a change. What it sheds is held at its meter; the rest shifts."""
        if reading.lasts:
            span, watts = reading.span, setpoint.active_w
            is_held = watts < span.lowest_w - 1 or bool(setpoint.parts_w and setpoint.parts_w[1] > 1)
            values = [
                *([watts, 0] if is_held else [watts - span.natural_w]),
                setpoint.reactive_var,
                *(setpoint.parts_w or ()),
                *([0] if setpoint.switches else ()),  # another length is always a change
            ]
            if name not in self._setpoints:
                self._setpoints[name] = OnChange(is_der=name in self.setup.site.controlled)
            if not self._setpoints[name].is_due(setpoint.tick, values) and not setpoint.is_last_resort:
                return
            setpoint = setpoint.model_copy(update={"lasts": LASTS, "natural_w": None if is_held else span.natural_w})
        self._context.send(name, setpoint)


def _setpoint(slot: int, tick: int, reading: Reading, dispatch: Dispatch, home: int) -> Setpoint:
    watts, var = round(dispatch.active_w.item(home), 1), round(dispatch.reactive_var.item(home), 1)
    parts_w = None
    if reading.by_phase and dispatch.parts_w is not None:
        parts_w = tuple(dispatch.parts_w[home].round(1).tolist())
    return Setpoint(
        slot=slot,
        tick=tick,
        active_w=watts,
        reactive_var=var,
        parts_w=parts_w,
        switches=_takes_a_switch(reading, watts, parts_w),
        is_last_resort=_takes_the_last_resort(reading, watts, parts_w),
    )


def _takes_a_switch(reading: Reading, active_w: float, parts_w: tuple[float, ...] | None) -> bool:
    if not reading.switching:
        return False
    move_w, (below_w, above_w) = active_w - reading.span.natural_w, reading.switching.stepless_w
    if parts_w and reading.by_phase:
        move_w, (below_w, above_w) = parts_w[0], reading.by_phase.loads_stepless_w
    return not -below_w - _ROUNDING_W <= move_w <= above_w + _ROUNDING_W


def _takes_the_last_resort(reading: Reading, active_w: float, parts_w: tuple[float, ...] | None) -> bool:
    if parts_w and reading.by_phase:
        return parts_w[0] > reading.by_phase.less_w + _ROUNDING_W
    return active_w > reading.span.highest_w + _ROUNDING_W


def trace_of(slot: int, time: float, readings: Mapping[str, Reading], broken_limits: list[str]) -> TickTrace:
    return TickTrace(
        slot=slot,
        time=time,
        power={name: (round(each.active_w), round(each.reactive_var)) for name, each in readings.items()},
        broken_limits=broken_limits,
        by_phase_w={name: each.by_phase.metered_w for name, each in readings.items() if each.by_phase},
        voltages_v={name: each.voltages_v for name, each in readings.items() if each.voltages_v},
    )


def _phases(site: Site, readings: Mapping[str, Reading]) -> Phases:
    own = readings.values()
    mixed = {home: each.by_phase for home, each in enumerate(own) if each.by_phase}
    phases = Phases.of([site.wiring[name] for name in readings], [each.span for each in own], mixed)
    phases = phases.with_steps(mixed, {home: each.switching for home, each in enumerate(own) if each.switching})
    power_va = np.array([complex(each.active_w, each.reactive_var) for each in own])
    return phases.metered(power_va, mixed, [each.voltages_v for each in own])
